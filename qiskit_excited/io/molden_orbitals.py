from qiskit_excited.io.molden import *  # MOVED
