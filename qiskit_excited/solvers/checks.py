"""From a method's main loop to what it reports: survive a stop, measure afresh, and check.

Beside the variance, the checks look for what no variance can show: a repeated state, a skipped one,
and one that a device's noise has left without meaning. They only flag, and never replace a state.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity, collected, report
from qiskit_excited.core.errors import STOPS, ExcitedStatesError, stop_reason
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates, error_text
from qiskit_excited.core.progress import report_search
from qiskit_excited.core.units import CHEMICAL_ACCURACY, SAME_LEVEL, SMALL_SPACE
from qiskit_excited.evaluation.protocol import Applied, Ket
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.optimization import optimization_error
from qiskit_excited.search.symmetry import with_blocks_checked, with_electrons_counted
from qiskit_excited.search.task import SAMPLED_SPREAD, Solution, Solutions, Task
from qiskit_excited.solvers.registry import DEFAULT_METHOD, METHODS
from qiskit_excited.solvers.result import SolverOutput
from qiskit_excited.solvers.states import KetStates, StateSummary

T = TypeVar("T")
Variances = Callable[[Sequence[Ket]], Estimates | None]
# Gives upper bounds on the lowest eigenvalues, ascending, or as many of them as are known.
Levels = Callable[[Task], np.ndarray]

# In hartree. A bias is a cautious estimate, so this one stands for a real error of some 0.5 eV,
# which is enough to put states in another order.
MAX_GAP_ERROR = 0.03
# Shot noise is at least shown by its error bar, so with it the error may be this many times that.
WITH_SHOT_NOISE = 2

_flag = partial(Code, severity=Severity.UNCONVERGED)
_HIGH_VARIANCE = _flag(
    "high-variance",
    "it is no eigenstate: its energy variance, {variance:.2g}, exceeds {limit:.2g}{remedy}",
)
_NOT_NORMALISED = _flag("not-normalised", "its squared norm is {norm:.7g}, so its energy is wrong")
_REPEATED = _flag("repeated-state", "it repeats a state below it, or is a mixture of such states")
_INDEX_SHIFTED = _flag("index-shifted", "root {root} is spurious, so higher indices may be shifted")
_SKIPPED = _flag(
    "skipped-state",
    "a lower state was skipped, or this one is inaccurate: a classical check finds this root at "
    "least {excess:.2g} lower",
)
_TOO_FEW = _flag(
    "too-few-states", "the method gave only {found} of {k} states, and a lower one may be missing"
)
_HIGH_NOISE = _flag(
    "high-noise", "the estimated error of its {quantity}, {error}, exceeds {limit}{others}"
)


def searched_levels(task: Task) -> np.ndarray:
    """The best bounds to be had: those of `default_method_levels`, or else of `csf_levels`."""
    levels = default_method_levels(task)
    return csf_levels(task) if levels is None else levels


def default_method_levels(task: Task, *, max_states: int = 10) -> np.ndarray | None:
    """The molecule's lowest levels by the default method, where that is quick and sends no job."""
    system, offset = task.system, _constant_added(task)
    if system is None or offset is None or not task.is_simulated:
        return None
    if system.num_determinants > SMALL_SPACE:
        return None
    k, multiplicity, irrep = task.selection
    count = min(k or max_states, max_states)
    if not task.warm.searches:  # the last solve's check still holds
        return np.full(count, np.inf)
    with collected():  # the run itself has made any remark on the system
        # qEOM and QSE reach the symmetries that tapering removes, so the bounds must too.
        if task.encoding is not system.encoding:
            system = ElectronicSystem(system.active_space)
        count = min(count, sum(block.dimension for block in system.select(multiplicity, irrep)))
        solver = METHODS[DEFAULT_METHOD].load()
        found = solver.find_states(  # to well under a millihartree
            system, k=count, multiplicity=multiplicity, irrep=irrep, tolerance=1e-5, seed=0
        )
    if found.stopped:
        raise KeyboardInterrupt
    return np.asarray(found.eigenvalues[np.logical_and.accumulate(found.converged)]) + offset


def csf_levels(task: Task) -> np.ndarray:
    """The lowest CSF energy of each symmetry block. Blocks do not mix, so these are bounds."""
    system, offset = task.system, _constant_added(task)
    # Without a search, the starts still have the energies of an earlier solve.
    if (
        system is None
        or offset is None
        or not (system.integrals.is_restricted and task.warm.searches)
    ):
        return np.zeros(0)
    blocks = system.select(task.selection.multiplicity, task.selection.irrep)
    energies = np.sort([block.starts[0].energy for block in blocks])
    return energies + system.integrals.constant.real + offset


