from qiskit_excited.circuits.synthesis import *  # MOVED
