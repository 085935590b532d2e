"""The search for the lowest SCF solution that has the molecule's symmetry.

Stretched and degenerate molecules have several solutions, and a plain SCF stops at whichever is
nearest. Two steps can lead to a lower one: another occupation of the irreps, and an orbital
rotation along an internal instability.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_excited.core.errors import SCFError
from qiskit_excited.molecules.orbitals.canonical import Orbitals
from qiskit_excited.molecules.orbitals.determinants import DiagonalIntegrals, active_integrals
from qiskit_excited.molecules.orbitals.scf import Solution, converge, tagged

# Occupations are swapped among this many orbitals on each side of the gap: a whole d shell.
_FRONTIER_ORBITALS = 5
# A determinant this much higher before its orbitals relax may still end as a lower solution.
_PROMISING_HARTREE = 0.25
# Each trial is a whole SCF, so these two bound the cost of the search.
_TRIALS_PER_ROUND = 4
_MAX_ROUNDS = 12
# Well above the SCF's convergence error, so that finding the same solution again is no gain.
_LOWER_HARTREE = 1e-7
# Up to this many orbitals, the stability analysis is cheap enough to do every time.
_CHEAP_ORBITALS = 40
# Added to the Hessian's diagonal, which can be near zero, so that the preconditioner is finite.
_PRECONDITIONER_SHIFT = 0.1
# The Davidson solver needs only the sign of the lowest eigenvalue and a rough eigenvector.
_DAVIDSON_TOLERANCE = 1e-6
_DAVIDSON_SPACE = 30
# Clearly negative at that tolerance, so that a zero mode does not count as an instability.
_UNSTABLE_CURVATURE = -1e-4
# In radians: a long step, since the SCF can return to the saddle point after a short one.
_INSTABILITY_STEP = 0.5


def lowest_solution(method: Any, start: Orbitals) -> Solution:
    """Converge from ``start``, then move to lower solutions while there are any.

    Raises:
        SCFError: Nothing converged.
    """
    best = converge(method, start)
    tried = {_occupation_key(best.orbitals)}
    for _ in range(_MAX_ROUNDS):
        trials = _trial_solutions(method, best, tried)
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
    # D2h cannot see that N2's two pi orbitals are equivalent. A solution that treats them
    # differently may be lower, but it would split degenerate states in an active space.
    breaks_symmetry = (
        trial.orbitals.state_irrep == best.orbitals.state_irrep
        and best.orbitals.degeneracies >= max(1, 2 * trial.orbitals.degeneracies)
    )
    return trial.energy < best.energy - _LOWER_HARTREE and not breaks_symmetry


def _trial_solutions(method: Any, best: Solution, tried: set[bytes]) -> Iterator[Solution]:
    starts = _promising_swaps(method, best.orbitals)
    trials = 0
    for start in starts:
        if _occupation_key(start) not in tried and trials < _TRIALS_PER_ROUND:
            tried.add(_occupation_key(start))
            trials += 1
            yield converge(method, start)
    # The stability analysis costs as much as an SCF, so large molecules with a wide gap skip it.
    if best.converged and (starts or len(best.orbitals.energies) <= _CHEAP_ORBITALS):
        rotated = _follow_instability(method, best.orbitals)
        if rotated is not None:
            yield converge(method, rotated, downhill=True)


def _occupation_key(orbitals: Orbitals) -> bytes:
    """A key for the number of doubly and singly occupied orbitals in each irrep."""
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


def _follow_instability(method: Any, orbitals: Orbitals) -> Orbitals | None:
    """Orbitals rotated along a symmetric negative mode of the Hessian; None if there is none."""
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
    # A seeded random guess overlaps with every mode, and finds the same one on every run.
    scale = np.abs(diagonal) + _PRECONDITIONER_SHIFT
    guess = allowed * np.random.default_rng(0).normal(size=allowed.size) / scale**2
    curvature, mode = lib.davidson(
        lambda step: allowed * hessian(step),
        guess,
        lambda residual, *_: allowed * residual / scale,
        tol=_DAVIDSON_TOLERANCE,
        max_space=_DAVIDSON_SPACE,
        verbose=0,
    )
    if curvature > _UNSTABLE_CURVATURE:
        return None
    step = _INSTABILITY_STEP * np.sign(mode @ guess) * mode
    rotation = expm(hf.unpack_uniq_var(step, occupations))
    return replace(orbitals, coefficients=orbitals.coefficients @ rotation)
