"""The lowest roots of a subspace, found sector by sector so that none is skipped."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from qiskit_excited.numerics.davidson import Davidson, apply_to_rows, run_together
from qiskit_excited.solvers.sqd.subspaces.protocol import Sector, Space, Subspace, Vector

# A search for new roots starts from those among this many basis states, with a few to spare.
_LOWEST_STATES, _SPARE_STARTS = 200, 2
# The norm of the random part of each, which seeds any symmetry that the sector does not tell.
_START_NOISE = 0.2
# As a share of the energy scale: that part falls off by e over this much of the diagonal.
_NOISE_RANGE = 0.25


class Root(NamedTuple):
    """An eigenstate within a subspace.

    Attributes:
        rank: How many roots of its sector, whatever their spin, lie below it.
        multiplicity: The one that is nearest to ``spin_squared``; both are None without a spin.
        has_converged: Whether Davidson's method reached its tolerance.
    """

    energy: float
    sector: Sector
    rank: int
    vector: Vector
    multiplicity: int | None
    spin_squared: float | None
    has_converged: bool


@dataclass(frozen=True)
class Wanted:
    """The ``k`` lowest states of a space, or of one of its multiplicities."""

    space: Space
    k: int
    multiplicity: int | None = None

    def among(self, roots: Iterable[Root]) -> list[Root]:
        """The roots of the wanted spin, lowest first."""
        fitting = (root for root in roots if self.multiplicity in (None, root.multiplicity))
        return sorted(fitting, key=lambda root: root.energy)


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
        highest = {root.sector: root for root in roots}
        counts = {
            sector: root.rank + 2 + root.rank // 2
            for sector, root in highest.items()
            if root.energy <= limit and root.rank + 1 < subspace.dimensions[sector]
        }
        if not counts:
            return roots
        kept = [root for root in roots if root.sector not in counts]
        roots = kept + roots_of(wanted.space, subspace, counts, roots, tolerance)


def roots_of(
    space: Space,
    subspace: Subspace,
    counts: Mapping[Sector, int],
    starts: Sequence[Root],
    tolerance: float,
) -> list[Root]:
    """So many of the lowest roots of each sector, as far as it has them, in order of their rank.

    ``tolerance`` is the norm of a residual, as a share of the energy scale.
    """
    searches = {}
    for sector, asked in counts.items():
        if count := min(asked, subspace.dimensions.get(sector, 0)):
            diagonal = subspace.diagonal(sector)
            known = [subspace.projected(r.vector) for r in starts if r.sector == sector][:count]
            rows = _starts(space, subspace, sector, known, count)
            searches[sector] = Davidson(
                diagonal,
                rows,
                count,
                tolerance * space.energy_scale,
                guards=min(len(rows) - count, _SPARE_STARTS),
            )
    run_together(searches, subspace.apply)
    with_spin = {s: each.vectors for s, each in searches.items() if len(space.multiplicities(s))}
    spin_images = apply_to_rows(with_spin, subspace.apply_spin)
    roots = []
    for sector, search in searches.items():
        energies, vectors, spins = (
            search.values,
            search.vectors,
            [(None, None)] * len(search.values),
        )
        if sector in spin_images:
            energies, mixing, spins = _spin_pure(
                energies, vectors @ spin_images[sector].T, space.multiplicities(sector)
            )
            vectors = mixing.T @ vectors
        for rank, (energy, amplitudes) in enumerate(zip(energies.tolist(), vectors, strict=True)):
            vector = subspace.vector(sector, amplitudes)
            roots.append(Root(energy, sector, rank, vector, *spins[rank], search.has_converged))
    return roots


def _starts(
    space: Space, subspace: Subspace, sector: Sector, known: list[np.ndarray], count: int
) -> np.ndarray:
    """The known vectors; if they do not suffice, also the roots among the lowest basis states.

    On a stretched bond no single basis state is a guide to the low roots.
    """
    diagonal = subspace.diagonal(sector)
    rows: np.ndarray = np.array(known, space.dtype).reshape(-1, len(diagonal))
    size = min(len(diagonal), max(_LOWEST_STATES, 2 * count))
    is_whole = size == len(diagonal)
    if not is_whole and len(rows) == count and np.linalg.eigvalsh(rows.conj() @ rows.T)[0] > 0.5:
        return rows
    lowest = np.sort(np.argpartition(diagonal, size - 1)[:size])
    number = count if is_whole else min(size, count + _SPARE_STARTS)
    fresh: np.ndarray = np.zeros((number, len(diagonal)), space.dtype)
    fresh[:, lowest] = eigh(subspace.matrix(sector, lowest), subset_by_index=(0, number - 1))[1].T
    if is_whole:
        return fresh
    noise = np.random.default_rng(count).standard_normal(fresh.shape)
    noise *= np.exp((diagonal.min() - diagonal) / (_NOISE_RANGE * space.energy_scale))
    return np.vstack([rows, fresh + _START_NOISE * noise / np.linalg.norm(noise, axis=1)[:, None]])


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
    return (
        energies @ columns**2,
        columns,
        list(zip(nearest[order].tolist(), squares.tolist(), strict=True)),
    )
