"""One solution less another: stores, grids and global models."""
