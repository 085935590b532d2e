from qiskit_excited.molecules.tda import Wanted  # MOVED  # noqa
