from qiskit_excited.evaluation.objective import *  # MOVED  # noqa: F403
