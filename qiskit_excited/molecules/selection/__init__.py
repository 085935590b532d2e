"""The ways to choose active orbitals, and to follow them from one geometry to the next."""
