"""Downscale climate model archives into a published high-resolution ensemble."""

__version__ = "0.1.0"
