"""A scan's states, sorted into potential energy curves, for its table, CSV and plot."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_excited.reports.notation import Term, term_symbol
from qiskit_excited.results.spectrum_state import SpectrumState


class StateOnCurve(NamedTuple):
    """A state, with its point, its rank by energy at that point, and its curve, all from 0."""

    point: int
    rank: int
    curve: int
    state: SpectrumState


@dataclass(frozen=True, eq=False)
class Curves:
    """The states of a scan's finished points, and the axis along which they lie.

    Attributes:
        states: Ordered by point, and then by energy.
        coordinates: The coordinate of every point, finished or not.
        coordinate_name: The name of the coordinate.
        labels: The comment line of every point.
        failures: The error message of each failed point, by its index.
        ground_states: The state from which each finished point's excitations count.
    """

    states: Sequence[StateOnCurve]
    coordinates: np.ndarray
    coordinate_name: str
    labels: Sequence[str]
    failures: Mapping[int, str]
    ground_states: Mapping[int, SpectrumState]

    @property
    def has_outside_ground(self) -> bool:
        """Whether the multiplicity or irrep leaves the ground state out of the curves anywhere."""
        lowest = ((point, state) for point, rank, _, state in self.states if not rank)
        return any(state is not self.ground_states[point] for point, state in lowest)

    @property
    def zero(self) -> float:
        """The lowest energy of the ground state, from which relative energies count."""
        return min((state.energy for state in self.ground_states.values()), default=0.0)

    @cached_property
    def terms(self) -> list[Term]:
        """The multiplicity and irrep that each curve has at most of its points."""
        counts: dict[int, Counter[Term]] = defaultdict(Counter)
        for _, _, curve, state in self.states:
            counts[curve][state.multiplicity, state.irrep] += 1
        return [counts[curve].most_common(1)[0][0] for curve in range(len(counts))]

    @cached_property
    def true_terms(self) -> list[str | None]:
        """For an atom or a linear molecule, the term that each curve has at all of its points."""
        found: dict[int, set[str | None]] = defaultdict(set)
        for _, _, curve, state in self.states:
            found[curve].add(state.term)
        # A curve that is linear at one point alone has no such term.
        return [found[i].pop() if len(found[i]) == 1 else None for i in range(len(found))]

    @property
    def term_symbols(self) -> tuple[str, ...]:
        """`terms` as text, such as ``"3B1"``."""
        return tuple(term_symbol(*term) for term in self.terms)

    @property
    def energies(self) -> np.ndarray:
        """Total energies, of shape (points, curves); NaN where a curve has no state."""
        energies = np.full((len(self.coordinates), len(self.terms)), np.nan)
        for point, _, curve, state in self.states:
            energies[point, curve] = state.energy
        return energies
