from qiskit_excited.results.saved import *  # MOVED
