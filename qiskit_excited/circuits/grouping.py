from qiskit_excited.circuits.paulis import *  # MOVED
