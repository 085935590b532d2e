"""Which circuits give the energies of a result's states, and how."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.planned.density import MeasuredDensity, amplitudes_of
from qiskit_excited.evaluation.planned.matrices import Frame
from qiskit_excited.evaluation.planned.preparation import Subject
from qiskit_excited.evaluation.planned.tapered import Amplitudes
from qiskit_excited.evaluation.protocol import Applied, Evaluator, Ket
from qiskit_excited.fermions.ci_vector import spin_strings
from qiskit_excited.search.strategy import ExactStrategy
from qiskit_excited.search.task import Solution, Solutions, Task
from qiskit_excited.solvers.response.ground_error import GroundError
from qiskit_excited.solvers.response.qeom import qeom_roots
from qiskit_excited.solvers.response.qse import qse_roots
from qiskit_excited.solvers.response.result import Response
from qiskit_excited.solvers.response.roots import Equations, Root, RootRecord, ranked

# The ground states of two runs are the same one if their overlap is this close to 1.
_SAME_STATE = 1e-6
# With less weight on one determinant, qEOM divides by a metric so small that it amplifies noise.
MIN_LEADING_WEIGHT = 0.8
_WEAK_METRIC = Code(
    "weak-metric",
    "the ground state is far from one determinant, so qeom will need very many shots, and may be "
    "drowned in noise even then; qse or adapt-vqd costs far less here",
)


class Energies(NamedTuple):
    """What one circuit gives: for some of the states, by their index, an energy and a doubt."""

    energies: dict[int, Estimates]
    doubts: dict[int, str | None]
    response: Response | None = None


@dataclass(frozen=True)
class OwnCircuit:
    """A state that is prepared itself, and whose energy is ``<H>``."""

    task: Task
    solutions: Solutions
    index: int

    @property
    def indices(self) -> list[int]:
        """As for `ResponseCircuit`."""
        return [self.index]

    def subject(self, *, refits: bool) -> Subject:
        """What is to be prepared and measured. A state that has no circuit is always refitted."""
        ket = self.solutions[self.index].ket
        state, given = amplitudes_of(ket), ket if isinstance(ket, State) and not refits else None
        own = np.eye(len(self.solutions))[[self.index]]
        identity = PauliSum.identity(self.task.hamiltonian.num_qubits)
        energy = self.solutions[self.index].eigenvalue

        def sensitivities(frame: Frame) -> np.ndarray:
            return own.T * _variational(frame, self.task.hamiltonian, identity, energy)

        check = _check(self.task, state)
        return Subject(state, self.task.hamiltonian, check, sensitivities, own, given)

    def energies(self, frame: Frame, values: np.ndarray) -> Energies:
        """From the strings' values."""
        # The density matrix is that of the ket itself, so no operator is to act on it again.
        density, plain = MeasuredDensity(frame, values), cast(Ket, None)
        energy = density.expectations([plain], [self.task.hamiltonian])[0, 0].real
        return Energies({self.index: energy}, {})

    def energies_by(self, evaluator: Evaluator) -> Energies:
        """As another evaluator has them."""
        task = replace(self.task, evaluator=evaluator)
        return Energies({self.index: task.energies([self.solutions[self.index].ket])[0]}, {})


