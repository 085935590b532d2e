from qiskit_excited.chemistry.derivatives.ci_states import *  # MOVED
