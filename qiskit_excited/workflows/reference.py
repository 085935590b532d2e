"""PySCF's full configuration interaction on a problem's own integrals, to judge a spectrum by.

An iterative solver skips a root whose symmetry its starts lack. So each symmetry label is solved
apart: by the whole matrix where that is small, and else with spare roots from randomised starts.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigh

from qiskit_excited.core.errors import ExcitedStatesError, InputError
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.workflows.spectrum import Spectrum

DENSE_LIMIT = 2000
_SPARE_ROOTS = 3
_START_SPACE = 600
_SAME_ROOT = 1e-7


def with_exact(spectrum: Spectrum, problem: Any) -> Spectrum:
    """The spectrum with each state's ``exact_energy``.

    The n-th state is paired with the n-th root, so that a skipped state shows as an error.
    """
    options = spectrum.run["options"]
    roots = exact_energies(problem, len(spectrum.states), options["multiplicity"], options["irrep"])
    by_place = dict(enumerate(roots.tolist()))
    states = (replace(s, exact_energy=by_place.get(i)) for i, s in enumerate(spectrum.states))
    return replace(spectrum, states=tuple(states))


def exact_energies(
    problem: Any, k: int, multiplicity: int | None = None, irrep: str | None = None
) -> np.ndarray:
    """The k lowest total energies of this multiplicity and irrep, or all if there are fewer.

    >>> from qiskit_excited import load_problem
    >>> exact_energies(load_problem("H 0 0 0; H 0 0 0.735"), 2, multiplicity=1).round(6)
    array([-1.137306, -0.162753])
    """
    system = ElectronicSystem(problem)
    if not system.integrals.is_restricted or not system.hamiltonian.is_real:
        raise InputError("the FCI reference needs real integrals, the same for both spins")
    up, down = system.particles
    if multiplicity is not None:
        up, down = (up + down + multiplicity - 1) // 2, (up + down - multiplicity + 1) // 2
    ladders = [
        _Ladder(
            _Sector(system, (up, down), label),
            None if multiplicity is None else _Sector(system, (up + 1, down - 1), label),
        )
        for label in np.unique(_determinant_labels(system, (up, down))).tolist()
        if irrep is None or str(system.irrep(label)).lower() == irrep.lower()
    ]
    short = ladders
    with single_threaded_blas():
        while short:
            for ladder in short:
                ladder.extend(-(-k // len(ladders)))
            lowest = np.sort(np.concatenate([ladder.roots for ladder in ladders]))[:k]
            needed = lowest[-1] if len(lowest) == k else np.inf
            short = [ladder for ladder in ladders if ladder.sure_below < needed]
    constant = sum(problem.hamiltonian.constants.values()) + np.real(system.integrals.constant)
    return lowest + constant if ladders else np.zeros(0)


class _Ladder:
    """The lowest roots of one label, as far as they are known.

    The roots of total spin S are those of the sector with M = S, less those of the sector
    ``higher`` with M = S + 1. Unlike a test of each vector, this holds where spins are degenerate.
    """

    def __init__(self, sector: _Sector, higher: _Sector | None) -> None:
        self._sector, self._higher, self._count = sector, higher, 0
        self.roots = np.zeros(0)
        self.sure_below = -np.inf

    def extend(self, least: int) -> None:
        """Find more roots: at first ``least`` and the spare ones."""
        self._count = 2 * self._count or least + _SPARE_ROOTS
        roots = self._sector.roots(self._count)
        is_whole = len(roots) == self._sector.size
        self.sure_below = np.inf if is_whole else roots[-_SPARE_ROOTS]
        for root in self._higher.roots(len(roots)) if self._higher else ():
            if len(roots) and np.abs(roots - root).min() < _SAME_ROOT:
                roots = np.delete(roots, np.abs(roots - root).argmin())
        self.roots = roots


class _Sector:
    """The determinants of one label, with given numbers of up and down electrons."""

    def __init__(self, system: ElectronicSystem, particles: tuple[int, int], label: int) -> None:
        self._inside = _determinant_labels(system, particles) == label
        self.size = int(self._inside.sum())
        integrals = system.integrals.one_body[0], system.integrals.two_body[0]
        one_body, two_body = (np.ascontiguousarray(part.real) for part in integrals)
        self._arguments = one_body, two_body, system.num_orbitals, particles

    def roots(self, count: int) -> np.ndarray:
        """At least the ``count`` lowest electronic energies, or all."""
        if not self.size:
            return np.zeros(0)
        if self.size <= max(DENSE_LIMIT, 4 * count):
            return self._all_roots
        return self._davidson(count)

    @cached_property
    def _all_roots(self) -> np.ndarray:
        return np.linalg.eigvalsh(self._lowest_determinants(self.size)[1])

    @cached_property
    def _diagonal(self) -> np.ndarray:
        from pyscf.fci import direct_spin1

        return np.asarray(direct_spin1.make_hdiag(*self._arguments)).ravel()

    def _lowest_determinants(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Their places among all determinants, and the Hamiltonian between them."""
        from pyscf.fci import direct_spin1

        diagonal = np.where(self._inside, self._diagonal, np.inf)
        places, matrix = direct_spin1.pspace(*self._arguments, hdiag=diagonal, np=count)
        return places, matrix

    def _davidson(self, count: int) -> np.ndarray:
        from pyscf import lib
        from pyscf.fci import direct_spin1

        inside, diagonal = self._inside, self._diagonal[self._inside]
        operator = direct_spin1.absorb_h1e(*self._arguments, fac=0.5)

        def apply(vector: np.ndarray) -> np.ndarray:
            whole = np.zeros(len(inside))
            whole[inside] = vector
            image = direct_spin1.contract_2e(operator, whole, *self._arguments[2:])
            return np.asarray(image).ravel()[inside]

        size = min(self.size // 2, max(_START_SPACE, 2 * count))
        places, matrix = self._lowest_determinants(size)
        # Noise gives every start a part in each symmetry that the label does not show.
        starts = np.random.default_rng(0).normal(size=(count, self.size))
        starts *= np.exp(diagonal.min() - diagonal)
        starts *= 0.2 / np.linalg.norm(starts, axis=1, keepdims=True)
        starts[:, np.cumsum(inside)[places] - 1] += eigh(matrix)[1][:, :count].T
        converged, roots, _ = lib.davidson1(
            lambda vectors: [apply(vector) for vector in vectors],
            list(starts),
            lib.make_diag_precond(diagonal, level_shift=1e-3),
            tol=1e-10,
            max_cycle=1000,
            max_space=40,
            nroots=count,
            verbose=0,
        )
        if not all(converged[:-_SPARE_ROOTS]):
            raise ExcitedStatesError("the FCI reference did not converge")
        return np.asarray(roots)


def _determinant_labels(system: ElectronicSystem, particles: tuple[int, int]) -> np.ndarray:
    """The label of each determinant, in PySCF's order; empty if the electrons do not fit."""
    from pyscf.fci import cistring

    orbitals = range(system.num_orbitals)
    if not all(0 <= count <= len(orbitals) for count in particles):
        return np.zeros(0, dtype=int)
    up, down = (
        np.bitwise_xor.reduce([(strings >> p & 1) * system.labels[p] for p in orbitals])
        for strings in (np.asarray(cistring.make_strings(orbitals, n)) for n in particles)
    )
    return (up[:, None] ^ down).ravel()
