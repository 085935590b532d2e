"""`Spectrum`, `Scan`, `OptimizedGeometry` and their files."""
