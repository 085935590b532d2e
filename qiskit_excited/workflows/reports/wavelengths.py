"""An excitation energy as a wavelength."""

from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.workflows.reports.notation import EV_TIMES_NM

# In eV. A smaller gap is the splitting of a degenerate level, and has no wavelength worth giving.
_MIN_GAP_EV = 0.02


def wavelength(hartree: float) -> float | None:
    """In nm."""
    gap = hartree * EV_PER_HARTREE
    return EV_TIMES_NM / gap if gap > _MIN_GAP_EV else None
