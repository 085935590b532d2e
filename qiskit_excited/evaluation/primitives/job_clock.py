from qiskit_excited.evaluation.jobs import *  # MOVED  # noqa: F403
