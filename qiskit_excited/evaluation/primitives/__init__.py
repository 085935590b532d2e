"""Evaluation by circuits on any V2 primitives."""
