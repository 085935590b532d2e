from qiskit_excited.simulator.dense import *  # MOVED
