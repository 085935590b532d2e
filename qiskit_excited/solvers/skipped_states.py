"""Notice a state that a method has skipped, which no variance can show.

An ansatz, a set of excitations or a truncated projector may simply not reach some state. So the
energies are compared with upper bounds on the molecule's levels. The bounds only flag states, and
never replace or start one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.core.estimates import SIGNIFICANCE
from qiskit_excited.core.units import CHEMICAL_ACCURACY
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.task import Solutions, Task
from qiskit_excited.solvers.registry import METHODS

# Gives upper bounds on the lowest eigenvalues, ascending, or as many of them as are known.
Levels = Callable[[Task], np.ndarray]

# Up to this size the default method finds this many states in about a second or less.
_MAX_DETERMINANTS = 1300
_MAX_STATES = 10
# In hartree^2. The bounds are then good to well under a millihartree.
_LOOSE_TOLERANCE = 1e-5
# In hartree, or a bare operator's energy scale. A state may always lie this far above its level,
# and up to chemical accuracy if its own variance allows for that.
_SAME_LEVEL = 1e-4
_SKIPPED_STATE = Code(
    "skipped-state",
    "a lower state was skipped, or this one is inaccurate: a classical check finds this root at"
    " least {excess:.2g} lower",
    Severity.UNCONVERGED,
)


def no_levels(task: Task) -> np.ndarray:
    """For states that are not meant to be the lowest."""
    return np.zeros(0)


def searched_levels(task: Task) -> np.ndarray:
    """The best bounds to be had: those of `default_method_levels`, or else of `csf_levels`."""
    levels = default_method_levels(task)
    return csf_levels(task) if levels is None else levels


def default_method_levels(task: Task) -> np.ndarray | None:
    """The molecule's lowest levels by the default method, where that is quick and sends no job."""
    system, offset = task.system, _constant_added(task)
    if system is None or offset is None or system.num_determinants > _MAX_DETERMINANTS:
        return None
    if not task.is_simulated:
        return None
    k, multiplicity, irrep = task.selection
    if not task.warm.searches:  # the last solve's check still holds
        return np.full(min(k or _MAX_STATES, _MAX_STATES), np.inf)
    # The response methods reach the symmetries that tapering removes, so the bounds must too.
    whole = system if task.encoding is system.encoding else ElectronicSystem(system.problem)
    space = whole.space(1, multiplicity, irrep, quietly=True)
    count = min(k or _MAX_STATES, _MAX_STATES, space.dimension)
    solver = METHODS["adapt-vqd"].load()(k=count, tolerance=_LOOSE_TOLERANCE, seed=0)
    solver._system, solver._space = whole, space
    found = solver._solve(solver._prepare(whole.hamiltonian.to_qiskit()))
    if found.stopped:
        raise KeyboardInterrupt
    return np.asarray(found.eigenvalues[np.logical_and.accumulate(found.converged)]) + offset


def csf_levels(task: Task) -> np.ndarray:
    """The lowest CSF energy of each symmetry block. Blocks do not mix, so these are bounds."""
    system, offset = task.system, _constant_added(task)
    if system is None or offset is None or not system.integrals.is_restricted:
        return np.zeros(0)
    if not task.warm.searches:  # the starts still have the energies of an earlier solve
        return np.zeros(0)
    blocks = system.select(task.selection.multiplicity, task.selection.irrep)
    energies = np.sort([block.starts[0].energy for block in blocks])
    return energies + system.integrals.constant.real + offset


def with_ranks_checked(
    task: Task, solutions: Solutions, variances: np.ndarray, levels: np.ndarray
) -> Solutions:
    """Flag each of the sorted states that lies above the bound on its level, beyond its errors.

    An eigenvalue lies within the square root of a state's variance, which is infinite if unknown.
    """
    checked, unit = list(solutions), 1.0 if task.system else task.resolution
    accuracies = np.clip(np.sqrt(variances), _SAME_LEVEL * unit, CHEMICAL_ACCURACY * unit)
    for index, (solution, level) in enumerate(zip(solutions, levels, strict=False)):
        allowed = accuracies[index] + task.strategy.energy_bias(task.energy_scale)
        allowed += 2 * (solution.method_error or 0) + SIGNIFICANCE * float(solution.energy.stds)
        if (excess := solution.eigenvalue - level) > allowed and not solution.diagnostic:
            diagnostic = _SKIPPED_STATE(excess=float(excess))
            checked[index] = replace(solution, diagnostic=diagnostic)
    return tuple(checked)


def _constant_added(task: Task) -> float | None:
    """What the operator adds to the molecule's Hamiltonian; None if that is no mere constant."""
    if task.system is None:
        return None
    if task.encoding is not task.system.encoding:
        return 0.0  # it was made again from the integrals, without tapering
    return task.hamiltonian.offset_from(task.system.hamiltonian)
