"""Derivatives of states in canonical RHF or ROHF orbitals, by the Z-vector method.

Such orbitals are fixed by ``F_pq = 0``, where ``F`` is a mix of the two spins' Fock matrices that
depends on the occupations of p and q. With a multiplier ``z_pq`` for each condition that matters,
``E + sum z_pq F_pq`` is made stationary in the orbitals, and its derivative needs none of theirs.
PySCF's own CASCI gradient has neither open shells nor couplings.
"""

import numpy as np
from pyscf import ao2mo
from scipy.sparse.linalg import LinearOperator, gmres

from qiskit_excited.chemistry.derivatives.ci_states import CIStates, NoDerivativeError, atom_sums
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.units import DEGENERATE
from qiskit_excited.molecules.mean_field import MeanField

_ADVICE = "use optimize_orbitals=True (--optimize-orbitals)"


class HartreeFockResponse:
    """How the canonical orbitals of an active space respond to the nuclei.

    Args:
        mean_field: The molecule, with the occupation of each orbital.
        orbitals: The frozen, active and empty orbitals; by default its own.
        tolerance: In hartree. An SCF at PySCF's default leaves less than this in the Fock matrix.

    Raises:
        InputError: They are not canonical, or the active space cuts through a shell of them.
    """

    def __init__(
        self, mean_field: MeanField, orbitals: np.ndarray | None = None, tolerance: float = 1e-4
    ) -> None:
        orbitals = mean_field.orbitals.coefficients if orbitals is None else orbitals
        self._scf, self._orbitals = mean_field.exact, np.asarray(orbitals)
        # A lone electron's orbitals, the empty ones too, are those of the bare nuclei.
        self._has_field = self._scf.mol.nelectron > 1
        occupations, size = mean_field.orbitals.occupations, orbitals.shape[1]
        self._filled = np.array([occupations > 0, occupations > 1], dtype=float)
        self._hcore = self._orbitals.T @ self._scf.get_hcore() @ self._orbitals
        self._focks = self._hcore + self._fields(self._filled[:, None] * np.eye(size))
        # Each spin's Fock matrix counts where its electrons could move; else the two count alike.
        moves = np.abs(self._filled[:, :, None] - self._filled[:, None])
        moves = np.where(moves.any(axis=0), moves, 1.0)
        self._shares = moves / moves.sum(axis=0)
        space = np.digitize(range(size), [mean_field.active.start, mean_field.active.stop])
        is_split, differs = (np.not_equal.outer(each, each) for each in (space, occupations))
        # If every orbital is active, no rotation changes an energy.
        self._matters = np.tril(is_split | differs) & is_split.any()
        self._is_split = is_split
        fock = (self._shares * self._focks).sum(axis=0)
        energies = self._focks.diagonal(axis1=1, axis2=2)
        gaps = (self._shares * (energies[:, :, None] - energies[:, None])).sum(axis=0)
        self._gaps = gaps[self._matters]
        if (np.abs(fock[self._matters]) > tolerance).any():
            raise InputError(
                "nuclear gradients need optimised or canonical Hartree-Fock orbitals, and these "
                f"were rotated, averaged over a shell, or made by another method; {_ADVICE}"
            )
        if (np.abs(gaps[is_split & ~differs]) < DEGENERATE).any():
            raise InputError(
                "the active space cuts through a shell of degenerate orbitals, so its energies "
                f"have no nuclear gradient; take the whole shell, or {_ADVICE}"
            )

    def derivative(self, states: CIStates, bra: int, ket: int) -> np.ndarray:
        """A state's gradient, or ``(E_ket - E_bra) <bra|d ket/dR>`` of two."""
        states.check_eigenstates([bra, ket])
        one_body, two_body = states.densities(states.vectors[bra], states.vectors[ket])
        total = states.unrelaxed_gradient(one_body, two_body)
        if bra != ket:  # the nuclei and the core couple no two states
            total -= states.unrelaxed_gradient(0 * one_body, 0 * two_body)
            total += (states.energies[ket] - states.energies[bra]) * states.csf_term(bra, ket)
        if not self._matters.any():
            return total
        # A rotation of the active orbitals among themselves is undone by the CI vectors.
        fock = self._generalized_fock(one_body, two_body, states.active, bra == ket)
        return total + self._relaxation(self._multipliers((fock - fock.T) * self._is_split))

    def _fields(self, densities: np.ndarray) -> np.ndarray:
        """The Coulomb and exchange field on each spin, of a density for each."""
        if not self._has_field:
            return np.zeros_like(densities)
        orbitals = self._orbitals
        coulomb, exchange = self._scf.get_jk(self._scf.mol, orbitals @ densities @ orbitals.T)
        return np.asarray(orbitals.T @ (coulomb.sum(axis=0) - exchange) @ orbitals)

    def _generalized_fock(
        self, one_body: np.ndarray, two_body: np.ndarray, active: slice, overlap: float
    ) -> np.ndarray:
        """Element p, q is half the derivative of ``<bra|H|ket>`` as p is mixed into q."""
        size, within = self._orbitals.shape[1], self._orbitals[:, active]
        core, density = np.zeros((2, size, size))
        core[: active.start, : active.start] = np.eye(active.start)
        density[active, active] = one_body
        inactive = self._hcore + self._fields(np.array([core, core]))[0]
        field = self._fields(np.array([density, density]) / 2)[0]
        fock = 2 * (overlap * inactive + field) @ core + inactive @ density
        source = self._scf.mol if self._scf._eri is None else self._scf._eri
        integrals = ao2mo.general(source, (self._orbitals, within, within, within), compact=False)
        fock[:, active] += integrals.reshape(size, -1) @ two_body.reshape(len(one_body), -1).T
        return np.asarray(fock)

    def _by_spin(self, multipliers: np.ndarray) -> np.ndarray:
        """The symmetric matrices M for which ``sum z_pq F_pq`` is the sum of ``tr M F``."""
        matrix = np.zeros(self._matters.shape)
        matrix[self._matters] = multipliers
        return np.asarray(self._shares * (matrix + matrix.T) / 2)

    def _constraint_fock(self, weights: np.ndarray) -> np.ndarray:
        """The generalised Fock matrix of the sum of ``tr M F``."""
        fields = self._fields(weights) * self._filled[:, None]
        return np.asarray((self._focks @ weights + fields).sum(axis=0))

    def _multipliers(self, orbital_gradient: np.ndarray) -> np.ndarray:
        def image(multipliers: np.ndarray) -> np.ndarray:
            fock = self._constraint_fock(self._by_spin(multipliers))
            return np.asarray((fock - fock.T)[self._matters])

        shape, gaps = (len(self._gaps),) * 2, np.where(np.abs(self._gaps) < 0.01, 0.01, self._gaps)
        product = LinearOperator(shape, image, dtype=float)
        diagonal = LinearOperator(shape, lambda vector: vector / gaps, dtype=float)
        target = -orbital_gradient[self._matters]
        multipliers, failure = gmres(
            product, target, M=diagonal, rtol=0, atol=1e-9, restart=300, maxiter=2
        )
        if failure:
            raise NoDerivativeError("the response of the Hartree-Fock orbitals did not converge")
        return self._by_spin(multipliers)

    def _relaxation(self, weights: np.ndarray) -> np.ndarray:
        """The derivative of the sum of ``tr M F``, in orbitals that are kept orthonormal."""
        orbitals, molecule, gradient = self._orbitals, self._scf.mol, self._scf.nuc_grad_method()
        fock = self._constraint_fock(weights)
        overlap_weights = orbitals @ (fock + fock.T) @ orbitals.T
        total = -atom_sums(molecule, gradient.get_ovlp(molecule), overlap_weights)
        weights = orbitals @ weights @ orbitals.T
        densities = (orbitals * self._filled[:, None]) @ orbitals.T
        one_body = gradient.hcore_generator(molecule)
        total += [
            np.tensordot(one_body(atom), weights.sum(axis=0)) for atom in range(molecule.natm)
        ]
        if not self._has_field:
            return total
        coulomb, exchange = gradient.get_jk(molecule, np.concatenate([weights, densities]))
        for sources, partners in (slice(2), densities), (slice(2, 4), weights):
            for field, partner in zip(
                coulomb[sources].sum(axis=0) - exchange[sources], partners, strict=True
            ):
                total += 2 * atom_sums(molecule, field, partner)
        return total
