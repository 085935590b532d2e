from qiskit_excited.fermions.symmetry import *  # MOVED
