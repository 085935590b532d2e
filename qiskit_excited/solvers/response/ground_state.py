"""The ground state on which qEOM and QSE build."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit_algorithms import AlgorithmError

from qiskit_excited.circuits.checks import check_numbers
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import ExcitedStatesError, InputError
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.fermions.ansatz import compact_gates, uccsd_gates
from qiskit_excited.fermions.nature import encoding_of
from qiskit_excited.fermions.space import Block, Candidate
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.restarts import Bounds
from qiskit_excited.search.ansatz import SMALL_ANGLE, bounds_of
from qiskit_excited.search.driver import Attempt, Target, search
from qiskit_excited.search.optimizers import OptimizerLike
from qiskit_excited.search.spaces import pool_tolerance
from qiskit_excited.search.starts import resumed_start
from qiskit_excited.search.symmetry import (
    with_electrons_counted,
    with_penalty,
    with_symmetry_penalty,
)
from qiskit_excited.search.task import Selection, Solution, Solutions, Task
from qiskit_excited.solvers.adapt_vqd import adaptive_attempt

if TYPE_CHECKING:
    from qiskit_nature.second_q.algorithms import GroundStateSolver
    from qiskit_nature.second_q.problems import BaseProblem, EigenstateResult

GroundStateSource: TypeAlias = (
    "GroundStateSolver | QuantumCircuit | tuple[QuantumCircuit, ArrayLike]"
)
GroundAnsatzName = Literal["adaptive", "uccsd", "compact"]

_WRONG_GROUND_STATE = Code(
    "wrong-ground-state", "the ground state is not the problem's, as {reason}", Severity.UNCONVERGED
)


class Ground(NamedTuple):
    """A ground state.

    Attributes:
        determinants: For each determinant of the reference, the spin orbitals to excite from.
            Without any, they are the lowest of each spin.
        raw_result: What the optimiser or the user's solver returned.
        diagnostic: Why the state is not to be trusted.
        solution: The state with its energy, if this run has paid for finding it.
    """

    state: State
    determinants: Sequence[list[int]] = ()
    raw_result: object = None
    diagnostic: Diagnostic | None = None
    solution: Solution | None = None
    num_electrons: float | None = None


def is_solver(source: object) -> bool:
    """Whether this is a ground-state solver. A UCC circuit has a mapper too."""
    return hasattr(source, "qubit_mapper") and not isinstance(source, QuantumCircuit)


def given_ground_state(
    task: Task, source: GroundStateSource, problem: BaseProblem | None = None
) -> Ground:
    """The state of a user's circuit or solver. ``problem`` is for one that is not electronic."""
    task = _unselected(task)
    if isinstance(source, QuantumCircuit | tuple):
        arguments = source if isinstance(source, tuple) else (source,)
        return _counted(task, Ground(_state_of(task, *arguments)))
    from qiskit_nature.second_q.problems import EigenstateResult

    if task.encoding and task.encoding != encoding_of(source.qubit_mapper, len(task.encoding.x)):
        raise InputError("mapper must be the same as that of ground_state_solver")

    def taken_from(found: EigenstateResult) -> Ground:
        state = _state_of(task, *cast(tuple[QuantumCircuit, ArrayLike], found.groundstate))
        return _counted(task, Ground(state, raw_result=found.raw_result))

    def minimum_of(hamiltonian: PauliSum) -> EigenstateResult:
        raw = source.solver.compute_minimum_eigenvalue(hamiltonian.to_qiskit())
        return EigenstateResult.from_result(raw)

    if task.has_problem and task.system:
        problem = task.system.problem
    try:
        ground = taken_from(source.solve(problem) if problem else minimum_of(task.hamiltonian))
        is_filtered = getattr(source.solver, "filter_criterion", None) is not None
        if ground.diagnostic and task.counts and not is_filtered:  # another charge or spin
            ground = taken_from(minimum_of(with_penalty(task, [task.counts.mismatch]).hamiltonian))
    except AlgorithmError as error:  # it hides whatever a primitive raises, such as a spent budget
        cause = error.__cause__
        while isinstance(cause, AlgorithmError):
            cause = cause.__cause__
        if isinstance(cause, ExcitedStatesError):
            raise cause from cause.__cause__
        raise
    return ground


def optimized_ground_state(
    task: Task, ansatz: GroundAnsatzName | QuantumCircuit, optimizer: OptimizerLike | None
) -> Iterator[Ground]:
    """Yield the lowest state so far, with its energy. The last one is the ground state."""
    if (system := task.system) is None:
        raise InputError("ground_state_solver=None needs from_problem or solve(problem)")
    if isinstance(ansatz, QuantumCircuit):
        program = _state_of(task, ansatz, np.zeros(ansatz.num_parameters)).program
        first = task.rng.normal(0, SMALL_ANGLE, program.num_parameters)
        penalised, bounds = with_symmetry_penalty(_unselected(task), [program]), bounds_of(ansatz)
    elif ansatz == "adaptive":
        yield from _adaptive(task, system, optimizer)
        return
    else:
        gates = uccsd_gates(system) if ansatz == "uccsd" else compact_gates(system)
        program = Program.of_rotations(system.encoding.num_qubits, system.reference.state, gates)
        first, penalised, bounds = np.zeros(len(gates)), task, None
    resumed = task.warm.point(0, len(first))
    start = State(program, first if resumed is None else resumed)
    state, raw_result = _optimized(penalised, start, optimizer, bounds)
    determinants = () if isinstance(ansatz, QuantumCircuit) else _determinants(system, program)
    solution = Solution(state, task.energies([state])[0])
    task.keep((solution,))
    yield (ground := Ground(state, determinants, raw_result, solution=solution))
    yield _counted(_unselected(task), ground)


