"""The equations by which a device best measures states that another method has found."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qiskit_excited.circuits.program import State
from qiskit_excited.core.bits import set_bits
from qiskit_excited.evaluation.planned.density import amplitudes_of
from qiskit_excited.search.task import Solution, Solutions, Task
from qiskit_excited.solvers.measured.parts import MIN_LEADING_WEIGHT, roots_of
from qiskit_excited.solvers.noise_doubts import is_in_hartree
from qiskit_excited.solvers.response.excitations import excitation_manifold
from qiskit_excited.solvers.response.ground_state import Ground
from qiskit_excited.solvers.response.roots import Equations, Root, RootRecord, ranked

# In hartree: a root stands for a state if it is this close, which is a hundredth of an eV.
_MAX_METHOD_ERROR = 4e-4
# Those of six orbitals. Beyond that, a whole density matrix takes too many bases.
_MAX_DETERMINANTS = 400
_METRIC_TOLERANCE = 1e-6


def as_roots(task: Task, solutions: Solutions) -> tuple[Task, Solutions] | None:
    """A molecule's states as roots of qEOM on the lowest of them, and the task on those qubits.

    One circuit then serves all states, and noise largely cancels in their gaps. None if no single
    determinant leads, or if qEOM does not give every state: each then needs a circuit of its own.
    """
    system, lowest = task.system, min(solutions, key=lambda each: each.eigenvalue)
    if system is None or not is_in_hartree(task) or not isinstance(lowest.ket, State):
        return None
    state = amplitudes_of(lowest.ket)
    is_led = abs(state.values[0]) ** 2 >= MIN_LEADING_WEIGHT
    if not is_led or len(solutions) == 1 or system.num_determinants > _MAX_DETERMINANTS:
        return None
    ground = Ground(lowest.ket, [set_bits(system.encoding.occupied(int(state.states[0])))])
    up, down = system.particles
    highest = min(up, system.num_orbitals - up) + min(down, system.num_orbitals - down)
    for rank in range(2, max(highest, 2) + 1):
        ranks = range(1, rank + 1)
        widened, manifold = excitation_manifold(task, ground, ranks, system.mapper, None, None)
        equations = Equations(manifold, "standard", _METRIC_TOLERANCE)
        found = tuple(_matched(solutions, equations, roots_of(widened, equations)[0]))
        if len(found) == len(solutions):
            return widened, found
    return None


def _matched(
    solutions: Solutions, equations: Equations, roots: Sequence[Root]
) -> Iterator[Solution[RootRecord]]:
    """For each solution the nearest root of its symmetry, until one has no such root."""
    free, ground_label = list(ranked(roots)), equations.manifold.ground_label

    def distance(solution: Solution[Any], root: Root) -> float:
        block = solution.block
        is_alike = block is None or ground_label in (None, block.label ^ root.label)
        return abs(float(root.energy.values) - solution.eigenvalue) if is_alike else np.inf

    for solution in solutions:
        errors = [distance(solution, root) for root, _ in free]
        if min(errors, default=np.inf) > _MAX_METHOD_ERROR:
            return
        root, rank = free.pop(int(np.argmin(errors)))
        if root.doubt:
            return
        record = RootRecord(equations, root.label, rank)
        yield Solution(root.ket(), root.energy, record, method_error=min(errors))
