"""Reading samples and records, and running them in chunks, on threads or on Dask."""
