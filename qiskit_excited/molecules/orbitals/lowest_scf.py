"""The search for the lowest SCF solution that has the molecule's symmetry.

Stretched and degenerate molecules have several solutions, and a plain SCF stops at whichever is
nearest. Two moves lead on: another occupation of the irreps, and a rotation downhill.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_excited.core.errors import SCFError
from qiskit_excited.molecules.orbitals.canonical import Orbitals
from qiskit_excited.molecules.orbitals.determinants import DiagonalIntegrals, active_integrals
from qiskit_excited.molecules.orbitals.scf import Solution, converge, tagged

_FRONTIER_ORBITALS = 5
# A determinant this far above, in frozen orbitals, may still relax to a lower solution.
_PROMISING_HARTREE = 0.25
_TRIALS_A_ROUND = 4
_MAX_ROUNDS = 12
_LOWER_HARTREE = 1e-7
_CHEAP_ORBITALS = 40


def lowest_solution(method: Any, start: Orbitals) -> Solution:
    """Converge from ``start``, then move to lower solutions while there are any.

    Raises:
        SCFError: Nothing converged.
    """
    best = converge(method, start)
    tried = {_filling(best.orbitals)}
    for _ in range(_MAX_ROUNDS):
        trials = _neighbours(method, best, tried)
        lower = next((trial for trial in trials if _improves(trial, best)), None)
        if lower is None:
            break
        best = lower
    if not best.converged:
        raise SCFError(
            "Hartree-Fock did not converge, even with the second-order solver; "
            "check the geometry, its unit, the charge and the spin"
        )
    return best


def _improves(trial: Solution, best: Solution) -> bool:
    if not trial.converged or not best.converged:
        return trial.converged
    # D2h cannot see that N2's two pi orbitals are alike. A solution that treats them differently
    # may be lower, but it would split degenerate states in an active space.
    breaks_symmetry = (
        trial.orbitals.state_irrep == best.orbitals.state_irrep
        and best.orbitals.degeneracies >= max(1, 2 * trial.orbitals.degeneracies)
    )
    return trial.energy < best.energy - _LOWER_HARTREE and not breaks_symmetry


def _neighbours(method: Any, best: Solution, tried: set[bytes]) -> Iterator[Solution]:
    starts = _promising_swaps(method, best.orbitals)
    trials = 0
    for start in starts:
        if _filling(start) not in tried and trials < _TRIALS_A_ROUND:
            tried.add(_filling(start))
            trials += 1
            yield converge(method, start)
    # The Hessian costs as much as an SCF: spare large molecules that have a wide gap.
    if best.converged and (starts or len(best.orbitals.energies) <= _CHEAP_ORBITALS):
        turned = _downhill(method, best.orbitals)
        if turned is not None:
            yield converge(method, turned, downhill=True)


def _filling(orbitals: Orbitals) -> bytes:
    """Names the number of doubly and singly occupied orbitals in each irrep."""
    return np.sort((3 * orbitals.irreps + orbitals.occupations)[orbitals.occupations > 0]).tobytes()


def _promising_swaps(method: Any, orbitals: Orbitals) -> list[Orbitals]:
    alpha, beta = method.mol.nelec
    frontier = slice(max(0, beta - _FRONTIER_ORBITALS), alpha + _FRONTIER_ORBITALS)
    core = orbitals.coefficients[:, : frontier.start]
    _, *integrals = active_integrals(method, core, orbitals.coefficients[:, frontier])
    starts = []
    for rise, swapped in DiagonalIntegrals.from_integrals(*integrals).swaps(
        orbitals.occupations[frontier]
    ):
        if rise < _PROMISING_HARTREE:
            occupations = orbitals.occupations.copy()
            occupations[frontier] = swapped
            starts.append(replace(orbitals, occupations=occupations))
    return starts


def _downhill(method: Any, orbitals: Orbitals) -> Orbitals | None:
    """Orbitals turned along a negative mode of the Hessian, if it has one within the symmetry."""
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
    # A fixed start without symmetry finds every mode, and the same one on every run.
    scale = np.abs(diagonal) + 0.1
    guess = allowed * np.random.default_rng(0).normal(size=allowed.size) / scale**2
    curvature, mode = lib.davidson(
        lambda step: allowed * hessian(step),
        guess,
        lambda residual, *_: allowed * residual / scale,
        tol=1e-6,
        max_space=30,
        verbose=0,
    )
    if curvature > -1e-4:
        return None
    step = 0.5 * np.sign(mode @ guess) * mode
    rotation = expm(hf.unpack_uniq_var(step, occupations))
    return replace(orbitals, coefficients=orbitals.coefficients @ rotation)
