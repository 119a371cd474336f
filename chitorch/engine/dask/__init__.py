"""Running the segments of a search on the workers of a Dask cluster."""
