"""Electrons on qubits: encodings, excitations, starting states and symmetry."""
