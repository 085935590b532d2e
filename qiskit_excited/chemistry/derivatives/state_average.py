"""Derivatives of states in orbitals that are optimised for their mean, by PySCF's own equations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyscf.fci import direct_spin1
from pyscf.grad import sacasscf as gradients
from pyscf.nac import sacasscf as couplings
from scipy.sparse.linalg import LinearOperator, gmres

from qiskit_excited.chemistry.derivatives.active_states import ActiveStates, NoDerivativeError
from qiskit_excited.chemistry.derivatives.fixed_orbitals import fixed_orbital_gradient, symmetrised
from qiskit_excited.core.scratch import scratch_in_memory

# The norm of the mean energy's orbital gradient, beyond which the orbitals are not stationary.
_STATIONARY = 1e-4
# The norm of the response equations' residual: the aim, and the most that will do.
_RESIDUAL = 1e-8
_MAX_RESIDUAL = 1e-5
_MAX_ITERATIONS = 300


class StateAverageResponse:
    """How the orbitals and the CI vectors of a state-averaged CASSCF respond to the nuclei.

    Args:
        states: All the states that were averaged, with equal weights.

    Raises:
        NoDerivativeError: The orbitals or the states are not stationary.
    """

    def __init__(self, states: ActiveStates) -> None:
        count, self._states = len(states.vectors), states
        states.check_eigenstates(range(count))
        casscf = states.casscf.copy()
        self._integrals = casscf.ao2mo()
        own = [states.densities(index, index) for index in range(count)]
        mean = [np.mean(each, axis=0) for each in zip(*own, strict=True)]
        orbital_gradient = casscf.get_grad(casscf.mo_coeff, mean, self._integrals)
        if np.linalg.norm(orbital_gradient) > 2 * _STATIONARY:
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
        terms = [(share, states.densities(index, index)) for index, share in shares.items()]
        relaxation = np.zeros((casscf.mol.natm, 3))
        if count > 1:
            solver = gradients.Gradients(casscf)
            shared = {"ci": states.vectors, "eris": self._integrals}
            response: Any = sum(
                c * solver.get_wfn_response(state=i, **shared) for i, c in shares.items()
            )
            rotation, changes = solver.unpack_uniq_var(_solved(solver, response, state=0, **shared))
            relaxation = gradients.Lorb_dot_dgorb_dx(rotation, casscf, **shared)
            for pair in zip(changes, states.vectors, strict=True):
                densities = direct_spin1.trans_rdm12(*pair, casscf.ncas, casscf.nelecas)
                terms.append((2 / count, symmetrised(*densities)))
        one_body, two_body = (np.sum([c * d[rank] for c, d in terms], axis=0) for rank in (0, 1))
        return np.asarray(fixed_orbital_gradient(states.casscf, one_body, two_body) + relaxation)


def _solved(solver: Any, response: np.ndarray, **arguments: Any) -> np.ndarray:
    """The multipliers, by GMRES. PySCF's conjugate gradients fail if a state outside is lower."""
    hessian, diagonal = solver.get_Aop_Adiag(**arguments)
    precondition, shape = solver.get_lagrange_precond(diagonal), (len(response),) * 2
    # Preconditioned from the right, so that the residual which is minimised is the true one.
    product = LinearOperator(shape, lambda x: hessian(precondition(x.copy())), dtype=float)
    limits = {"rtol": 0, "atol": _RESIDUAL, "restart": _MAX_ITERATIONS, "maxiter": 1}
    multipliers = precondition(gmres(product, -response, **limits)[0])
    if not np.linalg.norm(response + hessian(multipliers)) < _MAX_RESIDUAL:
        raise NoDerivativeError("the response of the optimised orbitals did not converge")
    return np.asarray(multipliers)


class _Couplings(couplings.NonAdiabaticCouplings):
    def solve_lagrange(self, **arguments: Any) -> tuple[Any, ...]:
        response = self.get_wfn_response(**arguments)
        return True, _solved(self, response, **arguments), response, None, None
