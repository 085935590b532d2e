from qiskit_excited.circuits.program import *  # MOVED
