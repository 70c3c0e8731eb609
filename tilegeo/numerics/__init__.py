"""Arrays, compiled kernels, LAPACK and threads. Nothing here knows of geodesy."""
