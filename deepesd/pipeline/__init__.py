"""The jobs. The only place that knows both the recipe and dask."""