def _constant_added(task: Task) -> float | None:
    """What the operator adds to the molecule's Hamiltonian; None if that is no mere constant."""
    if task.system is None:
        return None
    if task.encoding is not task.system.encoding:
        return 0.0  # it was made again from the integrals, without tapering
    return task.hamiltonian.offset_from(task.system.hamiltonian)


def collect_states(
    task: Task,
    progress: Iterable[Solutions],
    k: int,
    *,
    variances: Variances | None = None,
    variance_limit: float | None = None,
    levels: Levels = searched_levels,
) -> SolverOutput:
    """Run a method's main loop, which yields a tuple of all its states each time it has more.

    The k lowest of its last yield are measured afresh, since the lowest value that an optimiser
    saw is biased by noise. The other arguments are those of `checked_output`.
    """

    def remeasure(solutions: Solutions, variances: Estimates | None) -> Solutions:
        fresh = task.energies([solution.ket for solution in solutions], final=True)
        energies = [fresh[i] for i in range(len(solutions))]
        # Where the variances were too dear to measure, so are the gradients.
        if task.is_sampled and variances is not None:
            pairs = zip(energies, solutions, strict=True)
            energies = [e.widened(optimization_error(task, each), task.rng) for e, each in pairs]
        # A count that the method has set would pass for a check of electrons, spin and irrep.
        solutions = tuple(
            replace(solution, energy=energy, num_electrons=None)
            for solution, energy in zip(solutions, energies, strict=True)
        )
        solutions = with_blocks_checked(task, with_electrons_counted(task, solutions))
        return _with_repeats_flagged(task, solutions)

    solutions, stopped = until_stopped(_followed(task, progress, k))
    task.keep(solutions)
    lowest = _lowest(solutions, k, task.degeneracy_tolerance)
    output = checked_output(task, lowest, stopped, remeasure, variances, variance_limit, levels)
    if len(lowest) == k or output.stopped:
        return output
    return replace(output, diagnostics=(_TOO_FEW(found=len(lowest), k=k),))


def until_stopped(progress: Iterator[T]) -> tuple[T, str | None]:
    """The last item, and the reason if Ctrl-C or a shot budget came before the end.

    A stop before the first item is raised again, since there is nothing to report.
    """
    latest = next(progress)
    try:
        for item in progress:
            latest = item
    except STOPS as stop:
        return latest, stop_reason(stop)
    return latest, None


def checked_output(
    task: Task,
    solutions: Solutions,
    stopped: str | None,
    remeasure: Callable[[Solutions, Estimates | None], Solutions],
    variances: Variances | None = None,
    variance_limit: float | None = None,
    levels: Levels = searched_levels,
) -> SolverOutput:
    """Make the last measurements, sort the states, and flag each that fails a check.

    Args:
        task: The call of the solver.
        solutions: The states to report.
        stopped: Why the method ended early, or None. After that, no job is sent.
        remeasure: Gives the solutions their final energies and electrons, knowing the variances.
        variances: Measures the variances. If it gives None, they are simulated, and not reported.
        variance_limit: The variance above which a state is flagged; by default the tolerance.
        levels: Gives upper bounds on the lowest eigenvalues, which show a skipped state.
    """
    measured, judged, bounds = None, None, np.zeros(0)
    kets = [solution.ket for solution in solutions]
    if not (stopped and task.is_sampled):
        try:
            judged = measured = variances(kets) if variances else task.variances(kets, final=True)
            if measured is None and (simulated := task.simulated(kets)):
                judged = simulated.variances(kets)
            solutions = remeasure(solutions, measured)
            bounds = bounds if stopped else levels(task)  # a stop has its own diagnostic
        except STOPS as stop:
            stopped = stop_reason(stop)
    order = np.argsort([solution.eigenvalue for solution in solutions], kind="stable")
    solutions = tuple(solutions[i] for i in order)
    energies = Estimates(np.stack([solution.energy.rows for solution in solutions], axis=-1))
    noisy = noise_diagnostics(task, energies)
    spurious = next((i for i, each in enumerate(solutions) if each.is_spurious), len(order))

    def summary(rank: int, solution: Solution) -> StateSummary:
        block, system, electrons = solution.block, task.system, solution.num_electrons
        variance = None if judged is None else judged[order[rank]]
        diagnostic = (
            solution.diagnostic
            or _high_variance(task, variance, variance_limit or task.tolerance)
            or (_skipped(task, solution, variance, bounds[rank]) if rank < len(bounds) else None)
            or (_INDEX_SHIFTED(root=spurious) if rank > spurious else None)
            or noisy[rank]
        )
        if electrons is None and block and system:
            electrons = float(sum(system.particles))
        return StateSummary(
            block.multiplicity if block else None,
            system.irrep(block.label) if block and system else None,
            None if measured is None else max(float(measured.values[order[rank]]), 0.0),
            diagnostic,
            checked=judged is not None and solution.can_be_checked,
            num_electrons=electrons,
            method_error=solution.method_error,
            has_bias=task.estimates_bias and not stopped,
            circuit=solution.circuit,
            history=solution.history,
        )

    summaries = [summary(*ranked) for ranked in enumerate(solutions)]
    can_measure = not (stopped and task.is_sampled)
    states = KetStates(task, [kets[i] for i in order], energies, summaries, can_measure)
    evaluations = task.progress.num_evaluations
    return SolverOutput(states, stopped, evaluations, solutions, k=task.selection.k)


