from qiskit_excited.molecules.tda import *  # MOVED  # noqa
