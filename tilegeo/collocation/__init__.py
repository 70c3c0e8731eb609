"""Least-squares collocation with parameters. Arrays in, arrays out.

There are three solvers, and `solvers` puts them behind one interface:

- `dense` factors the covariance matrix. With a finite covariance the factor is banded, which users
  know as "finite".
- `sparse` iterates on a matrix that it never stores. It is for large cells.
- `spectral` works wave by wave. It is for grids.

`estimator` and `combination` are what Python users call, for points and for grids. `screening`
finds gross errors with any solver. The other modules are algebra and geometry that the solvers
share.
"""