@dataclass(frozen=True)
class ResponseCircuit:
    """The ground state of qEOM or QSE, on which all their matrices are measured.

    Attributes:
        indices: Those of the solutions that are roots of these equations.
    """

    task: Task
    solutions: Solutions
    indices: list[int]
    equations: Equations

    def subject(self, *, refits: bool) -> Subject:
        """What is to be prepared and measured."""
        state = amplitudes_of(self.equations.manifold.ground)
        own = np.eye(len(self.solutions))[self.indices]
        if self.equations.variant and abs(state.values[0]) ** 2 < MIN_LEADING_WEIGHT:
            report(_WEAK_METRIC())
        # Noise moves all these energies together, by far more than it moves their differences.
        judged = own[1:] - own[0] if len(own) > 1 else own
        given = None if refits else self.equations.manifold.ground
        return Subject(state, None, _check(self.task, state), self._sensitivities, judged, given)

    def energies(self, frame: Frame, values: np.ndarray) -> Energies:
        """Solve the equations again, with the matrices that the strings' values give."""
        return self.energies_by(cast(Evaluator, MeasuredDensity(frame, values)))

    def energies_by(self, evaluator: Evaluator) -> Energies:
        """As another evaluator has them."""
        task = replace(self.task, evaluator=evaluator, strategy=ExactStrategy())
        roots, response = roots_of(task, self.equations)
        by_rank = {(root.label, rank): root for root, rank in ranked(roots)}
        found = {index: by_rank.get(self.solutions[index].record[1:]) for index in self.indices}
        return Energies(
            {index: root.energy for index, root in found.items() if root},
            {index: root.doubt for index, root in found.items() if root},
            response,
        )

    def _sensitivities(self, frame: Frame) -> np.ndarray:
        hamiltonian, ground = self.task.hamiltonian, self.equations.manifold.ground
        identity = PauliSum.identity(hamiltonian.num_qubits)
        table = frame.tables(
            frame.values_of(frame.tapering.vector(amplitudes_of(ground)))[None], is_checked=False
        )[0]
        ground_energy = (frame.sandwiches([identity], hamiltonian) @ table)[0].real
        of_ground = _variational(frame, hamiltonian, identity, ground_energy)
        rows = np.zeros((len(self.solutions), len(table)), dtype=complex)
        for index in self.indices:
            ket, energy = self.solutions[index].ket, self.solutions[index].eigenvalue
            if not isinstance(ket, Applied):
                rows[index] = of_ground
            elif self.equations.variant is None:
                rows[index] = _variational(frame, hamiltonian, ket.operator, energy)
            else:
                maps = frame.commutators([ket.operator], hamiltonian)
                matrix, metric = (each[[0]].toarray()[0] for each in maps)
                change = matrix - (energy - ground_energy) * metric
                rows[index] = of_ground + change / (metric @ table).real
        return rows


Part = OwnCircuit | ResponseCircuit


def roots_of(task: Task, equations: Equations) -> tuple[list[Root], Response]:
    """Solve the equations of qEOM or QSE with the task's evaluator."""
    manifold, variant, tol = equations
    if variant is None:
        return qse_roots(task, manifold, tol)
    return qeom_roots(task, manifold, cast(Any, variant), tol, GroundError())


def parts_of(task: Task, solutions: Solutions) -> list[Part]:
    """One circuit for the roots of qEOM or QSE, and one for each other state."""
    records = {i: s.record for i, s in enumerate(solutions) if _is_on_the_ground_state(s)}
    shared: list[int] = []
    parts: list[Part] = []
    if records:
        equations = next(iter(records.values())).equations
        shared = [i for i, record in records.items() if _are_alike(record.equations, equations)]
        parts.append(ResponseCircuit(task, solutions, shared, equations))
    return parts + [
        OwnCircuit(task, solutions, i) for i in range(len(solutions)) if i not in shared
    ]


def _is_on_the_ground_state(solution: Solution[Any]) -> bool:
    record = solution.record
    return isinstance(record, RootRecord) and record.equations.variant != "self-consistent"


def _are_alike(first: Equations, second: Equations) -> bool:
    """Whether two runs, such as those of a search block by block, solved the same equations."""
    if first is second:
        return True
    one, other = (amplitudes_of(each.manifold.ground) for each in (first, second))
    _, ours, theirs = np.intersect1d(one.states, other.states, return_indices=True)
    is_same = abs(np.vdot(one.values[ours], other.values[theirs])) > 1 - _SAME_STATE
    return (
        is_same
        and first.variant == second.variant
        and first.manifold.blocks == second.manifold.blocks
    )


def _variational(
    frame: Frame, hamiltonian: PauliSum, factor: PauliSum, energy: float
) -> np.ndarray:
    """``<O^+ (H - E) O>``, the change of the energy of the normalised state ``O |0>``."""
    shifted = frame.sandwiches([factor], hamiltonian) - energy * frame.sandwiches([factor], None)
    return np.asarray(shifted.toarray()[0])


def _check(task: Task, state: Amplitudes) -> Callable[[np.ndarray], np.ndarray]:
    """Whether basis states have up and down electron counts that the state has."""
    encoding = task.encoding

    def counts(states: np.ndarray) -> Sequence[tuple[int, int]]:
        if encoding is None:
            return [(0, 0)] * len(states)
        occupied = np.array([encoding.occupied(bits) for bits in states.tolist()], dtype=np.uint64)
        up, down = map(np.bitwise_count, spin_strings(occupied, len(encoding.x) // 2))
        return list(zip(up.tolist(), down.tolist(), strict=True))

    allowed = set(counts(state.significant))
    return lambda states: np.array([each in allowed for each in counts(states)])
