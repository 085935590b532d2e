"""Hartree-Fock for the average of all the ways to fill a degenerate shell.

This is Roothaan's open-shell method for a configuration's average energy. Each orbital of a shell
has the same fractional occupation, so the field keeps the molecule's symmetry, and no electron
repels itself. All matrices are in one orthonormal basis whose members each have an irrep.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_excited.molecules.canonical import Orbitals, block_eigh, levels

if TYPE_CHECKING:
    from pyscf.scf.hf import SCF


class Shell(NamedTuple):
    """A number of orbitals that share their alpha and beta electrons equally."""

    size: int
    alpha: int
    beta: int

    @property
    def fractions(self) -> np.ndarray:
        """The alpha and beta occupation of each orbital."""
        return np.array([self.alpha, self.beta]) / self.size

    @property
    def is_partly_filled(self) -> bool:
        """Whether its electrons can be placed in more than one way."""
        return bool(self.alpha % self.size or self.beta % self.size)

    @property
    def pair_correction(self) -> float:
        """The chance that two of its orbitals hold like spins, less that of independent ones."""
        if self.size == 1:
            return 0.0
        pairs = sum(n * (n - 1) for n in (self.alpha, self.beta)) / (self.size * (self.size - 1))
        return pairs - float(self.fractions @ self.fractions)


class Configuration(NamedTuple):
    """Orbitals, as columns, sorted into shells with the fullest first."""

    shells: tuple[Shell, ...]
    vectors: np.ndarray

    @property
    def shell_indices(self) -> np.ndarray:
        """The shell of each orbital."""
        return np.repeat(np.arange(len(self.shells)), [shell.size for shell in self.shells])

    @property
    def projectors(self) -> np.ndarray:
        """The projector on each shell."""
        blocks = (self.vectors[:, self.shell_indices == n] for n in range(len(self.shells)))
        return np.array([block @ block.T for block in blocks])

    @property
    def fractions(self) -> np.ndarray:
        """The alpha and beta occupations, of shape (2, shells)."""
        return np.array([shell.fractions for shell in self.shells]).T

    @property
    def densities(self) -> np.ndarray:
        """The alpha and beta density matrices."""
        return np.tensordot(self.fractions, self.projectors, 1)


def configuration_of(densities: np.ndarray, irreps: np.ndarray) -> Configuration | None:
    """The shells of symmetric alpha and beta densities; None if they hold no whole electrons."""
    # A weight that no ratio of small counts equals tells shells with different spins apart.
    values, vectors = block_eigh(-densities[0] - np.sqrt(0.5) * densities[1], irreps)
    occupations, ranks = np.einsum("pi,spi->si", vectors, densities @ vectors), levels(values)

    def shell_of(members: list[int]) -> Shell:
        return Shell(len(members), *map(round, occupations[:, members].sum(axis=1)))

    # Levels that are full or empty for each spin join the closed, high-spin or empty shell.
    groups: dict[object, list[int]] = {}
    electrons = np.zeros(2)
    for rank in range(ranks.max() + 1):
        shell = shell_of(level := np.flatnonzero(ranks == rank).tolist())
        key = rank if shell.is_partly_filled else tuple(shell.fractions)
        groups[key] = groups.get(key, []) + level
        electrons += shell[1:]
        occupations[:, level] = shell.fractions[:, None]
    if (electrons != np.einsum("spp->s", densities).round()).any():
        return None
    ordered = sorted(groups.values(), key=lambda members: -shell_of(members).fractions.sum())
    return Configuration(tuple(map(shell_of, ordered)), vectors[:, np.concatenate(ordered)])


def converge_average(
    method: SCF,
    basis: Orbitals,
    start: Configuration,
    symmetrise: Callable[[np.ndarray], np.ndarray],
    *,
    gradient: float = 1e-8,
    level_shift: float = 0.3,
) -> tuple[Configuration, np.ndarray] | None:
    """The self-consistent shells and their spin-averaged Fock matrix; None if there are none.

    Args:
        method: A PySCF SCF object, which supplies the integrals.
        basis: The orbitals in which all matrices are written.
        start: The shells, with a guess for their orbitals.
        symmetrise: Averages matrices over the point group. The field is made from averaged
            densities, so that an instability cannot break the symmetry again.
        gradient: Its largest element at convergence. Active-space energies are linear in it.
        level_shift: In hartree, from one shell to the next, to damp steps between close ones.
    """
    from pyscf.lib.diis import DIIS

    coefficients, current = basis.coefficients, start
    one_body = coefficients.T @ method.get_hcore() @ coefficients
    diis = DIIS(method, incore=True)
    diis.space = 15  # more than PySCF's 6, since the level shift makes each step short
    # Atoms of the transition metals are the slowest, and take under half of the default 150.
    for _ in range(3 * method.max_cycle):
        projectors = current.projectors
        in_atomic_basis = coefficients @ symmetrise(projectors) @ coefficients.T
        coulomb, exchange = (
            coefficients.T @ matrices @ coefficients
            for matrices in method.get_jk(method.mol, in_atomic_basis)
        )
        fock, coupling = _fock_and_coupling(current, one_body, coulomb, exchange)
        coupling *= basis.irreps[:, None] == basis.irreps
        if np.abs(coupling).max() < gradient:
            return current, fock
        shifts = level_shift * np.arange(len(projectors))[:, None, None]
        effective = (projectors @ fock @ projectors + shifts * projectors).sum(axis=0) + coupling
        # PySCF's DIIS drops error vectors below a fixed size, so they are given in tolerances.
        effective = diis.update(effective, coupling / gradient)
        vectors = block_eigh(effective, basis.irreps)[1]
        # Each shell takes the orbitals most like its own, whatever their energies.
        weights = np.einsum("pi,spi->si", vectors, projectors @ vectors)[current.shell_indices]
        current = Configuration(start.shells, vectors[:, linear_sum_assignment(-weights)[1]])
    return None


def _fock_and_coupling(
    configuration: Configuration,
    one_body: np.ndarray,
    coulomb: np.ndarray,
    exchange: np.ndarray,
    least_gap: float = 0.2,
) -> tuple[np.ndarray, np.ndarray]:
    """The spin-averaged Fock matrix, and the blocks between shells that vanish at convergence.

    With occupations a and b and the pair correction c, the energy's derivative by the projector
    P of a shell is ``G = a F_alpha + b F_beta + c (J[P] - K[P])``. The block between two shells
    is the difference of their G, divided by that of their occupations, or by ``least_gap`` to
    keep the step finite.
    """
    fractions, projectors = configuration.fractions, configuration.projectors
    occupations = fractions.sum(axis=0)
    focks = one_body + np.tensordot(occupations, coulomb, 1) - np.tensordot(fractions, exchange, 1)
    corrections = np.array([shell.pair_correction for shell in configuration.shells])
    derivatives = np.tensordot(fractions.T, focks, 1)
    derivatives += corrections[:, None, None] * (coulomb - exchange)
    coupling = np.zeros_like(one_body)
    for s, t in combinations(range(len(projectors)), 2):
        gap = max(occupations[s] - occupations[t], least_gap)
        coupling += projectors[s] @ (derivatives[s] - derivatives[t]) @ projectors[t] / gap
    return focks.mean(axis=0), coupling + coupling.T
