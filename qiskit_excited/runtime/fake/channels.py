from qiskit_excited.runtime.fake.noise import *  # MOVED
