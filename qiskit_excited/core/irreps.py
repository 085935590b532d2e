from qiskit_excited.core.orbitals import *  # MOVED
