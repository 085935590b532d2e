"""Measure the energies of a result's states on a device, by a planned measurement."""
