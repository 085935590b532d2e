"""Shots of LUCJ circuits that are too wide for a state vector, with and without noise."""
