"""Point groups, and the one that a geometry has."""
