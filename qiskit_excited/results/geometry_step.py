from qiskit_excited.results.states import *  # MOVED
