"""The solver `spectral`: collocation of gridded data by FFT.

- `lattices` recognises the grids, and multiplies by their exact covariance.
- `mimost` solves the problem for an endless plane grid, wave by wave.
- `solution` iterates from there to the solution for the real grid.
"""
