"""All that is written to the output path: the Zarr result, the work that lets a run resume, and the
lock.
"""
