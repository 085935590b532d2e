"""Which circuits give the energies of a result's states, and how."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.evaluation.density import Frame, MeasuredDensity
from qiskit_excited.evaluation.preparation import Subject
from qiskit_excited.evaluation.protocol import Applied, Evaluator, Ket
from qiskit_excited.evaluation.shallow import Amplitudes
from qiskit_excited.fermions.ci_vector import spin_strings
from qiskit_excited.search.task import Solution, Solutions, Task
from qiskit_excited.solvers.checks import is_in_hartree
from qiskit_excited.solvers.response.equations import GroundError, Variant, qeom_roots, qse_roots
from qiskit_excited.solvers.response.excitations import excitation_manifold
from qiskit_excited.solvers.response.ground_state import Ground
from qiskit_excited.solvers.response.roots import Equations, Response, Root, RootRecord, ranked

# With less weight on one determinant, qEOM divides by a metric so small that it amplifies noise.
_MIN_LEADING_WEIGHT = 0.8
_WEAK_METRIC = Code(
    "weak-metric",
    "the ground state's leading determinant has a weight of only {weight:.2f}, so qeom will need "
    "very many shots, and may give only noise even then; qse or adapt-vqd costs far less here",
)


class Solved(NamedTuple):
    """What circuits give: for some of the states, by their index, an energy and its check."""

    roots: dict[int, Root]
    response: Response | None = None


@dataclass(frozen=True)
class Part:
    """One circuit, and the indices of the solutions whose energies it gives.

    With ``equations`` it is the ground state of qEOM or QSE, on which their matrices are measured.
    Without, it is the one state itself, whose energy is ``<H>``.
    """

    task: Task
    solutions: Solutions
    indices: list[int]
    equations: Equations | None = None

    @property
    def ket(self) -> Ket:
        """What the circuit prepares."""
        return (
            self.equations.manifold.ground
            if self.equations
            else self.solutions[self.indices[0]].ket
        )

    @cached_property
    def state(self) -> Amplitudes:
        """The same, simulated."""
        return Amplitudes.simulated(self.ket)

    def subject(self, *, refits: bool) -> Subject:
        """What is to be prepared and measured. A state that has no circuit is always refitted."""
        own, weight = np.eye(len(self.solutions))[self.indices], abs(self.state.values[0]) ** 2
        if self.equations and self.equations.variant and weight < _MIN_LEADING_WEIGHT:
            report(_WEAK_METRIC(weight=float(weight)))
        allowed = set(self._electron_counts(self.state.significant))
        return Subject(
            self.state,
            None if self.equations else self.task.hamiltonian,
            lambda states: np.array([each in allowed for each in self._electron_counts(states)]),
            self._sensitivities,
            # Noise moves all these energies together, by far more than it moves their differences.
            own[1:] - own[0] if len(own) > 1 else own,
            self.ket if isinstance(self.ket, State) and not refits else None,
        )

    def solved(self, evaluator: Evaluator | MeasuredDensity) -> Solved:
        """Solve again, with the values that an evaluator or the measured density matrix gives."""
        task, ket = self.task.on_evaluator(cast(Evaluator, evaluator)), self.ket
        if self.equations is None:
            if isinstance(evaluator, MeasuredDensity) and isinstance(ket, Applied):
                ket = ket.state  # the density matrix is the ket's own, so no operator acts again
            return Solved({self.indices[0]: Root(task.energies([ket])[0], 0, lambda: self.ket)})
        roots, response = _roots_of(task, self.equations)
        by_rank = {(root.label, rank): root for root, rank in ranked(roots)}
        keys = {i: cast(RootRecord, self.solutions[i].record)[1:] for i in self.indices}
        return Solved({i: by_rank[key] for i, key in keys.items() if key in by_rank}, response)

    def _sensitivities(self, frame: Frame) -> np.ndarray:
        hamiltonian = self.task.hamiltonian
        identity = PauliSum.identity(hamiltonian.num_qubits)

        def variational(factor: PauliSum, energy: float) -> np.ndarray:
            """``<O^+ (H - E) O>``, the change of the energy of the normalised state ``O |0>``."""
            matrix, metric = (frame.sandwiches([factor], each) for each in (hamiltonian, None))
            return np.asarray((matrix - energy * metric).toarray()[0])

        values = frame.values_of(frame.tapering.vector(self.state))
        table = frame.tables(values[None], is_checked=False)[0]
        ground_energy = (frame.sandwiches([identity], hamiltonian) @ table)[0].real
        rows = np.zeros((len(self.solutions), len(table)), dtype=complex)
        for index in self.indices:
            ket, energy = self.solutions[index].ket, self.solutions[index].eigenvalue
            if self.equations is None or not isinstance(ket, Applied):
                rows[index] = variational(identity, ground_energy if self.equations else energy)
            elif self.equations.variant is None:
                rows[index] = variational(ket.operator, energy)
            else:
                maps = frame.commutators([ket.operator], hamiltonian)
                matrix, metric = (each[[0]].toarray()[0] for each in maps)
                change = (matrix - (energy - ground_energy) * metric) / (metric @ table).real
                rows[index] = variational(identity, ground_energy) + change
        return rows

    def _electron_counts(self, states: np.ndarray) -> list[tuple[int, int]]:
        """The up and down electrons of each basis state."""
        if (encoding := self.task.encoding) is None:
            return [(0, 0)] * len(states)
        occupied = np.array([encoding.occupied(bits) for bits in states.tolist()], dtype=np.uint64)
        up, down = map(np.bitwise_count, spin_strings(occupied, len(encoding.x) // 2))
        return list(zip(up.tolist(), down.tolist(), strict=True))


def parts_of(task: Task, solutions: Solutions) -> list[Part]:
    """One circuit for the roots of qEOM or QSE, and one for each other state."""
    roots = {
        index: each.record.equations
        for index, each in enumerate(solutions)
        if isinstance(each.record, RootRecord)
        and each.record.equations.variant != "self-consistent"
    }
    first = next(iter(roots.values()), None)
    shared = [index for index, own in roots.items() if first and _are_alike(own, first)]
    parts = [Part(task, solutions, [i]) for i in range(len(solutions)) if i not in shared]
    return [Part(task, solutions, shared, first), *parts] if shared else parts


def _are_alike(first: Equations, second: Equations) -> bool:
    """Whether two runs, such as those of a search block by block, solved the same equations."""
    if first is second:
        return True
    if first.variant != second.variant or first.manifold.blocks != second.manifold.blocks:
        return False
    one, other = (Amplitudes.simulated(each.manifold.ground) for each in (first, second))
    _, ours, theirs = np.intersect1d(one.states, other.states, return_indices=True)
    return bool(abs(np.vdot(one.values[ours], other.values[theirs])) > 1 - 1e-6)


def _roots_of(task: Task, equations: Equations) -> tuple[list[Root], Response]:
    manifold, variant, tol = equations
    if variant is None:
        return qse_roots(task, manifold, tol)
    return qeom_roots(task, manifold, cast(Variant, variant), tol, GroundError())


def as_roots(
    task: Task, solutions: Solutions, *, max_error: float = 4e-4, max_determinants: int = 400
) -> tuple[Task, Solutions] | None:
    """A molecule's states as roots of qEOM on the lowest of them, and the task on those qubits.

    One circuit then serves all states, and noise largely cancels in their gaps. None if no single
    determinant leads, or if qEOM does not give every state: each then needs a circuit of its own.

    Args:
        task: The task that found them.
        solutions: The states.
        max_error: In hartree: a root stands for a state if it is this close, a hundredth of an eV.
        max_determinants: Beyond those of six orbitals, a density matrix takes too many bases.
    """
    system, lowest = task.system, min(solutions, key=lambda each: each.eigenvalue).ket
    if system is None or not is_in_hartree(task) or not isinstance(lowest, State):
        return None
    state = Amplitudes.simulated(lowest)
    is_led = abs(state.values[0]) ** 2 >= _MIN_LEADING_WEIGHT
    if not is_led or len(solutions) == 1 or system.num_determinants > max_determinants:
        return None
    ground = Ground(lowest, [set_bits(system.encoding.occupied(int(state.states[0])))])
    highest = sum(min(count, system.num_orbitals - count) for count in system.particles)
    for rank in range(2, max(highest, 2) + 1):
        widened, manifold = excitation_manifold(task, ground, range(1, rank + 1))
        equations = Equations(manifold, "standard", tol=1e-6)
        found = tuple(_matched(solutions, equations, _roots_of(widened, equations)[0], max_error))
        if len(found) == len(solutions):
            return widened, found
    return None


def _matched(
    solutions: Solutions, equations: Equations, roots: Sequence[Root], max_error: float
) -> Iterator[Solution]:
    """For each solution the nearest root of its symmetry, until one has no such root."""
    free, ground_label = list(ranked(roots)), equations.manifold.ground_label
    for solution in solutions:
        errors = [
            abs(float(root.energy.values) - solution.eigenvalue)
            if solution.block is None or ground_label in (None, solution.block.label ^ root.label)
            else np.inf
            for root, _ in free
        ]
        if min(errors, default=np.inf) > max_error:
            return
        root, rank = free.pop(int(np.argmin(errors)))
        if root.diagnostic:
            return
        record = RootRecord(equations, root.label, rank)
        yield Solution(root.ket(), root.energy, record, method_error=min(errors))
