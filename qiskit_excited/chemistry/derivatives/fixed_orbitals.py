"""The part of a derivative that remains when the orbitals only follow their atoms."""

from typing import Any

import numpy as np
from pyscf.grad import casscf as casscf_gradient

from qiskit_excited.chemistry.derivatives.active_states import ActiveStates
from qiskit_excited.core.scratch import scratch_in_memory


def symmetrised(one_body: np.ndarray, two_body: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part of two transition density matrices that real integrals see."""
    return (one_body + one_body.T) / 2, (two_body + two_body.transpose(1, 0, 3, 2)) / 2


def fixed_orbital_derivative(states: ActiveStates, bra: int, ket: int) -> np.ndarray:
    """``<bra|dH/dR|ket>`` in orbitals that are kept orthonormal, and do not relax."""
    one_body, two_body = symmetrised(*states.densities(bra, ket))
    if bra == ket:
        return fixed_orbital_gradient(states.casscf, one_body, two_body)
    core = _electronic(states.casscf, 0 * one_body, 0 * two_body)
    return np.asarray(_electronic(states.casscf, one_body, two_body) - core)


def fixed_orbital_gradient(casscf: Any, one_body: np.ndarray, two_body: np.ndarray) -> np.ndarray:
    """The same for the total energy that belongs to the active space's density matrices."""
    nuclear = casscf._scf.nuc_grad_method().grad_nuc()
    return np.asarray(_electronic(casscf, one_body, two_body) + nuclear)


def _electronic(casscf: Any, one_body: np.ndarray, two_body: np.ndarray) -> np.ndarray:
    casscf = casscf.copy()
    casscf.fcisolver = casscf.fcisolver.copy()
    casscf.fcisolver.make_rdm12 = lambda *_, **__: (one_body, two_body)
    casscf._tag_gfock_ov_nonzero = True  # PySCF's word for orbitals that are not stationary
    with scratch_in_memory():
        return np.asarray(casscf_gradient.Gradients(casscf).grad_elec(ci=0))


def atom_sums(molecule: Any, derivative: np.ndarray, density: np.ndarray) -> np.ndarray:
    """``sum_pq derivative[x, p, q] density[p, q]``, with p on each atom in turn."""
    by_function = np.einsum("xpq,pq->px", derivative, density)
    return np.array([by_function[a:b].sum(axis=0) for a, b in molecule.aoslice_by_atom()[:, 2:]])


def basis_motion(states: ActiveStates, bra: int, ket: int) -> np.ndarray:
    """What the motion of the basis functions adds to ``<bra|d ket/dR>``: the CSF term."""
    one_body, active = states.densities(bra, ket)[0], states.casscf.mo_coeff[:, states.active]
    molecule = states.casscf.mol
    density = active @ (one_body - one_body.T) @ active.T / 2
    return atom_sums(molecule, -molecule.intor("int1e_ipovlp", comp=3), density)