def noise_diagnostics(
    task: Task, energies: Estimates, circuit_errors: np.ndarray | None = None
) -> list[Diagnostic | None]:
    """For each of the sorted states, a diagnostic if its estimated error is too large.

    An excited state is judged by its excitation energy. The lowest is judged by its total energy,
    which may be ten times as far off while the excitation energies are still sound.
    """
    rows = energies.rows
    judged = Estimates(np.hstack((rows[:, :1], rows[:, 1:] - rows[:, :1])))
    if (biases := judged.biases) is None and circuit_errors is None:
        return [None] * rows.shape[1]
    limits = np.full(rows.shape[1], MAX_GAP_ERROR * energy_unit(task))
    limits[0] *= 10 if len(limits) > 1 else 1
    systematic = np.zeros(len(limits)) if biases is None else biases
    if circuit_errors is not None:
        own = np.append(circuit_errors[0], circuit_errors[1:] - circuit_errors[0])
        systematic = systematic + np.abs(np.nan_to_num(own, nan=np.inf))
    errors = systematic + 2 * judged.stds
    limits = np.where(systematic > limits, limits, WITH_SHOT_NOISE * limits)
    text = partial(error_text, is_in_hartree=is_in_hartree(task))
    noisy = partial(_HIGH_NOISE, others="")
    names = ["energy", *["excitation energy"] * (len(limits) - 1)]
    return [
        noisy(quantity=name, error=text(error), limit=text(limit)) if error > limit else None
        for name, error, limit in zip(names, errors, limits, strict=True)
    ]


def energy_unit(task: Task) -> float:
    """A hartree for a molecule, and else a typical gap of the operator."""
    return 1.0 if task.system else task.energy_scale


def is_in_hartree(task: Task) -> bool:
    """Whether the task is a molecule's. A lattice model's electrons come as a system too."""
    return task.system is not None and task.system.active_space.is_molecular


def report_diagnostics(diagnostics: Sequence[Diagnostic]) -> None:
    """Report a result's diagnostics, with one warning for all the states that are too noisy."""
    noisy = [each for each in diagnostics if each.code == _HIGH_NOISE.name]
    others = ", ".join(str(each.state) for each in noisy[1:])
    for each in diagnostics:
        if others and each is noisy[0]:
            also = f"; likewise state{'s' * (len(noisy) > 2)} {others}"
            report(replace(each, values={**each.values, "others": also}))
        elif each not in noisy[1:]:
            report(each)


def _followed(task: Task, progress: Iterable[Solutions], k: int) -> Iterator[Solutions]:
    """Each yield that holds a state. What a method yields by mistake is refused, with the cause."""
    rule, has_states = "a method must yield a tuple of all its Solutions so far", False
    if not isinstance(progress, Iterable):
        raise ExcitedStatesError(f"{rule}, but its main loop is no generator")
    for solutions in progress:
        if not isinstance(solutions, tuple | list):
            raise ExcitedStatesError(f"{rule}, not one {type(solutions).__name__}")
        for each in solutions:
            if not isinstance(each, Solution):
                raise ExcitedStatesError(f"{rule}, not a tuple of {type(each).__name__}")
            if not isinstance(each.ket, Ket):
                kind = type(each.ket).__name__
                raise ExcitedStatesError(f"a ket must be a State or an Applied, not {kind}")
            if not isinstance(each.energy, Estimates) or each.energy.values.ndim:
                raise ExcitedStatesError(
                    "an energy must be the Estimates of one value, as task.energies([ket])[0] is"
                )
        if solutions:
            has_states, task.progress.step = True, len(solutions) + 1
            report_search(len(solutions), k)
            yield tuple(solutions)
    if not has_states:
        raise ExcitedStatesError(f"{rule}, but it yielded no state")


