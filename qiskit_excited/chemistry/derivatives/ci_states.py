"""Our states as PySCF's gradient codes take them, and their derivatives in unrelaxed orbitals."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyscf import fci, gto, mcscf, scf
from pyscf.grad import casscf as casscf_gradient

from qiskit_excited.chemistry.ci_vectors import uncoupling
from qiskit_excited.core.scratch import scratch_in_memory
from qiskit_excited.molecules.mean_field import MeanField


class NoDerivativeError(Exception):
    """A derivative does not exist, or was not found. The message says why."""


@dataclass(frozen=True, eq=False)
class CIStates:
    """Some states of one active space, as real CI vectors without symmetry.

    Attributes:
        casscf: Holds the molecule and the orbitals, and is never run.
        energies: The total energies.
        variances: ``<H^2> - <H>^2`` of each.
    """

    casscf: mcscf.mc1step.CASSCF
    vectors: list[np.ndarray]
    energies: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(
        cls, mean_field: MeanField, orbitals: np.ndarray, vectors: Sequence[np.ndarray]
    ) -> CIStates:
        """The states, rediagonalised: near a crossing a gradient sees any remaining mixing."""
        # Displacements and the couplings between irreps break the symmetry.
        molecule = mean_field.exact.mol.copy()
        molecule.symmetry, molecule.groupname, molecule.topgroup = False, "C1", "C1"
        method, space = scf.hf.RHF(molecule), mean_field.active_space(mcscf.CASCI)
        method._eri, method.mo_coeff = mean_field.exact._eri, np.array(orbitals)
        method.mo_occ = np.zeros(orbitals.shape[1])
        shape = space.ncas, space.nelecas
        casscf = mcscf.mc1step.CASSCF(method, *shape)
        casscf.fcisolver = solver = fci.direct_spin1.FCISolver(molecule)
        one_body, constant = casscf.get_h1eff()
        operator = solver.absorb_h1e(one_body, casscf.get_h2eff(), *shape, 0.5)
        rows = np.reshape(vectors, (len(vectors), -1))
        images = np.array([solver.contract_2e(operator, row, *shape).ravel() for row in rows])
        mixing = uncoupling(rows @ rows.T, rows @ images.T)
        rows, images = mixing @ rows, mixing @ images
        energies = np.einsum("id,id->i", rows, images)
        variances = ((images - energies[:, None] * rows) ** 2).sum(axis=1)
        return cls(casscf, [*rows.reshape(np.shape(vectors))], energies + constant, variances)

    @property
    def active(self) -> slice:
        """Which of the orbitals are active."""
        return slice(self.casscf.ncore, self.casscf.ncore + self.casscf.ncas)

    @property
    def multiplicities(self) -> list[int]:
        """2S + 1 of each state."""
        shape = self.casscf.ncas, self.casscf.nelecas
        return [round(fci.spin_op.spin_square0(vector, *shape)[1]) for vector in self.vectors]

    def check_eigenstates(self, indices: Iterable[int], max_variance: float = 1e-5) -> None:
        """The formulas give the derivative of an energy only if its state is an eigenstate."""
        if (variance := self.variances[list(indices)].max()) > max_variance:
            raise NoDerivativeError(
                f"a state with a variance of {variance:.0e} is too far from an eigenstate; use "
                "adapt-vqd, with the default tolerance"
            )

    def densities(self, bra: np.ndarray, ket: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part of two vectors' transition density matrices that real integrals see."""
        one, two = fci.direct_spin1.trans_rdm12(bra, ket, self.casscf.ncas, self.casscf.nelecas)
        return (one + one.T) / 2, (two + two.transpose(1, 0, 3, 2)) / 2

    def taken(self, indices: np.ndarray) -> CIStates:
        """These of the states, in this order."""
        vectors = [self.vectors[index] for index in indices]
        return CIStates(self.casscf, vectors, self.energies[indices], self.variances[indices])

    def rotated(self, rotation: np.ndarray) -> CIStates:
        """The same states, with the active orbitals multiplied by an orthogonal matrix."""
        casscf = self.casscf.copy()
        casscf.mo_coeff = np.array(casscf.mo_coeff)
        casscf.mo_coeff[:, self.active] = casscf.mo_coeff[:, self.active] @ rotation
        vectors = [fci.addons.transform_ci(v, casscf.nelecas, rotation) for v in self.vectors]
        return replace(self, casscf=casscf, vectors=vectors)

    def unrelaxed_gradient(self, one_body: np.ndarray, two_body: np.ndarray) -> np.ndarray:
        """``dE/dR`` for these active density matrices, if the orbitals only follow their atoms."""
        casscf = self.casscf.copy()
        casscf.fcisolver = casscf.fcisolver.copy()
        casscf.fcisolver.make_rdm12 = lambda *_, **__: (one_body, two_body)
        casscf._tag_gfock_ov_nonzero = True  # PySCF's word for orbitals that are not stationary
        gradient = casscf_gradient.Gradients(casscf)
        with scratch_in_memory():
            return np.asarray(gradient.grad_elec(ci=0) + gradient.grad_nuc())

    def csf_term(self, bra: int, ket: int) -> np.ndarray:
        """What the motion of the basis functions adds to ``<bra|d ket/dR>``."""
        casscf, active = self.casscf, self.casscf.mo_coeff[:, self.active]
        pair = self.vectors[bra], self.vectors[ket]
        one_body = fci.direct_spin1.trans_rdm1(*pair, casscf.ncas, casscf.nelecas)
        density = active @ (one_body - one_body.T) @ active.T / 2
        return atom_sums(casscf.mol, -casscf.mol.intor("int1e_ipovlp", comp=3), density)


def atom_sums(molecule: gto.Mole, derivative: np.ndarray, density: np.ndarray) -> np.ndarray:
    """``sum_pq derivative[x, p, q] density[p, q]``, with p on each atom in turn."""
    by_function = np.einsum("xpq,pq->px", derivative, density)
    return np.array([by_function[a:b].sum(axis=0) for a, b in molecule.aoslice_by_atom()[:, 2:]])
