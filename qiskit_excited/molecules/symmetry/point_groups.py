from qiskit_excited.molecules.point_groups import *  # MOVED  # noqa
