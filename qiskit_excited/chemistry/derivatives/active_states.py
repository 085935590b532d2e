"""Our states as PySCF's gradient codes take them: real CI vectors, and no symmetry."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from pyscf import fci, mcscf, scf

from qiskit_excited.molecules.mean_field import MeanField

# A gradient's error is of first order in the state's. In hartree/bohr it is up to about this share
# of the root of the variance. Above this variance, in hartree^2, a state has no gradient.
ERROR_PER_DEVIATION = 0.05
_MAX_VARIANCE = 1e-5
# In hartree. PySCF's response equations can bear a coupling this small between two states.
_NEGLIGIBLE_COUPLING = 1e-10
_JACOBI_SWEEPS = 3


class NoDerivativeError(Exception):
    """A derivative does not exist, or was not found. The message says why."""


@dataclass(frozen=True, eq=False)
class ActiveStates:
    """Some states of one active space.

    Attributes:
        casscf: Holds the molecule and the orbitals, and is never run.
        vectors: The CI vectors.
        energies: The total energies.
        variances: ``<H^2> - <H>^2`` of each.
    """

    casscf: Any
    vectors: list[np.ndarray]
    energies: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(
        cls, mean_field: MeanField, orbitals: np.ndarray, vectors: Sequence[np.ndarray]
    ) -> ActiveStates:
        """The states, without the traces of each other that an optimiser's last error leaves."""
        # Displacements and the couplings between irreps break the symmetry.
        molecule = mean_field.exact.mol.copy()
        molecule.symmetry, molecule.groupname, molecule.topgroup = False, "C1", "C1"
        method, space = scf.hf.RHF(molecule), mean_field.active_space(mcscf.CASCI)
        method._eri, method.mo_coeff = mean_field.exact._eri, np.array(orbitals)
        method.mo_occ = np.zeros(orbitals.shape[1])
        casscf = mcscf.mc1step.CASSCF(method, space.ncas, space.nelecas)
        casscf.fcisolver = solver = fci.direct_spin1.FCISolver(molecule)
        one_body, constant = casscf.get_h1eff()
        shape = casscf.ncas, casscf.nelecas
        operator = solver.absorb_h1e(one_body, casscf.get_h2eff(), *shape, 0.5)
        rows = np.reshape(vectors, (len(vectors), -1))
        images = np.array([solver.contract_2e(operator, row, *shape).ravel() for row in rows])
        mixing = _uncoupling(rows @ rows.T, rows @ images.T)
        rows, images = mixing @ rows, mixing @ images
        energies = np.einsum("id,id->i", rows, images)
        variances = ((images - energies[:, None] * rows) ** 2).sum(axis=1)
        cleaned = [row.reshape(vectors[0].shape) for row in rows]
        return cls(casscf, cleaned, energies + constant, variances)

    @property
    def active(self) -> slice:
        """Which of the orbitals are active."""
        return slice(self.casscf.ncore, self.casscf.ncore + self.casscf.ncas)

    @property
    def multiplicities(self) -> list[int]:
        """2S + 1 of each state."""
        shape = self.casscf.ncas, self.casscf.nelecas
        return [round(fci.spin_op.spin_square0(vector, *shape)[1]) for vector in self.vectors]

    def check_eigenstates(self, indices: Iterable[int]) -> None:
        """The formulas give the derivative of an energy only if its state is an eigenstate."""
        if (variance := self.variances[list(indices)].max()) > _MAX_VARIANCE:
            raise NoDerivativeError(
                f"a state with a variance of {variance:.0e} is too far from an eigenstate; use "
                "adapt-vqd, with the default tolerance"
            )

    def densities(self, bra: int, ket: int) -> tuple[np.ndarray, np.ndarray]:
        """``<bra|q+ p|ket>`` and the two-body matrix, summed over spins, in PySCF's order."""
        pair, shape = (
            (self.vectors[bra], self.vectors[ket]),
            (self.casscf.ncas, self.casscf.nelecas),
        )
        one_body, two_body = fci.direct_spin1.trans_rdm12(*pair, *shape)
        return one_body, two_body

    def taken(self, indices: np.ndarray) -> ActiveStates:
        """These of the states, in this order."""
        vectors = [self.vectors[index] for index in indices]
        return ActiveStates(self.casscf, vectors, self.energies[indices], self.variances[indices])

    def rotated(self, rotation: np.ndarray) -> ActiveStates:
        """The same states, with the active orbitals multiplied by an orthogonal matrix."""
        casscf = self.casscf.copy()
        casscf.mo_coeff = np.array(casscf.mo_coeff)
        casscf.mo_coeff[:, self.active] = casscf.mo_coeff[:, self.active] @ rotation
        vectors = [fci.addons.transform_ci(v, casscf.nelecas, rotation) for v in self.vectors]
        return replace(self, casscf=casscf, vectors=vectors)


def _uncoupling(overlap: np.ndarray, hamiltonian: np.ndarray) -> np.ndarray:
    """The smallest mixing of some states that makes them orthonormal, and uncoupled.

    Near a crossing the variance cannot see a trace of the other state, but a gradient does. Unlike
    an eigensolver, Jacobi's rotations keep the states' order and leave a degenerate level as it is.
    """
    values, vectors = np.linalg.eigh(overlap)
    mixing = vectors / np.sqrt(values) @ vectors.T
    for i, j in _JACOBI_SWEEPS * list(combinations(range(len(mixing)), 2)):
        (first, coupling), (_, second) = mixing[[i, j]] @ hamiltonian @ mixing[[i, j]].T
        if abs(coupling) > _NEGLIGIBLE_COUPLING:
            angle = np.arctan2(2 * coupling * np.copysign(1, first - second), abs(first - second))
            cos, sin = np.cos(angle / 2), np.sin(angle / 2)
            mixing[[i, j]] = np.array([[cos, sin], [-sin, cos]]) @ mixing[[i, j]]
    return np.asarray(mixing)
