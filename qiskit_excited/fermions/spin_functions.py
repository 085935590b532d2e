from qiskit_excited.fermions.configurations import *  # MOVED
