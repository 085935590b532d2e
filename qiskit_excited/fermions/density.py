from qiskit_excited.fermions.ci_vector import *  # MOVED
