from qiskit_excited.molecules.lowdin import *  # MOVED  # noqa
