"""Satellite altimetry and the sea surface."""
