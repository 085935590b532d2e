from qiskit_excited.sampling.counts import *  # MOVED  # noqa: F403
