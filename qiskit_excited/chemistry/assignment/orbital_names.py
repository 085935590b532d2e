from qiskit_excited.chemistry.assignment.orbital_shapes import *  # MOVED
