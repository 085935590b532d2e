"""Electrons on qubits: encodings, excitations, initial states and symmetry."""
