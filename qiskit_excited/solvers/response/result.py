from qiskit_excited.solvers.response.roots import *  # MOVED  # noqa
