from qiskit_excited.runtime.batching import *  # MOVED
