"""Derivatives of states in orbitals that are optimised for their mean, by PySCF's own equations."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from pyscf.grad import sacasscf as gradients
from pyscf.nac import sacasscf as couplings
from scipy.sparse.linalg import LinearOperator, gmres

from qiskit_excited.chemistry.derivatives.ci_states import CIStates, NoDerivativeError
from qiskit_excited.core.scratch import scratch_in_memory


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
