from qiskit_excited.core.bits import *  # MOVED
