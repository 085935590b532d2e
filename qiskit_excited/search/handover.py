"""Let a probe show which state is wanted, and a simpler start finish it.

A probe spends its first gates on undoing its random mixture. They stay in its circuit and make
every later step harder, so that it can end with ten times the gates that the state needs. Once it
is close to one state, a new circuit therefore begins from the few starts that it then consists of.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.fermions.space import PlainStart
from qiskit_excited.search.deflation import Deflation, Descent, Iterate, Step, measured_steps
from qiskit_excited.search.driver import SAME_STATE_AS_PROBE, Target
from qiskit_excited.search.history import History, with_milestone
from qiskit_excited.search.starts import start_state, starts_in_probe
from qiskit_excited.search.task import Task

# Below this variance, as a share of the squared energy scale, a probe has chosen its state.
_SETTLED = 0.02
# If the new circuit goes elsewhere, the next try waits until the variance has fallen this much.
_RETRY_FALL = 10
# The new start mixes up to this many, each with at least this share of the largest one's weight.
_MAX_STARTS = 4
_MIN_SHARE = 0.1


def with_handover(
    task: Task,
    target: Target,
    deflation: Deflation,
    probe: Descent,
    descend: Callable[[State], Descent],
) -> Descent:
    """A probe's descent, which ``descend`` takes over if it reaches the same state sooner."""
    step, settled = next(probe), _SETTLED * target.space.energy_scale**2
    while True:
        current = yield step
        if len(step.state.point) and current.variance is not None and current.variance < settled:
            settled = current.variance / _RETRY_FALL
            fresh = descend(_leading_part(task, target, step.state))
            if caught_up := _catch_up(task, deflation, fresh, current):
                probe, settled = fresh, 0.0
                current = yield caught_up
        try:
            step = probe.send(current)
        except StopIteration as end:
            return cast(Step, end.value)


def _leading_part(task: Task, target: Target, state: State) -> State:
    """The starts with most weight in a state, in the proportions that they have there."""
    starts = starts_in_probe(target)
    kets = [start_state(target.space, start) for start in starts]
    weights = task.evaluator.overlaps(state, kets).values
    leading = np.argsort(-weights, kind="stable")[:_MAX_STARTS]
    leading = leading[weights[leading] >= _MIN_SHARE * weights.max()]
    if len(leading) == 1 or not weights.any():
        return kets[leading[0]]
    identity = PauliSum.identity(target.space.num_qubits)
    among = task.evaluator.transitions([state, *(kets[i] for i in leading)], [identity])
    amplitudes = among.values[0, 1:, 0] / among.values[0, 1, 0]
    amplitudes = amplitudes.real if state.program.is_real else amplitudes
    amplitudes = amplitudes / np.linalg.norm(amplitudes)
    mixture = Superposition.mixture(
        zip(amplitudes, (starts[i].state for i in leading), strict=True)
    )
    return start_state(target.space, PlainStart(0.0, mixture))


def _catch_up(task: Task, deflation: Deflation, descent: Descent, probe: Iterate) -> Step | None:
    """The step at which a descent has reached the probe's state and cost, with fewer gates."""
    history: History = ()
    for step, current, is_last in measured_steps(task, deflation, descent):
        history = with_milestone(history, step.state, current.energy)
        if is_last or len(step.state.point) >= len(probe.state.point):
            break
        if current.assessment.cost <= probe.assessment.cost:
            overlap = task.evaluator.overlaps(step.state, [probe.state]).values[0]
            return step._replace(history=history) if overlap > SAME_STATE_AS_PROBE else None
    return None
