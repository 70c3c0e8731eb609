"""All that is written to the output path: the Zarr result, a run's records, and the lock."""
