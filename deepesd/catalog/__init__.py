"""Build and search intake-esm catalogs, and choose members, versions and files."""