def _lowest(solutions: Solutions, k: int, degeneracy_tolerance: float) -> Solutions:
    """The k lowest. Where k cuts a level, symmetry labels decide, so every run cuts it alike."""
    ordered = sorted(solutions, key=lambda solution: solution.eigenvalue)
    if len(ordered) <= k:
        return tuple(ordered)
    cut = ordered[k - 1].eigenvalue
    level = [s for s in ordered if abs(s.eigenvalue - cut) <= degeneracy_tolerance]
    level.sort(key=lambda solution: solution.block.label if solution.block else 0)
    return (*(s for s in ordered if s.eigenvalue < cut - degeneracy_tolerance), *level)[:k]


def _high_variance(task: Task, variance: Estimates | None, limit: float) -> Diagnostic | None:
    if variance is None or not variance.values > limit + SIGNIFICANCE * variance.stds:
        return None
    remedy = f"; try {'more shots, ' * task.is_sampled}a deeper ansatz or another optimiser"
    return _HIGH_VARIANCE(
        variance=float(variance.values), limit=float(limit), remedy=remedy if task.ansatz else ""
    )


def _skipped(
    task: Task, solution: Solution, variance: Estimates | None, level: float
) -> Diagnostic | None:
    """Flags a state that lies above the bound on its level, beyond its errors.

    An eigenvalue lies within the square root of its variance, which counts up to chemical accuracy.
    """
    unit = 1.0 if task.system else task.resolution
    spread = np.inf if variance is None else np.sqrt(variance.values.clip(0))
    allowed = np.clip(spread, SAME_LEVEL * unit, CHEMICAL_ACCURACY * unit)
    allowed += task.is_sampled * SAMPLED_SPREAD * task.energy_scale
    allowed += 2 * (solution.method_error or 0) + SIGNIFICANCE * float(solution.energy.stds)
    excess = float(solution.eigenvalue - level)
    return _SKIPPED(excess=excess) if excess > allowed else None


def _with_repeats_flagged(
    task: Task, solutions: Solutions, *, max_weight: float = 0.9
) -> Solutions:
    """Flag each ket that is not normalised, or that has more than ``max_weight`` on lower ones.

    Less is let pass, since the states of one level need not be orthogonal.
    """
    overlaps = _overlap_matrix(task, [solution.ket for solution in solutions])
    checked = list(solutions)
    distinct: list[int] = []
    for index in sorted(range(len(solutions)), key=lambda i: solutions[i].eigenvalue):
        norm, along = float(overlaps[index, index].real), overlaps[:, index][distinct]
        among = overlaps[np.ix_(distinct, distinct)]
        if abs(norm - 1) > 1e-6:  # an energy is off by the same share, so only rounding may pass
            diagnostic = _NOT_NORMALISED(norm=norm)
        elif along.any() and np.vdot(along, np.linalg.solve(among, along)).real > max_weight:
            diagnostic = _REPEATED()
        else:
            distinct.append(index)
            continue
        checked[index] = solutions[index].spurious(solutions[index].diagnostic or diagnostic)
    return tuple(checked)


def _overlap_matrix(task: Task, kets: Sequence[Ket]) -> np.ndarray:
    """``<i|j>``. Where that would take a job, only a ket that is made just as another one shows."""
    if not task.is_simulated:
        return np.array([[_are_alike(bra, ket) for ket in kets] for bra in kets], dtype=float)
    states = [ket for ket in kets if isinstance(ket, State)]
    # Squared overlaps settle the usual case, with no copy of all the vectors on one basis.
    if len(states) == len(kets) and all(
        task.evaluator.overlaps(state, states[:index]).values.max(initial=0) < 1e-4
        for index, state in enumerate(states)
    ):
        return np.eye(len(kets))
    identity = PauliSum.identity(task.hamiltonian.num_qubits)
    return task.evaluator.transitions(kets, [identity]).values[0]


def _are_alike(first: Ket, second: Ket) -> bool:
    """Whether two kets are the same gates at the same angles, under the same operator if any."""
    if isinstance(first, Applied) and isinstance(second, Applied):
        return _are_alike(first.state, second.state) and not len(first.operator - second.operator)
    if isinstance(first, Applied) or isinstance(second, Applied):
        return False
    one, other = first.program, second.program
    return first is second or (
        np.array_equal(first.angles, second.angles)
        and dict(one.start.items()) == dict(other.start.items())
        and one.steps == other.steps
    )
