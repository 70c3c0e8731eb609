"""The work on one cell: its window of observations, its targets and its solution."""
