from qiskit_excited.fermions.operators import *  # MOVED
