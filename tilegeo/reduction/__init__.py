"""From the rows of the files to residuals: conventions, the reference model and the terrain."""
