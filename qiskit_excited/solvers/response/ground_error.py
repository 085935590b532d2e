from qiskit_excited.solvers.response.qeom import *  # MOVED  # noqa
