"""Turns files and geometries into an ``ElectronicStructureProblem``."""
