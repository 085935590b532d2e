"""What PySCF makes of our states: optimised orbitals, corrections and assignments."""
