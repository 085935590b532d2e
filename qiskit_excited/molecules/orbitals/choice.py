"""The outcome of choosing active orbitals, whichever way they were chosen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_excited.core.orbitals import ScreenedState
from qiskit_excited.molecules.orbitals.canonical import Orbitals


@dataclass(frozen=True, eq=False)
class Choice:
    """Which orbitals are frozen and which active.

    Attributes:
        orbitals: All orbitals. They may be rotated among those of one irrep and occupation.
        core: The indices of the frozen ones.
        active: The indices of the active ones, the occupied first.
        description: How they were chosen, in words that complete "The orbitals were chosen ...".
            None if by their energies.
        screened: The states that a screening foresaw, if there was one.
    """

    orbitals: Orbitals
    core: np.ndarray
    active: np.ndarray
    description: str | None
    screened: tuple[ScreenedState, ...] = ()

    @property
    def active_coefficients(self) -> np.ndarray:
        """The coefficients of the active orbitals."""
        return self.orbitals.coefficients[:, self.active]

    @property
    def counts(self) -> list[int]:
        """How many active orbitals are empty, singly occupied and doubly occupied."""
        return np.bincount(self.orbitals.occupations[self.active], minlength=3).tolist()


def choice_of(
    orbitals: Orbitals, active: Sequence[int] | np.ndarray, description: str | None
) -> Choice:
    """These orbitals active, and every other doubly occupied one frozen."""
    core = np.setdiff1d(np.flatnonzero(orbitals.occupations == 2), active)
    indices = np.sort(active)
    order = np.argsort(-orbitals.occupations[indices], kind="stable")
    return Choice(orbitals, core, indices[order], description)
