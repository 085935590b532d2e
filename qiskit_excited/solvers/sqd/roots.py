"""The lowest roots of a subspace, found sector by sector so that none is skipped.

A ``tolerance`` is the norm of a residual, as a share of the energy scale.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from qiskit_excited.numerics.davidson import Davidson, apply_to_rows, run_together
from qiskit_excited.solvers.sqd.subspace import Root, Sector, Space, Strings, Subspace

# A search for new roots starts from this many more vectors.
_SPARE_STARTS = 2


class Wanted(NamedTuple):
    """The ``k`` lowest states of a space, or of one of its multiplicities."""

    space: Space
    k: int
    multiplicity: int | None = None

    @property
    def is_small(self) -> bool:
        """Whether the whole space costs so little that nothing is to be left out."""
        return max(self.space.totals) <= self.space.sizes.exact

    def tolerance(self, if_large: float = 3e-3) -> float:
        """The residual to aim at. The default suits a subspace that is still changing."""
        return 1e-7 if self.is_small else if_large

    def among(self, roots: Iterable[Root]) -> list[Root]:
        """The roots of the wanted spin, lowest first."""
        fitting = (root for root in roots if self.multiplicity in (None, root.multiplicity))
        return sorted(fitting, key=lambda root: root.energy)


class Stage(NamedTuple):
    """A subspace and its states.

    Attributes:
        roots: All that were computed, sector by sector.
        lowest: The wanted ones, lowest first. A small subspace may hold too few.
    """

    strings: Strings
    roots: Sequence[Root] = ()
    lowest: Sequence[Root] = ()

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of strings in each list."""
        return tuple(map(len, self.strings))

    @property
    def mean_energy(self) -> float:
        """That of the wanted states."""
        return sum(root.energy for root in self.lowest) / max(1, len(self.lowest))

    def quality(self) -> tuple[int, float]:
        """Less is better: more states, and then a lower mean energy."""
        return -len(self.lowest), self.mean_energy


def lowest_roots(
    wanted: Wanted,
    subspace: Subspace,
    starts: Sequence[Root],
    tolerance: float,
    *,
    is_thorough: bool = True,
) -> list[Root]:
    """Every sector's roots, up to the first above the ``k``-th wanted one.

    New strings can bring down a state of a spin or symmetry that none of the starts has. So a
    thorough search looks for each sector's highest root afresh.
    """
    known = Counter(root.sector for root in starts)
    counts = {sector: max(1, known[sector]) for sector in subspace.dimensions}
    if is_thorough:
        starts = [root for root in starts if root.rank + 1 < counts.get(root.sector, 0)]
    roots = roots_of(wanted.space, subspace, counts, starts, tolerance)
    return with_further_roots(wanted, subspace, roots, tolerance, -np.inf)


