from qiskit_excited.evaluation.on_primitives import *  # MOVED  # noqa: F403
