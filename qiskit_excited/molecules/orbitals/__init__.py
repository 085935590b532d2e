"""The SCF, and which of its orbitals are active."""