def with_further_roots(
    wanted: Wanted, subspace: Subspace, roots: list[Root], tolerance: float, ceiling: float
) -> list[Root]:
    """The same up to a ceiling too, given at least one root of each sector."""
    while True:
        lowest = wanted.among(roots)[wanted.k - 1 :]
        limit = max(ceiling, lowest[0].energy) if lowest else np.inf
        tops = (root for root in _extendable(subspace, roots) if root.energy <= limit)
        if not (counts := {root.sector: root.rank + 2 + root.rank // 2 for root in tops}):
            return roots
        kept = [root for root in roots if root.sector not in counts]
        roots = kept + roots_of(wanted.space, subspace, counts, roots, tolerance)


def roots_up_to(
    wanted: Wanted, subspace: Subspace, known: Sequence[Root], starts: Sequence[Root], tol: float
) -> list[Root]:
    """The roots up to the known ones, and more where another spin has taken the last place."""
    counts = {root.sector: root.rank + 1 for root in sorted(known, key=lambda root: root.rank)}
    roots: list[Root] = []
    while counts:
        kept = [root for root in roots if root.sector not in counts]
        starts = roots = kept + roots_of(wanted.space, subspace, counts, starts, tol)
        tops = _extendable(subspace, roots)
        counts = {root.sector: root.rank + 2 for root in tops if not wanted.among([root])}
    return roots


def roots_of(
    space: Space,
    subspace: Subspace,
    counts: Mapping[Sector, int],
    starts: Sequence[Root],
    tolerance: float,
) -> list[Root]:
    """So many of the lowest roots of each sector, as far as it has them, in order of their rank."""
    searches, residual = {}, tolerance * space.energy_scale
    for sector, asked in counts.items():
        if count := min(asked, subspace.dimensions.get(sector, 0)):
            known = [subspace.projected(root) for root in starts if root.sector == sector][:count]
            rows = _starts(space, subspace, sector, known, count)
            guards = min(len(rows) - count, _SPARE_STARTS)
            searches[sector] = Davidson(subspace.diagonal(sector), rows, count, residual, guards)
    run_together(searches, subspace.apply)
    with_spin = {s: each.vectors for s, each in searches.items() if len(space.multiplicities(s))}
    spin_images = apply_to_rows(with_spin, subspace.apply_spin)
    roots = []
    for sector, search in searches.items():
        energies, vectors = search.values, search.vectors
        spins = [(None, None)] * len(energies)
        if sector in spin_images:
            spin = vectors @ spin_images[sector].T
            energies, mixing, spins = _spin_pure(energies, spin, space.multiplicities(sector))
            vectors = mixing.T @ vectors
        for rank, (energy, amplitudes) in enumerate(zip(energies.tolist(), vectors, strict=True)):
            vector = subspace.vector(sector, amplitudes)
            roots.append(Root(energy, sector, rank, vector, *spins[rank], search.has_converged))
    return roots


def _extendable(subspace: Subspace, roots: Sequence[Root]) -> list[Root]:
    """The highest root of each sector that has further ones."""
    highest = {root.sector: root for root in roots}.values()
    return [root for root in highest if root.rank + 1 < subspace.dimensions[root.sector]]


def _starts(
    space: Space, subspace: Subspace, sector: Sector, known: list[np.ndarray], count: int
) -> np.ndarray:
    """The known vectors; if they do not suffice, also the roots among the lowest basis states.

    On a stretched bond no single basis state is a guide to the low roots.
    """
    diagonal = subspace.diagonal(sector)
    rows: np.ndarray = np.array(known, space.dtype).reshape(-1, len(diagonal))
    size = min(len(diagonal), max(space.sizes.guess, 2 * count))
    is_whole = size == len(diagonal)
    if not is_whole and len(rows) == count and np.linalg.eigvalsh(rows.conj() @ rows.T)[0] > 0.5:
        return rows
    lowest = np.sort(np.argpartition(diagonal, size - 1)[:size])
    number = count if is_whole else min(size, count + _SPARE_STARTS)
    fresh: np.ndarray = np.zeros((number, len(diagonal)), space.dtype)
    fresh[:, lowest] = eigh(subspace.matrix(sector, lowest), subset_by_index=(0, number - 1))[1].T
    if is_whole:
        return fresh
    # A random part on the low basis states seeds any symmetry that the sector does not tell.
    noise = np.random.default_rng(count).standard_normal(fresh.shape)
    noise *= np.exp((diagonal.min() - diagonal) / (0.25 * space.energy_scale))
    return np.vstack([rows, fresh + 0.2 * noise / np.linalg.norm(noise, axis=1)[:, None]])


def _spin_pure(
    energies: np.ndarray, spin: np.ndarray, multiplicities: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list]:
    """The combinations of some roots with the purest spins: energies, columns, and their spins.

    A product of strings is not closed under ``S^2``, so close roots of different spins can mix.
    """
    values, columns = np.linalg.eigh(spin)
    nearest = multiplicities[np.abs(values[:, None] - (multiplicities**2 - 1) / 4).argmin(axis=1)]
    for multiplicity in np.unique(nearest):
        own = columns[:, nearest == multiplicity]
        columns[:, nearest == multiplicity] = own @ np.linalg.eigh(own.T * energies @ own)[1]
    order = np.argsort(energies @ columns**2, kind="stable")
    columns = columns[:, order]
    squares = np.einsum("ia,ij,ja->a", columns, spin, columns)
    spins = list(zip(nearest[order].tolist(), squares.tolist(), strict=True))
    return energies @ columns**2, columns, spins
