from qiskit_excited.solvers.checks import *  # MOVED  # noqa
