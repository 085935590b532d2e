"""Units, the energies and sizes that several layers compare with, and quantities as text."""

# CODATA 2022.
EV_PER_HARTREE = 27.211386245981
# In hartree: 1 kcal/mol, as it is usually rounded.
CHEMICAL_ACCURACY = 1.6e-3
# States, or orbitals, that are closer than this form one level. It is 3 meV: above what a solver or
# an SCF leaves of an exact degeneracy, and below what a table's last digit shows.
SAME_LEVEL = 1e-4
# Energies that are closer than this are equal by symmetry, and differ only by convergence.
DEGENERATE = 1e-6
# Up to this many determinants, as for seven orbitals, one more solve takes seconds. A run can then
# afford further checks, excitations and digits.
SMALL_SPACE = 1300


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as ``"2 states"``."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def two_digits(number: float) -> str:
    """A number to two digits, with no exponent below a million."""
    return f"{float(f'{number:.2g}'):,g}"


def rough_duration(seconds: float) -> str:
    """A duration to two digits, in the unit that suits it.

    >>> rough_duration(0.0123), rough_duration(47.2), rough_duration(200), rough_duration(506_100)
    ('0.012 s', '47 s', '3.3 min', '140 h')
    """
    unit, length = ("s", 1) if seconds < 100 else ("min", 60) if seconds < 6000 else ("h", 3600)
    return f"{two_digits(seconds / length)} {unit}"


def minutes_text(seconds: float) -> str:
    """A duration in minutes, with two or more true digits.

    >>> minutes_text(3), minutes_text(200), minutes_text(506_100)
    ('0.05 min', '3.3 min', '8,435 min')
    """
    minutes = seconds / 60
    return f"{minutes:,.{0 if minutes >= 100 else 1 if minutes >= 1 else 2}f} min"
