"""`export`: series for places and regions as a table, or the whole ensemble as Zarr."""
