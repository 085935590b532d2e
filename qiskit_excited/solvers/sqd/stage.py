"""What is known after each step of SQD."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_excited.solvers.sqd.subspaces.protocol import Strings
from qiskit_excited.solvers.sqd.subspaces.roots import Root, Wanted

# The residual of a root, as a share of the energy scale, while the subspace is still changing. It
# leaves an error of about its square.
ROUGH_RESIDUAL = 3e-3
# That of every root of a space that is small enough to be solved exactly.
_EXACT_RESIDUAL = 1e-7


def is_small(wanted: Wanted) -> bool:
    """Whether the whole space costs so little that nothing is to be left out."""
    return max(wanted.space.totals) <= wanted.space.sizes.exact


def residual_for(wanted: Wanted, otherwise: float) -> float:
    """The residual to aim at, given the one that suits a large space."""
    return _EXACT_RESIDUAL if is_small(wanted) else otherwise


class Estimate(NamedTuple):
    """A state's missing energy to second order, and its variance."""

    missing: float
    variance: float


class Stage(NamedTuple):
    """A subspace and its states.

    Attributes:
        roots: All that were computed, sector by sector.
        lowest: The wanted ones, lowest first. A small subspace may hold too few.
        estimates: One for each of those, if they were made.
    """

    strings: Strings
    roots: Sequence[Root]
    lowest: Sequence[Root]
    estimates: Sequence[Estimate] | None = None

    @property
    def energies(self) -> np.ndarray:
        return np.array([root.energy for root in self.lowest])

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of strings in each list."""
        return tuple(map(len, self.strings))

    @property
    def quality(self) -> tuple[int, float]:
        """Less is better: more states, and then a lower mean energy."""
        return -len(self.lowest), float(self.energies.sum() / max(1, len(self.lowest)))
