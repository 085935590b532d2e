from qiskit_excited.chemistry.following import *  # MOVED
