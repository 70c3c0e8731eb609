"""The graph and the workers that run it. No other package imports Dask."""
