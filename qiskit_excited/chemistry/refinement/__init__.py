"""Optimised orbitals and corrections: which states they are for, and running PySCF on those."""
