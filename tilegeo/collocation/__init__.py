"""Least-squares collocation with parameters. Arrays in, arrays out."""
