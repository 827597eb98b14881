"""Fit one model into a folder, for `train` and for every command that tries models."""
