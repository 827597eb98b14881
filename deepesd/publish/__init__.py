"""CMOR tables, DRS names, the writer, manifests and verification."""
