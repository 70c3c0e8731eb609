"""Physics: the ellipsoid, the quantities of the gravity field, and harmonic models."""
