from qiskit_excited.molecules.detection import *  # MOVED  # noqa
