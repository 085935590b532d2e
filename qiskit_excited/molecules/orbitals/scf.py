from qiskit_excited.molecules.scf import *  # MOVED  # noqa
