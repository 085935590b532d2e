from qiskit_excited.sampling.shots import *  # MOVED
