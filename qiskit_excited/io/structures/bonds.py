from qiskit_excited.io.geometry import *  # MOVED
