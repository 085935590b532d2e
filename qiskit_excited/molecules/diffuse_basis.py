from qiskit_excited.molecules.basis import diffuse_basis  # MOVED  # noqa
