from qiskit_excited.molecules.lowdin import shared_operations  # MOVED  # noqa
