"""Energies of determinants that differ only in which orbitals they occupy."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from qiskit_excited.core.bits import pair_index
from qiskit_excited.molecules.orbitals.canonical import TIE_DECIMALS


@dataclass(frozen=True, eq=False)
class DiagonalIntegrals:
    """All that a determinant's energy needs: h_ii, J_ij = (ii|jj) and K_ij = (ij|ij)."""

    one_body: np.ndarray
    coulomb: np.ndarray
    exchange: np.ndarray

    @classmethod
    def from_integrals(cls, one_body: np.ndarray, two_body: np.ndarray) -> "DiagonalIntegrals":
        """Pick them out of a one-body matrix and two-body integrals packed eightfold."""
        i = np.arange(len(one_body))
        j = i[:, None]
        coulomb = two_body[pair_index(pair_index(i, i), pair_index(j, j))]
        exchange = two_body[pair_index(pair_index(i, j), pair_index(i, j))]
        return cls(np.diag(one_body), coulomb, exchange)

    def energy(self, occupations: np.ndarray) -> float:
        """The energy of the high-spin determinant with these occupations."""
        exchange = sum(spin @ self.exchange @ spin for spin in (occupations > 0, occupations > 1))
        coulomb = occupations @ self.coulomb @ occupations
        return float(self.one_body @ occupations + (coulomb - exchange) / 2)

    def swaps(self, occupations: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """The energy change and occupations after each swap of two orbitals, lowest first."""
        start = self.energy(occupations)
        found = []
        for i, j in combinations(range(len(occupations)), 2):
            if occupations[i] != occupations[j]:
                swapped = occupations.copy()
                swapped[[i, j]] = occupations[[j, i]]
                found.append((round(self.energy(swapped) - start, TIE_DECIMALS), swapped))
        return sorted(found, key=lambda swap: swap[0])


def aufbau(orbitals: int, particles: tuple[int, int]) -> np.ndarray:
    """Occupations with the first orbitals filled."""
    return (np.arange(orbitals)[:, None] < np.array(particles)).sum(axis=1)


def active_integrals(
    method: Any, core: np.ndarray, active: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The core's energy, and the one- and two-body (packed eightfold) active integrals.

    Args:
        method: A PySCF SCF object, which supplies the integrals over basis functions.
        core: Coefficients of the doubly occupied, frozen orbitals.
        active: Coefficients of the active orbitals.
    """
    from pyscf import ao2mo

    one_body = method.get_hcore()
    energy = 0.0
    if core.size:
        density = 2 * core @ core.T
        coulomb, exchange = method.get_jk(method.mol, density)
        field = coulomb - exchange / 2
        energy = float(np.vdot(density, one_body + field / 2))
        one_body = one_body + field
    if vars(method).get("with_df"):
        two_body = method.with_df.ao2mo(active)
    else:
        # PySCF keeps the integrals in memory when they fit, and else computes them again.
        two_body = ao2mo.full(method.mol if method._eri is None else method._eri, active)
    return energy, active.T @ one_body @ active, ao2mo.restore(8, two_body, active.shape[1])
