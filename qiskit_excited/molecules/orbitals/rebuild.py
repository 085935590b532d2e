from qiskit_excited.molecules.basis import molecule_of  # MOVED  # noqa
