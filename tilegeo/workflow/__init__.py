"""What the user asks for: the workflow file, and the cells into which it cuts the region."""
