"""Nuclear gradients and nonadiabatic couplings of our states, from PySCF's derivative integrals."""
