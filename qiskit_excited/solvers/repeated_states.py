"""Notice a state that a method reports twice, which neither a variance nor a bound can show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.evaluation.protocol import Applied, Ket
from qiskit_excited.search.task import Solutions, Task

# A state with more of its weight than this on the lower ones is no further state. Less is let
# pass, since the states of one level need not be orthogonal.
_REPEATED = 0.9
# Squared overlaps below this are too small to add up to that.
_ORTHOGONAL = 1e-4
# An energy is off by the same share of itself as its ket's squared norm, so only rounding may pass.
_MAX_NORM_ERROR = 1e-6
_NOT_NORMALISED = Code(
    "not-normalised", "its squared norm is {norm:.7g}, so its energy is wrong", Severity.UNCONVERGED
)
_REPEATED_STATE = Code(
    "repeated-state",
    "it repeats a state below it, or is a mixture of such states",
    Severity.UNCONVERGED,
)


def with_repeats_flagged(task: Task, solutions: Solutions) -> Solutions:
    """Flag each state that the lower ones already span, and each ket that is not normalised.

    Where overlaps would take a job, only a ket that is made just as another one is shows.
    """
    kets = [solution.ket for solution in solutions]
    if task.is_simulated:
        overlaps = _overlap_matrix(task, kets)
    else:
        overlaps = np.array([[_are_alike(bra, ket) for ket in kets] for bra in kets], dtype=float)
    checked = list(solutions)
    distinct: list[int] = []
    for index in sorted(range(len(kets)), key=lambda i: solutions[i].eigenvalue):
        norm, along = overlaps[index, index].real, overlaps[:, index][distinct]
        if abs(norm - 1) > _MAX_NORM_ERROR:
            diagnostic = _NOT_NORMALISED(norm=float(norm))
        elif _weight_in_span(overlaps[np.ix_(distinct, distinct)], along) > _REPEATED:
            diagnostic = _REPEATED_STATE()
        else:
            distinct.append(index)
            continue
        solution = solutions[index]
        checked[index] = replace(
            solution, diagnostic=solution.diagnostic or diagnostic, is_spurious=True
        )
    return tuple(checked)


def _overlap_matrix(task: Task, kets: Sequence[Ket]) -> np.ndarray:
    states = [ket for ket in kets if isinstance(ket, State)]
    # Squared overlaps settle the usual case, with no copy of all the vectors on one basis.
    if len(states) == len(kets) and all(
        task.evaluator.overlaps(state, states[:index]).values.max(initial=0) < _ORTHOGONAL
        for index, state in enumerate(states)
    ):
        return np.eye(len(kets))
    identity = PauliSum.identity(task.hamiltonian.num_qubits)
    return task.evaluator.transitions(kets, [identity]).values[0]


def _weight_in_span(among: np.ndarray, along: np.ndarray) -> float:
    """``s^+ S^-1 s``, from the overlaps ``S`` among some states and ``s`` of another with them."""
    return float(np.vdot(along, np.linalg.solve(among, along)).real) if along.any() else 0.0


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
