"""The lowest states along a series of geometries."""
