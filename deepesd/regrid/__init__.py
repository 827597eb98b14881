"""Grids, sparse weights and gap filling."""
