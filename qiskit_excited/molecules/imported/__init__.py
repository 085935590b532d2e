"""Problems in orbitals that another program made: PySCF objects and Molden files."""
