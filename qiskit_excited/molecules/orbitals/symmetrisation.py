from qiskit_excited.molecules.lowdin import group_average  # MOVED  # noqa
