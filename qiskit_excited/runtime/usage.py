from qiskit_excited.runtime.budget import *  # MOVED
