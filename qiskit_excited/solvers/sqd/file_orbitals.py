from qiskit_excited.solvers.sqd.sampling import in_orbitals_of_samples  # noqa  # MOVED
