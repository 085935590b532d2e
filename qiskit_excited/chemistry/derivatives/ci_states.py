"""Our states as PySCF's gradient codes take them, and their derivatives by those codes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyscf import fci, gto, mcscf, scf
from pyscf.grad import casscf as casscf_gradient
from pyscf.grad import sacasscf as gradients
from pyscf.nac import sacasscf as couplings
from scipy.sparse.linalg import LinearOperator, gmres

from qiskit_excited.chemistry.ci_vectors import uncoupling
from qiskit_excited.core.resources import scratch_in_memory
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


class StateAverageResponse:
    """How the orbitals and the CI vectors of a state-averaged CASSCF respond to the nuclei.

    Args:
        states: All the states that were averaged, with equal weights.
        max_gradient: The largest norm of the orbital gradient that counts as stationary.

    Raises:
        NoDerivativeError: The orbitals or the states are not stationary.
    """

    def __init__(self, states: CIStates, max_gradient: float = 2e-4) -> None:
        count, self._states = len(states.vectors), states
        states.check_eigenstates(range(count))
        casscf = states.casscf.copy()
        self._integrals = casscf.ao2mo()
        own = [states.densities(vector, vector) for vector in states.vectors]
        mean = [np.mean(each, axis=0) for each in zip(*own, strict=True)]
        orbital_gradient = casscf.get_grad(casscf.mo_coeff, mean, self._integrals)
        if np.linalg.norm(orbital_gradient) > max_gradient:
            raise NoDerivativeError("the orbitals are not converged well enough")
        if count > 1:
            casscf = casscf.state_average([1 / count] * count)
            casscf.ci, casscf.fcisolver.e_states = states.vectors, states.energies
        self._casscf = casscf

    def derivative(self, bra: int, ket: int) -> np.ndarray:
        """A state's gradient, or ``(E_ket - E_bra) <bra|d ket/dR>`` of two."""
        if bra == ket:
            return self.gradient({bra: 1.0})
        # PySCF multiplies by the bra's energy less the ket's.
        solver = _Couplings(self._casscf, mult_ediff=True)
        with scratch_in_memory():
            return -np.asarray(solver.kernel(state=(ket, bra), eris=self._integrals))

    def gradient(self, shares: Mapping[int, float]) -> np.ndarray:
        """That of a sum of the states' energies, whose shares add up to 1.

        The derivative integrals take most of the time, so the densities are added up first.
        """
        states, casscf, count = self._states, self._casscf, len(self._states.vectors)
        terms = [(c, states.vectors[i], states.vectors[i]) for i, c in shares.items()]
        relaxation = np.zeros((casscf.mol.natm, 3))
        if count > 1:
            solver = gradients.Gradients(casscf)
            shared = {"ci": states.vectors, "eris": self._integrals}
            parts = [c * solver.get_wfn_response(state=i, **shared) for i, c in shares.items()]
            response = np.sum(parts, axis=0)
            rotation, changes = solver.unpack_uniq_var(_solved(solver, response, state=0, **shared))
            relaxation = gradients.Lorb_dot_dgorb_dx(rotation, casscf, **shared)
            terms += [(2 / count, *pair) for pair in zip(changes, states.vectors, strict=True)]
        densities = [states.densities(c * bra, ket) for c, bra, ket in terms]
        one_body, two_body = (np.sum(each, axis=0) for each in zip(*densities, strict=True))
        return np.asarray(states.unrelaxed_gradient(one_body, two_body) + relaxation)


def _solved(solver: gradients.Gradients, response: np.ndarray, **arguments: object) -> np.ndarray:
    """The multipliers, by GMRES. PySCF's conjugate gradients fail if a state outside is lower."""
    hessian, diagonal = solver.get_Aop_Adiag(**arguments)
    precondition, shape = solver.get_lagrange_precond(diagonal), (len(response),) * 2
    # Preconditioned from the right, so that the residual which is minimised is the true one.
    product = LinearOperator(shape, lambda x: hessian(precondition(x.copy())), dtype=float)
    multipliers = precondition(
        gmres(product, -response, rtol=0, atol=1e-8, restart=300, maxiter=1)[0]
    )
    if not np.linalg.norm(response + hessian(multipliers)) < 1e-5:  # short of the aim, but ample
        raise NoDerivativeError("the response of the optimised orbitals did not converge")
    return np.asarray(multipliers)


class _Couplings(couplings.NonAdiabaticCouplings):
    def solve_lagrange(self, **arguments: object) -> tuple[object, ...]:
        response = self.get_wfn_response(**arguments)
        return True, _solved(self, response, **arguments), response, None, None
