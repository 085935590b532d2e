from qiskit_excited.molecules.full_groups import *  # MOVED  # noqa
