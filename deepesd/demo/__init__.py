"""A small synthetic archive, to try the package without data."""
