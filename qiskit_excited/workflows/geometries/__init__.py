"""Searches for the relaxed geometry of a state, or for the lowest crossing of two."""
