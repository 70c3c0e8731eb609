"""Orthometric heights from GNSS and benchmarks."""
