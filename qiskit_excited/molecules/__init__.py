"""Files and geometries to an ``ElectronicStructureProblem``."""
