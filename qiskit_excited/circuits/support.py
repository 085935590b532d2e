from qiskit_excited.circuits.rotation import *  # MOVED