def _adaptive(
    task: Task,
    system: ElectronicSystem,
    optimizer: OptimizerLike | None,
    *,
    csf_window: float = 0.1,
    max_refined_angles: int = 100,
) -> Iterator[Ground]:
    """Grow from single determinants where a block has them, since they suit qEOM best.

    A block without one, such as a triplet's with M = 0, may hold the ground state if its lowest CSF
    is less than ``csf_window`` hartree above the lowest determinant of all. Optimising once more,
    to full precision, is quick up to ``max_refined_angles``.
    """
    space = system.space(k=1, quietly=True).for_operator(task.hamiltonian)
    tight = pool_tolerance(space, space.num_qubits, space.energy_scale)
    growing = replace(task, tolerance=task.tolerance if task.is_sampled else tight, is_rough=False)
    count = 1 if task.is_sampled else 2

    def determinants_of(block: Block) -> list[Candidate]:  # higher ones make a poor reference
        return [start for start in block.starts[:8] if len(start.state.bits) == 1]

    offered = (start for block in space.blocks for start in determinants_of(block))
    ceiling = min((start.energy for start in offered), default=np.inf) + csf_window

    def csfs_of(block: Block) -> list[Candidate]:
        is_wanted = task.selection.multiplicity in (None, block.multiplicity)
        if determinants_of(block) or not (is_wanted or np.isinf(ceiling)):
            return []
        return [start for start in block.starts[:count] if start.energy < ceiling]

    def begin(references: Callable[[Block], list[Candidate]], target: Target) -> list[Attempt]:
        starts = [] if target.found else references(target.block)[:count]
        resumed = resumed_start(task, target) if starts else None
        starts = [*([resumed] if resumed else []), *(starts if task.warm.searches else [])]
        return [adaptive_attempt(growing, target, start) for start in starts]

    def rank(solution: Solution) -> float:
        is_csf = len(solution.state.program.start.bits) > 1
        margin = task.degeneracy_tolerance + SIGNIFICANCE * float(solution.energy.stds)
        return solution.eigenvalue + is_csf * margin

    # In one search, a high-spin state that converges at once would cut short the slow descent from
    # a determinant, whose state may end lower.
    found: Solutions = ()
    for references in (determinants_of, csfs_of):
        for solutions in search(growing, space, 1, partial(begin, references)):
            task.keep(solutions)
            found = (lowest := min((*found, *solutions), key=rank),)
            yield Ground(lowest.state, solution=lowest)
    state = lowest.state
    if optimizer is not None or (not task.is_sampled and len(state.point) <= max_refined_angles):
        state = _optimized(task, state, optimizer, None)[0]
    determinants, electrons = _determinants(system, state.program), float(sum(system.particles))
    yield Ground(state, determinants, None, lowest.diagnostic, lowest, electrons)


def _unselected(task: Task) -> Task:
    """The multiplicity and irrep asked for pick among the roots, and do not bind this state."""
    return replace(task, selection=Selection(k=1))


def _optimized(
    task: Task, start: State, optimizer: OptimizerLike | None, bounds: Bounds | None
) -> tuple[State, object]:
    """Gaps feel an error in the state to first order, so this goes on nearly to rounding."""
    objective = task.evaluator.objective([(start.program, Cost.linear([(1.0, task.hamiltonian)]))])
    result = task.minimize(objective, start.point, optimizer, bounds, min_gain=1e-14)
    return State(start.program, result.x), result


def _counted(task: Task, ground: Ground) -> Ground:
    """The ground state with its number of electrons, flagged if that is not the problem's."""
    (counted,) = with_electrons_counted(task, (Solution(ground.state, Estimates(np.zeros(1))),))
    diagnostic = counted.diagnostic and _WRONG_GROUND_STATE(reason=counted.diagnostic.text)
    return ground._replace(num_electrons=counted.num_electrons, diagnostic=diagnostic)


def _state_of(task: Task, circuit: QuantumCircuit, values: ArrayLike | None = None) -> State:
    """The state of a circuit, transpiled or not."""
    point = check_numbers("the ground state's parameters", [] if values is None else values)
    if len(point) != circuit.num_parameters:
        raise InputError(
            f"the ground state's circuit has {circuit.num_parameters} parameters, but {len(point)} "
            "values came with it; bind them, or pass (circuit, values)"
        )
    program = task.evaluator.program(circuit)
    if program.num_logical != task.hamiltonian.num_qubits:
        raise InputError(
            f"the ground state's circuit has {program.num_logical} qubits, but the mapper gives "
            f"{task.hamiltonian.num_qubits}"
        )
    return State(program, point)


def _determinants(system: ElectronicSystem, program: Program) -> list[list[int]]:
    return [set_bits(system.encoding.occupied(bits)) for bits in program.start.bits]
