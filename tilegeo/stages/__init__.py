"""One module for each node of the graph, which `cluster/graph.py` connects. What they share is in `common`.

A stage is a plain function of the job and of earlier stages' results. It knows nothing of Dask.
"""
