"""Conversions between units."""

# CODATA 2022.
EV_PER_HARTREE = 27.211386245981
