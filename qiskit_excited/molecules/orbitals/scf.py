"""One symmetry-adapted RHF or ROHF calculation, with a fixed occupation of each irrep."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.molecules.orbitals.canonical import Orbitals, canonical_orbitals
from qiskit_excited.molecules.orbitals.determinants import aufbau
from qiskit_excited.molecules.symmetry.point_groups import GROUPS

# Tighter than PySCF's 1e-9, since active-space energies are of first order in the orbitals' error.
CONVERGENCE_HARTREE = 1e-11

# Twice PySCF's default, since this solver is the last resort.
_SECOND_ORDER_CYCLES = 100
# The second-order solver's line search stalls near a gradient of 1e-6; DIIS finishes from here.
_SECOND_ORDER_GRADIENT = 1e-5
# The final DIIS run is kept unless it raised the energy by more than its convergence error.
_SAME_ENERGY_HARTREE = 1e-9
# With up to this many basis functions, each step of an SCF is too short to share among threads.
_MAX_SERIAL_FUNCTIONS = 50
# The same for CASSCF and DFT. A second thread gains a tenth there, and on a busy machine costs
# five times the whole run.
MAX_SERIAL_CASSCF_FUNCTIONS = 125
# Combinations with a smaller overlap eigenvalue would amplify rounding error, and are dropped.
_LINEAR_DEPENDENCE = 1e-9


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of an SCF: its total energy and canonical orbitals."""

    energy: float
    orbitals: Orbitals
    converged: bool


@contextmanager
def threads_for(molecule: Any, limit: int = _MAX_SERIAL_FUNCTIONS) -> Iterator[None]:
    """Keep a small job on one thread: on a busy machine, waiting for others takes far longer."""
    if molecule.nao > limit:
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
    conv_tol: float = CONVERGENCE_HARTREE,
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
    # These are asked for, and PySCF imports all of itself when it lacks an attribute.
    method.gcp = method._scf = None
    method.conv_tol, method.max_cycle = conv_tol, max_cycle
    return method


def first_guess(method: Any, kind: str) -> Orbitals:
    """Orbitals with aufbau occupations, from PySCF's initial guess of that name or else h."""
    molecule = method.mol
    fock = method.get_hcore()
    # PySCF's atomic guesses would read a file of this name in place of their own basis.
    if kind != "1e" and molecule.nelectron > 1 and not os.path.isfile("ano"):
        # They also fail for many core potentials, such as those of CRENBL's lanthanides.
        with suppress(np.linalg.LinAlgError, AssertionError, IndexError, ValueError, RuntimeError):
            density = np.asarray(method.get_init_guess(molecule, kind)).reshape(-1, *fock.shape)
            coulomb, exchange = method.get_jk(molecule, density.sum(axis=0))
            fock = fock + coulomb - exchange / 2
    overlap = method.get_ovlp()
    blocks = []
    for functions in molecule.symm_orb:
        blocks.append(functions @ orthonormal_span(functions.T @ overlap @ functions))
    irreps = np.repeat(molecule.irrep_id, [block.shape[1] for block in blocks])
    empty = canonical_orbitals(fock, np.hstack(blocks), np.zeros_like(irreps), irreps)
    return replace(empty, occupations=aufbau(len(irreps), molecule.nelec))


def orthonormal_span(overlap: np.ndarray, cutoff: float = _LINEAR_DEPENDENCE) -> np.ndarray:
    """Orthonormal combinations of functions, without those of an eigenvalue below the cutoff."""
    eigenvalues, vectors = np.linalg.eigh(overlap)
    kept = eigenvalues > cutoff
    return vectors[:, kept] / np.sqrt(eigenvalues[kept])


def converge(method: Any, start: Orbitals, *, downhill: bool = False) -> Solution:
    """Iterate from ``start``, with DIIS and then, if need be, the second-order solver.

    Args:
        method: An SCF object from ``make_method``.
        start: The initial orbitals. Their occupation of each irrep is kept, so that rounding
            error never decides a tie.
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
    solver.conv_tol_grad = max(_SECOND_ORDER_GRADIENT, np.sqrt(method.conv_tol))
    solver.kernel(tagged(start), start.occupations.astype(float))
    found = _solution(method, solver)
    if found.converged:
        method.kernel(method.make_rdm1(found.orbitals.coefficients, found.orbitals.occupations))
        if method.converged and method.e_tot < found.energy + _SAME_ENERGY_HARTREE:
            return _solution(method, method)
    return found


def tagged(orbitals: Orbitals) -> np.ndarray:
    """The coefficients, tagged with their irreps as PySCF expects."""
    from pyscf import lib

    return lib.tag_array(orbitals.coefficients, orbsym=orbitals.irreps)


def keep_in(method: Any, orbitals: Orbitals, energy: float) -> None:
    """Store the orbitals in the SCF object, from which PySCF and ``to_qcschema`` read them."""
    method.mo_coeff, method.mo_occ = tagged(orbitals), orbitals.occupations.astype(float)
    method.mo_energy, method.e_tot = orbitals.energies, energy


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
