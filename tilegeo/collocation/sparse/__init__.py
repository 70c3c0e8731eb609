"""The solver `sparse`: conjugate gradients on the full covariance, in about linear time and memory.

- `solution` iterates, and checks every approximation.
- `products` multiplies by the covariance matrix, compressed through `skeletons`.
- `two_scales` is an approximate collocation on `anchors`, which preconditions the iteration
  and gives the errors.
- `sizes` says how large to make that, and `probes` checks its errors against exact ones.
"""
