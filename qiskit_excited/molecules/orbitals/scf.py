"""One symmetry-adapted RHF or ROHF calculation, with a fixed occupation of each irrep."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.molecules.orbitals.canonical import Orbitals, canonical_orbitals
from qiskit_excited.molecules.orbitals.determinants import aufbau
from qiskit_excited.molecules.symmetry.point_groups import GROUPS

_SECOND_ORDER_CYCLES = 100
_WORTH_THREADS = 50
_LINEAR_DEPENDENCE = 1e-9


@dataclass(frozen=True, eq=False)
class Solution:
    """Where an SCF ended: its total energy and canonical orbitals."""

    energy: float
    orbitals: Orbitals
    converged: bool


@contextmanager
def threads_for(molecule: Any) -> Iterator[None]:
    """Keep a small SCF on one thread: on a busy machine, waiting for others takes far longer."""
    if molecule.nao > _WORTH_THREADS:
        yield
        return
    from pyscf import lib

    with lib.with_omp_threads(1), single_threaded_blas():
        yield


def make_method(
    molecule: Any,
    group: str,
    adapted_basis: Mapping[int, np.ndarray],
    *,
    conv_tol: float = 1e-11,
    max_cycle: int = 50,
) -> Any:
    """A PySCF SCF object that uses the given symmetry, so that PySCF detects none itself."""
    from pyscf.scf import hf_symm

    molecule.symmetry, molecule.groupname, molecule.topgroup = True, group, group
    molecule.irrep_id = list(adapted_basis)
    molecule.irrep_name = [GROUPS[group][1][irrep] for irrep in adapted_basis]
    molecule.symm_orb = list(adapted_basis.values())
    method = (hf_symm.ROHF if molecule.spin else hf_symm.RHF)(molecule)
    method.chkfile = None
    method.conv_tol, method.max_cycle = conv_tol, max_cycle
    return method


def first_guess(method: Any, kind: str) -> Orbitals:
    """Orbitals filled from the bottom, from PySCF's guess of that name."""
    molecule = method.mol
    fock = method.get_hcore()
    # PySCF's atomic guesses would read a file of this name in place of their own basis.
    if kind != "1e" and molecule.nelectron > 1 and not os.path.isfile("ano"):
        density = np.asarray(method.get_init_guess(molecule, kind))
        coulomb, exchange = method.get_jk(molecule, density.reshape(-1, *fock.shape).sum(axis=0))
        fock = fock + coulomb - exchange / 2
    overlap = method.get_ovlp()
    blocks = []
    for functions in molecule.symm_orb:
        weights, vectors = np.linalg.eigh(functions.T @ overlap @ functions)
        kept = weights > _LINEAR_DEPENDENCE
        blocks.append(functions @ vectors[:, kept] / np.sqrt(weights[kept]))
    irreps = np.repeat(molecule.irrep_id, [block.shape[1] for block in blocks])
    empty = canonical_orbitals(fock, np.hstack(blocks), np.zeros_like(irreps), irreps)
    return replace(empty, occupations=aufbau(len(irreps), molecule.nelec))


def converge(method: Any, start: Orbitals, *, downhill: bool = False) -> Solution:
    """Iterate from ``start``, with DIIS and then, if need be, the second-order solver.

    Args:
        method: From ``make_method``.
        start: Its occupation of each irrep is kept, so that noise never decides a tie.
        downhill: Skip DIIS, which can climb back to a saddle point.
    """
    molecule = method.mol
    method.irrep_nelec = {}
    for irrep, name in zip(molecule.irrep_id, molecule.irrep_name, strict=True):
        filling = start.occupations[start.irreps == irrep]
        alpha, beta = int((filling > 0).sum()), int((filling > 1).sum())
        method.irrep_nelec[name] = (alpha, beta) if molecule.spin else alpha + beta
    if not downhill:
        method.kernel(method.make_rdm1(start.coefficients, start.occupations))
        if method.converged:
            return _solution(method, method)
    solver = method.newton()
    solver.max_cycle = _SECOND_ORDER_CYCLES
    # Its line search stalls near 1e-6, where DIIS takes over well.
    solver.conv_tol_grad = max(1e-5, np.sqrt(method.conv_tol))
    solver.kernel(tagged(start), start.occupations.astype(float))
    found = _solution(method, solver)
    if found.converged:
        method.kernel(method.make_rdm1(found.orbitals.coefficients, found.orbitals.occupations))
        if method.converged and method.e_tot < found.energy + 1e-9:
            return _solution(method, method)
    return found


def tagged(orbitals: Orbitals) -> np.ndarray:
    """Coefficients that tell PySCF their irreps."""
    from pyscf import lib

    return lib.tag_array(orbitals.coefficients, orbsym=orbitals.irreps)


def fock_matrix(method: Any, coefficients: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    """The Fock matrix of a determinant: Roothaan's for an open shell."""
    if method.mol.nelectron == 1:
        return method.get_hcore()  # whose empty orbitals are the exact excited states
    return np.asarray(method.get_fock(dm=method.make_rdm1(coefficients, occupations)))


def _solution(method: Any, solver: Any) -> Solution:
    coefficients, occupations = np.asarray(solver.mo_coeff), np.asarray(solver.mo_occ)
    irreps = np.asarray(method.get_orbsym(solver.mo_coeff))
    fock = fock_matrix(method, coefficients, occupations)
    orbitals = canonical_orbitals(fock, coefficients, occupations, irreps)
    return Solution(float(solver.e_tot), orbitals, bool(solver.converged))
