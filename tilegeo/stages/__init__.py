"""One module for each node of the graph, which `cluster/graph.py` connects.

A stage is a plain function of the job and of the results of earlier stages. It knows nothing of
Dask.
"""
