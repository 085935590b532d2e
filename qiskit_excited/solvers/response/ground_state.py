"""The ground state on which qEOM and QSE build."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, cast, get_args

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit_algorithms import AlgorithmError
from qiskit_nature.second_q.algorithms import GroundStateSolver
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.problems import EigenstateResult

from qiskit_excited.circuits.checks import check_numbers
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.checks import check_choice, warn_unused
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import ExcitedStatesError, InputError
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.fermions.ansatz import compact_gates, uccsd_gates
from qiskit_excited.fermions.space import Block, Candidate
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.restarts import Bounds
from qiskit_excited.search.ansatz import SMALL_ANGLE, bounds_of
from qiskit_excited.search.driver import Attempt, Target, search
from qiskit_excited.search.holding import held, with_electrons_counted, with_penalty
from qiskit_excited.search.optimizers import OptimizerLike, check_optimizer
from qiskit_excited.search.pool import pool_tolerance
from qiskit_excited.search.starts import resumed_start
from qiskit_excited.search.task import Selection, Solution, Solutions, Task
from qiskit_excited.solvers.adapt_vqd import MAX_GATES, adaptive_attempt
from qiskit_excited.solvers.response.result import Snapshot

GroundStateSource: TypeAlias = GroundStateSolver | QuantumCircuit | tuple[QuantumCircuit, ArrayLike]
GroundAnsatzName = Literal["adaptive", "uccsd", "compact"]

# Gaps feel an error in the state to first order, where its energy feels it to second. So the last
# optimisation goes on until its gain, as a share of the energy scale, is nearly rounding.
_MIN_GAIN = 1e-14
# The reference is one of the two lowest determinants among a block's eight lowest starts. Higher
# ones would make a poor reference for the excitations.
_NUM_REFERENCES = 2
_STARTS_CONSIDERED = 8
# In hartree. A block without a determinant, such as a triplet's with M = 0, may hold the ground
# state if its lowest CSF is less than this above the lowest determinant of all.
_CSF_WINDOW = 0.1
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
    raw_result: Any = None
    diagnostic: Diagnostic | None = None
    solution: Solution[Any] | None = None
    num_electrons: float | None = None


def check_ground_settings(
    source: Any, ansatz: Any, optimizer: Any, mapper: Any, callback: Any
) -> None:
    """Check the arguments of qEOM and QSE that say where the ground state comes from."""
    if not (source is None or isinstance(source, QuantumCircuit | tuple) or _has_solver(source)):
        raise InputError(
            "ground_state_solver must be a GroundStateSolver, a circuit or None, "
            f"not {type(source).__name__}"
        )
    if not isinstance(ansatz, QuantumCircuit):
        check_choice("ansatz", ansatz, get_args(GroundAnsatzName))
    if not isinstance(mapper, QubitMapper | None):
        raise InputError(f"mapper must be a QubitMapper, not {mapper!r}")
    check_optimizer(optimizer)
    if source is not None:
        is_ansatz_set = not isinstance(ansatz, str) or ansatz != "adaptive"
        reason = "when ground_state_solver gives the ground state"
        warn_unused(
            reason,
            ansatz=is_ansatz_set,
            optimizer=optimizer is not None,
            callback=callback is not None,
        )
    if _has_solver(source) and mapper is not None:
        is_other = type(mapper) is not type(source.qubit_mapper)
        warn_unused("when ground_state_solver brings its own", mapper=is_other)


def ground_state(
    task: Task,
    source: GroundStateSource | None,
    ansatz: GroundAnsatzName | QuantumCircuit,
    optimizer: OptimizerLike | None,
) -> Generator[Snapshot, None, Ground]:
    """Take the ground state from ``source``, or else optimise ``ansatz``, and return it.

    A state that was optimised here is yielded too, so that it survives an interruption.
    """
    # The multiplicity and irrep asked for pick among the roots, and do not bind the ground state.
    system, unbound = task.system, replace(task, selection=Selection(k=1))
    if source is not None:
        with _own_errors_unwrapped():
            return _from_source(unbound, source)
    if system is None:
        raise InputError("ground_state_solver=None needs from_problem or solve(problem)")
    if isinstance(ansatz, QuantumCircuit):
        program = _from_circuit(task, ansatz, np.zeros(ansatz.num_parameters)).state.program
        start = _resumed(task, program, task.rng.normal(0, SMALL_ANGLE, program.num_parameters))
        ground = _optimized(held(unbound, [program]), start, optimizer, bounds_of(ansatz))
    elif ansatz == "adaptive":
        return (yield from _adaptive(task, system, optimizer))
    else:
        gates = uccsd_gates(system) if ansatz == "uccsd" else compact_gates(system)
        program = Program.of_rotations(system.encoding.num_qubits, system.reference.state, gates)
        ground = _optimized(task, _resumed(task, program, np.zeros(len(gates))), optimizer, None)
        ground = ground._replace(determinants=_determinants(system, program))
    solution = Solution(ground.state, task.energies([ground.state])[0], None)
    task.keep((solution,))
    yield Snapshot(task, (solution,))
    return _counted(unbound, ground._replace(solution=solution))


def _adaptive(
    task: Task, system: ElectronicSystem, optimizer: OptimizerLike | None
) -> Generator[Snapshot, None, Ground]:
    """Grow from single determinants where a block has them, since they suit qEOM best."""
    space = system.space(k=1, quietly=True).for_operator(task.hamiltonian)
    tight = pool_tolerance(space, space.num_qubits, space.energy_scale)
    tolerance = task.strategy.select(exact=tight, sampled=task.tolerance)
    growing = replace(task, tolerance=tolerance, is_rough=False)
    num_references = min(_NUM_REFERENCES, task.strategy.num_starts)
    offered = (start for block in space.blocks for start in _determinants_of(block))
    ceiling = min((start.energy for start in offered), default=np.inf) + _CSF_WINDOW

    def csfs_of(block: Block) -> list[Candidate]:
        is_wanted = task.selection.multiplicity in (None, block.multiplicity)
        if _determinants_of(block) or not (is_wanted or np.isinf(ceiling)):
            return []
        return [start for start in block.starts[:num_references] if start.energy < ceiling]

    def begin(references: Callable[[Block], list[Candidate]], target: Target) -> list[Attempt]:
        starts = [] if target.found else references(target.block)[:num_references]
        resumed = resumed_start(task, target) if starts else None
        starts = [*([resumed] if resumed else []), *(starts if task.warm.searches else [])]
        return [adaptive_attempt(growing, target, start, MAX_GATES) for start in starts]

    def rank(solution: Solution[Any]) -> float:
        is_csf = len(solution.state.program.start.bits) > 1
        margin = task.degeneracy_tolerance + SIGNIFICANCE * float(solution.energy.stds)
        return solution.eigenvalue + is_csf * margin

    # In one search, a high-spin state that converges at once would cut short the slow descent from
    # a determinant, whose state may end lower.
    found: Solutions = ()
    for references in (_determinants_of, csfs_of):
        for solutions in search(growing, space, 1, partial(begin, references)):
            task.keep(solutions)
            found = (lowest := min((*found, *solutions), key=rank),)
            yield Snapshot(task, found)
    state = lowest.state
    if task.strategy.refines(len(state.point)) or optimizer is not None:
        state = _optimized(task, state, optimizer, None).state
    determinants, electrons = _determinants(system, state.program), float(sum(system.particles))
    return Ground(state, determinants, None, lowest.diagnostic, lowest, electrons)


def _resumed(task: Task, program: Program, first_point: np.ndarray) -> State:
    """A fixed ansatz at the angles of the last solve, if there was one."""
    point = task.warm.point(0, len(first_point))
    return State(program, first_point if point is None else point)


def _determinants_of(block: Block) -> list[Candidate]:
    return [start for start in block.starts[:_STARTS_CONSIDERED] if len(start.state.bits) == 1]


def _optimized(
    task: Task, start: State, optimizer: OptimizerLike | None, bounds: Bounds | None
) -> Ground:
    objective = task.evaluator.objective([(start.program, Cost.linear([(1.0, task.hamiltonian)]))])
    result = task.minimize(objective, start.point, optimizer, bounds, min_gain=_MIN_GAIN)
    return Ground(State(start.program, result.x), raw_result=result)


@contextmanager
def _own_errors_unwrapped() -> Iterator[None]:
    """qiskit-algorithms hides whatever a primitive raises, such as a device's spent budget."""
    try:
        yield
    except AlgorithmError as error:
        cause = error.__cause__
        while isinstance(cause, AlgorithmError):
            cause = cause.__cause__
        if isinstance(cause, ExcitedStatesError):
            raise cause from cause.__cause__
        raise


