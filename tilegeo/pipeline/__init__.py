"""The tiled job: workflow, cells, Dask tasks and the Zarr store."""
