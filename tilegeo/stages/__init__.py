"""One module for each node of the run's graph. They are plain functions, which know nothing of Dask."""
