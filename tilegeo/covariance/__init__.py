"""Covariances: spectra, tables, empirical estimates and their fit. Arrays in, arrays out."""
