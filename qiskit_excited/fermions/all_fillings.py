from qiskit_excited.fermions.system import *  # MOVED
