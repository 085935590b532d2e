"""Symmetry-adapted RHF and ROHF, and the search for the lowest solution.

Stretched and degenerate molecules have several solutions, and DIIS stops at any stationary point,
even a maximum. Three steps can lead to a lower one: a swap of two orbitals' occupations, a descent
from the initial guess, and an orbital rotation along an internal instability.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import combinations, islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_excited.core.bits import pair_index
from qiskit_excited.core.errors import SCFError
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.molecules.canonical import (
    TIE_DECIMALS,
    Orbitals,
    aufbau,
    levels,
    orthonormal_span,
)
from qiskit_excited.molecules.point_groups import GROUPS

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.scf.hf import SCF

# Tighter than PySCF's 1e-9, since active-space energies are of first order in the orbitals' error.
CONVERGENCE_HARTREE = 1e-11
# The `threads_for` limit of CASSCF and DFT. A second thread gains a tenth there, and on a busy
# machine costs five times the whole run.
MAX_SERIAL_CASSCF_FUNCTIONS = 125


class Solution(NamedTuple):
    """The result of an SCF: its total energy and canonical orbitals."""

    energy: float
    orbitals: Orbitals
    converged: bool


class DiagonalIntegrals(NamedTuple):
    """All that a determinant's energy needs: h_ii, J_ij = (ii|jj) and K_ij = (ij|ij)."""

    one_body: np.ndarray
    coulomb: np.ndarray
    exchange: np.ndarray

    @classmethod
    def of(cls, one_body: np.ndarray, two_body: np.ndarray) -> DiagonalIntegrals:
        """Pick them out of a one-body matrix and two-body integrals packed eightfold."""
        pairs = pair_index(*np.indices(one_body.shape))
        coulomb = two_body[pair_index(np.diag(pairs), np.diag(pairs)[:, None])]
        return cls(np.diag(one_body), coulomb, two_body[pair_index(pairs, pairs)])

    def energy(self, occupations: np.ndarray) -> float:
        """The energy of the high-spin determinant with these occupations."""
        exchange = sum(spin @ self.exchange @ spin for spin in (occupations > 0, occupations > 1))
        coulomb = occupations @ self.coulomb @ occupations
        return float(self.one_body @ occupations + (coulomb - exchange) / 2)

    def swaps(self, occupations: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """The energy change and occupations after each swap of two orbitals, lowest first."""
        start, found = self.energy(occupations), []
        for i, j in combinations(range(len(occupations)), 2):
            if occupations[i] != occupations[j]:
                swapped = occupations.copy()
                swapped[[i, j]] = occupations[[j, i]]
                found.append((round(self.energy(swapped) - start, TIE_DECIMALS), swapped))
        return sorted(found, key=lambda swap: swap[0])


@contextmanager
def threads_for(molecule: Mole, limit: int = 50) -> Iterator[None]:
    """Keep to one thread up to this many basis functions, where steps are too short to share."""
    if molecule.nao > limit:
        yield
        return
    from pyscf import lib

    with lib.with_omp_threads(1), single_threaded_blas():
        yield


def make_method(
    molecule: Mole, group: str = "C1", adapted_basis: Mapping[int, np.ndarray] | None = None
) -> SCF:
    """A PySCF SCF object that uses the given symmetry, so that PySCF detects none itself."""
    from pyscf.scf import hf_symm

    adapted_basis = adapted_basis or {0: np.eye(molecule.nao)}
    molecule.symmetry, molecule.groupname, molecule.topgroup = True, group, group
    molecule.irrep_id = list(adapted_basis)
    molecule.irrep_name = [GROUPS[group][1][irrep] for irrep in adapted_basis]
    molecule.symm_orb = list(adapted_basis.values())
    method = (hf_symm.ROHF if molecule.spin else hf_symm.RHF)(molecule)
    method.chkfile, method.conv_tol = None, CONVERGENCE_HARTREE
    # These are asked for, and PySCF imports all of itself when it lacks an attribute.
    method.gcp = method._scf = None
    return method


def tagged(orbitals: Orbitals) -> np.ndarray:
    """The coefficients, tagged with their irreps as PySCF expects."""
    from pyscf import lib

    return lib.tag_array(orbitals.coefficients, orbsym=orbitals.irreps)


def keep_in(method: SCF, orbitals: Orbitals) -> None:
    """Store the orbitals in the SCF object, from which PySCF's other classes read them."""
    method.mo_coeff, method.mo_occ = tagged(orbitals), orbitals.occupations.astype(float)
    method.mo_energy = orbitals.energies


def fix_occupations(method: SCF, orbitals: Orbitals) -> None:
    """Hold each irrep to the electrons that it has here, so that rounding never decides a tie."""
    molecule, method.irrep_nelec = method.mol, {}
    for irrep, name in zip(molecule.irrep_id, molecule.irrep_name, strict=True):
        filling = orbitals.occupations[orbitals.irreps == irrep]
        alpha, beta = int((filling > 0).sum()), int((filling > 1).sum())
        method.irrep_nelec[name] = (alpha, beta) if molecule.spin else alpha + beta


def fock_matrix(method: SCF, orbitals: Orbitals) -> np.ndarray:
    """The Fock matrix of a determinant: Roothaan's for an open shell."""
    if method.mol.nelectron == 1:
        return method.get_hcore()  # whose empty orbitals are the exact excited states
    density = method.make_rdm1(orbitals.coefficients, orbitals.occupations)
    return np.asarray(method.get_fock(dm=density))


def mean_potential(method: SCF, density: np.ndarray) -> np.ndarray:
    """``J - K/2`` of a density that is summed over the spins."""
    coulomb, exchange = method.get_jk(method.mol, density)
    return coulomb - exchange / 2


def active_integrals(
    method: SCF, core: np.ndarray, active: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The energy of the core orbitals, and the active ones' integrals in their field.

    The two-body ones are packed eightfold.
    """
    from pyscf import ao2mo

    one_body, density = method.get_hcore(), 2 * core @ core.T
    field = mean_potential(method, density) if core.size else 0.0
    if vars(method).get("with_df"):
        two_body = method.with_df.ao2mo(active)
    else:
        # PySCF keeps the integrals in memory when they fit, and else computes them again.
        two_body = ao2mo.full(method.mol if method._eri is None else method._eri, active)
    energy = float(np.vdot(density, one_body + field / 2))
    return energy, active.T @ (one_body + field) @ active, ao2mo.restore(8, two_body, len(active.T))


def first_guess(method: SCF, kind: str) -> Orbitals:
    """Orbitals with aufbau occupations, from PySCF's initial guess of that name or else h."""
    molecule, fock, overlap = method.mol, method.get_hcore(), method.get_ovlp()
    # PySCF's atomic guesses would read a file of this name in place of their own basis.
    if kind != "1e" and molecule.nelectron > 1 and not os.path.isfile("ano"):
        # They also fail for many core potentials, such as those of CRENBL's lanthanides.
        with suppress(np.linalg.LinAlgError, AssertionError, IndexError, ValueError, RuntimeError):
            density = np.asarray(method.get_init_guess(molecule, kind)).reshape(-1, *fock.shape)
            fock = fock + mean_potential(method, density.sum(axis=0))
    blocks = [each @ orthonormal_span(each.T @ overlap @ each) for each in molecule.symm_orb]
    irreps = np.repeat(molecule.irrep_id, [block.shape[1] for block in blocks])
    filled = aufbau(len(irreps), molecule.nelec)
    return Orbitals.of(np.hstack(blocks), filled, irreps).refilled(fock)


def converge(
    method: SCF, start: Orbitals, *, downhill: bool = False, gradient: float = 1e-5
) -> Solution:
    """Iterate from ``start``, with DIIS and then, if need be, the second-order solver.

    Args:
        method: An SCF object from `make_method`.
        start: The initial orbitals, whose occupation of each irrep is kept.
        downhill: Skip DIIS, which can climb back to a saddle point.
        gradient: Where DIIS takes over again, since the line search stalls near 1e-6.
    """

    def solution_of(solver: SCF) -> Solution:
        found = Orbitals.of(solver.mo_coeff, solver.mo_occ, method.get_orbsym(solver.mo_coeff))
        orbitals = found.canonical(fock_matrix(method, found)).in_order()
        return Solution(float(solver.e_tot), orbitals, bool(solver.converged))

    def diis_converges(orbitals: Orbitals) -> bool:
        method.kernel(method.make_rdm1(orbitals.coefficients, orbitals.occupations))
        return bool(method.converged)

    fix_occupations(method, start)
    if not downhill and diis_converges(start):
        return solution_of(method)
    solver = method.newton()
    solver.max_cycle, solver.conv_tol_grad = 100, max(gradient, np.sqrt(method.conv_tol))
    solver.kernel(tagged(start), start.occupations.astype(float))
    found = solution_of(solver)
    # DIIS's result is kept unless it raised the energy by more than its convergence error.
    if found.converged and diis_converges(found.orbitals) and method.e_tot < found.energy + 1e-9:
        return solution_of(method)
    return found


def lowest_solution(method: SCF, start: Orbitals, max_rounds: int = 12) -> Solution:
    """Converge from ``start``, then move to lower solutions while there are any.

    Raises:
        SCFError: Nothing converged.
    """
    best = converge(method, start)
    tried = {_occupation_key(best.orbitals)}
    for _ in range(max_rounds):
        trials = _trial_solutions(method, start, best, tried)
        if (lower := next((trial for trial in trials if _improves(trial, best)), None)) is None:
            break
        best = lower
    if not best.converged:
        raise SCFError(
            "Hartree-Fock did not converge, even with the second-order solver; "
            "check the geometry, its unit, the charge and the spin"
        )
    return best


def _improves(trial: Solution, best: Solution, gain: float = 1e-7) -> bool:
    """``gain`` is well above the convergence error, so that the same solution again is none."""
    if not trial.converged or not best.converged:
        return trial.converged
    # D2h cannot see that N2's two pi orbitals are equivalent. A solution that treats them
    # differently may be lower, but it would split degenerate states in an active space.
    new, old = trial.orbitals, best.orbitals
    repeats = [len(each) - 1 - levels(each.energies).max() for each in (new, old)]
    breaks_symmetry = new.state_irrep == old.state_irrep and repeats[1] >= max(1, 2 * repeats[0])
    return trial.energy < best.energy - gain and not breaks_symmetry


def _trial_solutions(
    method: SCF, guess: Orbitals, best: Solution, tried: set[bytes], always_up_to: int = 40
) -> Iterator[Solution]:
    """Each trial is a whole SCF, and so is the stability analysis.

    A molecule with a wide gap and more orbitals than ``always_up_to`` therefore skips that.
    """
    swaps, own = list(_promising_swaps(method, best.orbitals)), _occupation_key(best.orbitals)
    for start in islice((s for _, s in swaps if _occupation_key(s) not in tried), 4):
        tried.add(_occupation_key(start))
        yield converge(method, start)
    # Between distant atoms, a pair can be on the wrong one though every irrep has the right count.
    for start in (s for rise, s in swaps if rise < 0 and _occupation_key(s) == own):
        yield converge(method, start, downhill=True)
    is_analysed = best.converged and (swaps or len(best.orbitals) <= always_up_to)
    if is_analysed and (rotated := _follow_instability(method, best.orbitals)) is not None:
        # DIIS has climbed to a saddle point, from which the way down may only break the symmetry.
        for start in (guess, rotated):
            yield converge(method, start, downhill=True)


def _occupation_key(orbitals: Orbitals) -> bytes:
    """A key for the number of doubly and singly occupied orbitals in each irrep."""
    return np.sort(orbitals.blocks[orbitals.occupations > 0]).tobytes()


def _promising_swaps(
    method: SCF, orbitals: Orbitals, reach: int = 5, most_rise: float = 0.25
) -> Iterator[tuple[float, Orbitals]]:
    """Swaps among ``reach`` orbitals, a d shell, on each side of the gap, with the energy's rise.

    A determinant that is ``most_rise`` hartree higher may still relax into a lower solution.
    """
    alpha, beta = method.mol.nelec
    frontier = slice(max(0, beta - reach), alpha + reach)
    core = orbitals.coefficients[:, : frontier.start]
    _, *integrals = active_integrals(method, core, orbitals.coefficients[:, frontier])
    for rise, swapped in DiagonalIntegrals.of(*integrals).swaps(orbitals.occupations[frontier]):
        if rise < most_rise:
            occupations = orbitals.occupations.copy()
            occupations[frontier] = swapped
            yield rise, replace(orbitals, occupations=occupations)


def _follow_instability(
    method: SCF, orbitals: Orbitals, unstable: float = -1e-4, angle: float = 0.5
) -> Orbitals | None:
    """Orbitals rotated along a symmetric negative mode of the Hessian; None if there is none.

    A curvature below ``unstable`` is no zero mode. The ``angle`` is large, since the SCF can
    return to the saddle point after a short step.
    """
    from pyscf import lib
    from pyscf.scf import hf
    from pyscf.soscf import newton_ah
    from scipy.linalg import expm

    occupations = orbitals.occupations.astype(float)
    allowed = (orbitals.irreps[:, None] == orbitals.irreps)[hf.uniq_var_indices(occupations)]
    if not allowed.any():
        return None
    derivatives = newton_ah.gen_g_hop_rohf if method.mol.spin else newton_ah.gen_g_hop_rhf
    _, hessian, diagonal = derivatives(method, tagged(orbitals), occupations)
    scale = np.abs(diagonal) + 0.1  # the diagonal can be near zero
    # A seeded random guess overlaps with every mode, and finds the same one on every run.
    guess = allowed * np.random.default_rng(0).normal(size=allowed.size) / scale**2
    curvature, mode = lib.davidson(
        lambda step: allowed * hessian(step),
        guess,
        lambda residual, *_: allowed * residual / scale,
        tol=1e-6,  # only the sign and a rough eigenvector are needed
        max_space=30,
        verbose=0,
    )
    if curvature > unstable:
        return None
    rotation = expm(hf.unpack_uniq_var(angle * np.sign(mode @ guess) * mode, occupations))
    return replace(orbitals, coefficients=orbitals.coefficients @ rotation)