def _from_source(task: Task, source: Any) -> Ground:
    if not _has_solver(source):
        circuit, *point = source if isinstance(source, tuple) else (source,)
        return _counted(task, _from_circuit(task, circuit, *point))
    if task.encoding and not task.encoding.is_that_of(source.qubit_mapper):
        raise InputError("mapper must be the same as that of ground_state_solver")

    def taken_from(found: EigenstateResult) -> Ground:
        ground = _from_circuit(task, *cast(Any, found.groundstate))._replace(
            raw_result=found.raw_result
        )
        return _counted(task, ground)

    def minimum_of(hamiltonian: PauliSum) -> EigenstateResult:
        raw = source.solver.compute_minimum_eigenvalue(hamiltonian.to_qiskit())
        return EigenstateResult.from_result(raw)

    problem = task.problem
    ground = taken_from(minimum_of(task.hamiltonian) if problem is None else source.solve(problem))
    is_filtered = getattr(source.solver, "filter_criterion", None) is not None
    if ground.diagnostic and task.counts and not is_filtered:  # it has found another charge or spin
        return taken_from(minimum_of(with_penalty(task, [task.counts.mismatch]).hamiltonian))
    return ground


def _has_solver(source: Any) -> bool:
    return hasattr(source, "qubit_mapper") and not isinstance(source, QuantumCircuit)


def _counted(task: Task, ground: Ground) -> Ground:
    """The ground state with its number of electrons, and a diagnostic if that is not the problem's."""
    unmeasured = Solution(ground.state, Estimates(np.zeros(1)), None)
    (counted,) = with_electrons_counted(task, (unmeasured,))
    diagnostic = counted.diagnostic and _WRONG_GROUND_STATE(reason=counted.diagnostic.text)
    return ground._replace(num_electrons=counted.num_electrons, diagnostic=diagnostic)


def _from_circuit(task: Task, circuit: QuantumCircuit, point: Any = None) -> Ground:
    """The state of a circuit, transpiled or not."""
    point = check_numbers("the ground state's parameters", [] if point is None else point)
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
    return Ground(State(program, point))


def _determinants(system: ElectronicSystem, program: Program) -> list[list[int]]:
    return [set_bits(system.encoding.occupied(bits)) for bits in program.start.bits]
