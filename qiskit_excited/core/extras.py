from qiskit_excited.core.checks import *  # MOVED
