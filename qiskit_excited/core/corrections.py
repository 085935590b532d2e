from qiskit_excited.core.assignment import *  # MOVED
