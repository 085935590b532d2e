from qiskit_excited.evaluation.circuits import *  # MOVED  # noqa: F403
