from qiskit_excited.core.resources import *  # MOVED
