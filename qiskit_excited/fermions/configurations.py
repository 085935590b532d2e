"""Low-lying orbital configurations and their spin-adapted states, at polynomial cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from math import sqrt

import numpy as np

from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.orbitals import Integrals
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.space import Candidate

# Open shells beyond those that the spin needs. Six allow a triple excitation of a closed shell;
# the number of CSFs grows exponentially with more.
_SPARE_OPEN_SHELLS = 6
# Energies are sorted at this many decimals, so that rounding error cannot reorder degenerate ones.
ENERGY_DECIMALS = 9
# From a mask of the spin-down electrons to its amplitude.
SpinFunction = dict[int, float]


@dataclass(frozen=True, eq=False)
class Start:
    """An initial state: a determinant or configuration state function (CSF), with its energy."""

    energy: float
    occupations: np.ndarray
    spins: SpinFunction
    encoding: Encoding

    def determinants(self) -> Iterator[tuple[list[int], float]]:
        """The filled spin orbitals of each determinant, in its creators' order, and its weight."""
        size = len(self.occupations)
        closed = [m for p in np.flatnonzero(self.occupations == 2).tolist() for m in (p, p + size)]
        open_shells = np.flatnonzero(self.occupations == 1).tolist()
        for down, weight in self.spins.items():
            yield closed + [p + size * (down >> i & 1) for i, p in enumerate(open_shells)], weight

    @cached_property
    def state(self) -> Superposition:
        """The state on qubits; empty if tapering removed it."""
        amplitudes = {}
        for modes, weight in self.determinants():
            if (found := self.encoding.determinant(modes)) is not None:
                amplitudes[found[0]] = weight * found[1]
        leading = next(iter(amplitudes.values()), 1)
        return Superposition.of(amplitudes).scaled(abs(leading) / leading)


def rounded_energy(start: Candidate) -> float:
    """The key by which starts are sorted."""
    return round(start.energy, ENERGY_DECIMALS)


