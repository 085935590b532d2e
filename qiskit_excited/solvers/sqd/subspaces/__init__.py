"""A Hamiltonian among chosen basis states: its lowest roots, and what the others would add."""
