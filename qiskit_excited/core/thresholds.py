"""The thresholds that several layers share. Energies are in hartree."""

# States, or orbitals, that are closer than this form one level. It is 3 meV: above what a solver or
# an SCF leaves of an exact degeneracy, and below what a table's last digit shows.
SAME_LEVEL = 1e-4
# Energies that are closer than this are equal by symmetry, and differ only by convergence.
DEGENERATE = 1e-6
# Up to this many determinants, as for seven orbitals, one more solve takes seconds. A run can then
# afford further checks, excitations and digits.
SMALL_SPACE = 1300