class Configurations:
    """The lowest occupations for each symmetry label and number of open shells.

    They are found by moving one electron at a time from those kept so far, so orbitals may come
    in any order. ``per_class`` are kept for each label and number of open shells,
    which is ample for the few lowest states.
    """

    def __init__(
        self, integrals: Integrals, labels: Sequence[int], electrons: int, per_class: int = 40
    ) -> None:
        self._one_body = integrals.one_body[0].diagonal().real
        size = len(labels)
        pairs = integrals.two_body[0].real if integrals.two_body else np.zeros((size,) * 4)
        self._coulomb, self._exchange = np.einsum("ppqq->pq", pairs), np.einsum("pqqp->pq", pairs)
        self._orbital_labels = np.array(labels)
        self.occupations = self._search(electrons, per_class)
        self._labels, self._num_open = self._classes(self.occupations)

    def orbital_energies(self, occupations: np.ndarray) -> np.ndarray:
        """The diagonal of the spin-averaged Fock matrix."""
        return self._one_body + (self._coulomb - self._exchange / 2) @ occupations

    def starts(
        self, encoding: Encoding, label: int, twice_s: int | None, twice_m: int
    ) -> list[Start]:
        """The CSFs of one label and spin, lowest first; without a spin, the determinants."""
        fewest = abs(twice_m) if twice_s is None else twice_s
        fits = (self._num_open >= fewest) & (self._num_open <= fewest + _SPARE_OPEN_SHELLS)
        rows = self.occupations[(self._labels == label) & fits]
        starts = []
        for occupations, mean in zip(rows, self._mean_energies(rows), strict=True):
            open_shells = np.flatnonzero(occupations == 1)
            exchange = np.triu(self._exchange[np.ix_(open_shells, open_shells)], 1)
            functions, swaps = _couplings(len(open_shells), twice_s, twice_m)
            energies = mean - ((swaps - 0.5) * exchange).sum(axis=(1, 2))
            for energy, function in zip(energies.tolist(), functions, strict=True):
                starts.append(Start(energy, occupations, function, encoding))
        return sorted(starts, key=rounded_energy)

    def _search(self, electrons: int, per_class: int) -> np.ndarray:
        size = len(self._one_body)
        first = np.zeros(size, dtype=np.int8)
        np.add.at(first, np.repeat(np.argsort(self._one_body, kind="stable"), 2)[:electrons], 1)
        digits = 3 ** np.arange(size)
        kept = new = first[None]
        while len(new):
            row, source, target = np.nonzero((new[:, :, None] > 0) & (new[:, None, :] < 2))
            keys = (new @ digits)[row] - digits[source] + digits[target]
            known = kept @ digits
            keys = np.union1d(keys, known)
            rows = (keys[:, None] // digits % 3).astype(np.int8)
            labels, num_open = self._classes(rows)
            order = np.lexsort((self._mean_energies(rows).round(ENERGY_DECIMALS), num_open, labels))
            classes = (labels * (size + 1) + num_open)[order]
            chosen = order[np.arange(len(order)) - np.searchsorted(classes, classes) < per_class]
            kept, new = rows[chosen], rows[chosen][~np.isin(keys[chosen], known)]
        return kept

    def _classes(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_open = rows == 1
        return np.bitwise_xor.reduce(is_open * self._orbital_labels, axis=1), is_open.sum(axis=1)

    def _mean_energies(self, rows: np.ndarray) -> np.ndarray:
        """Each configuration's energy, averaged over the spins of its open shells."""
        repulsion = np.triu(self._coulomb - self._exchange / 2, 1)
        within = (rows == 2) @ self._coulomb.diagonal()
        return rows @ self._one_body + ((rows @ repulsion) * rows).sum(axis=1) + within


def _couplings(
    electrons: int, twice_s: int | None, twice_m: int
) -> tuple[Sequence[SpinFunction], np.ndarray]:
    """The spin functions of the open shells, and each one's spin-exchange expectation values."""
    if twice_s is not None:
        return spin_functions(electrons, twice_s, twice_m), spin_exchanges(electrons, twice_s)
    choices = list(combinations(range(electrons), (electrons - twice_m) // 2))
    is_down = np.array([[i in down for i in range(electrons)] for down in choices], dtype=bool)
    swaps = (is_down[:, :, None] == is_down[:, None, :]).astype(float)
    return [{sum(1 << i for i in down): 1.0} for down in choices], swaps


@cache
def spin_functions(electrons: int, twice_s: int, twice_m: int) -> tuple[SpinFunction, ...]:
    """The genealogical functions: each electron in turn raises or lowers the spin by 1/2."""
    if not 0 <= twice_s <= electrons or abs(twice_m) > twice_s or (electrons - twice_s) % 2:
        return ()
    if electrons == 0:
        return ({0: 1.0},)
    functions = []
    for parent in (twice_s + 1, twice_s - 1):
        for path in range(len(spin_functions(electrons - 1, parent, parent))):
            function: SpinFunction = {}
            for is_down, last in enumerate((1, -1)):
                if abs(twice_m - last) <= parent:
                    weight = _clebsch_gordan(parent, twice_s, twice_m, last)
                    parent_function = spin_functions(electrons - 1, parent, twice_m - last)[path]
                    for mask, c in parent_function.items():
                        function[mask | is_down << (electrons - 1)] = weight * c
            functions.append(function)
    return tuple(functions)


@cache
def spin_exchanges(electrons: int, twice_s: int) -> np.ndarray:
    """For each function, the expectation value of exchanging the spins of electrons i and j."""
    functions = spin_functions(electrons, twice_s, twice_s)
    means = np.zeros((len(functions), electrons, electrons))
    for index, function in enumerate(functions):
        for i, j in zip(*(side.tolist() for side in np.triu_indices(electrons, 1)), strict=True):
            both = 1 << i | 1 << j
            means[index, i, j] = sum(
                c * function.get(mask ^ both if (mask & both).bit_count() == 1 else mask, 0.0)
                for mask, c in function.items()
            )
    return means


def _clebsch_gordan(parent: int, twice_s: int, twice_m: int, last: int) -> float:
    if twice_s > parent:
        return sqrt((twice_s + last * twice_m) / (2 * twice_s))
    return -last * sqrt((twice_s + 2 - last * twice_m) / (2 * twice_s + 4))
