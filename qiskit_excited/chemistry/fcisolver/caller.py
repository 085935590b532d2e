from qiskit_excited.chemistry.fcisolver.arguments import *  # MOVED
