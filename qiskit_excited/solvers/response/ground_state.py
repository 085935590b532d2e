"""The ground state on which qEOM and QSE build."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit_nature.second_q.algorithms import GroundStateSolver
from qiskit_nature.second_q.problems import EigenstateResult

from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.checks import check_choice, check_numbers
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.program import Program, State
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.fermions.ansatz import compact_gates, uccsd_gates
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.restarts import Bounds
from qiskit_excited.search.ansatz import SMALL_ANGLE, bounds_of
from qiskit_excited.search.driver import Attempt, Target, search
from qiskit_excited.search.optimizers import OptimizerLike
from qiskit_excited.search.pool import pool_tolerance
from qiskit_excited.search.task import Solution, Task
from qiskit_excited.solvers.adapt_vqd import MAX_GATES, adaptive_attempt
from qiskit_excited.solvers.response.result import Snapshot

GroundStateSource: TypeAlias = GroundStateSolver | QuantumCircuit | tuple[QuantumCircuit, ArrayLike]
GroundAnsatzName = Literal["adaptive", "uccsd", "compact"]

# Gaps feel an error in the state to first order, where its energy feels it to second. So the last
# optimisation goes on until its gain, as a share of the energy scale, is rounding.
_MIN_GAIN = 1e-15
# The reference is one of the two lowest determinants among a block's eight lowest starts. Higher
# ones would make a poor reference for the excitations.
_NUM_REFERENCES = 2
_STARTS_CONSIDERED = 8


class Ground(NamedTuple):
    """A ground state.

    Attributes:
        occupied: The spin orbitals to excite from; None for the lowest of each spin.
        raw_result: What the optimiser or the user's solver returned.
        doubt: Why the state is not to be trusted.
        solution: The state with its energy, if this run has paid for finding it.
    """

    state: State
    occupied: list[int] | None = None
    raw_result: Any = None
    doubt: str | None = None
    solution: Solution[Any] | None = None


def ground_state(
    task: Task,
    source: GroundStateSource | None,
    ansatz: GroundAnsatzName | QuantumCircuit,
    optimizer: OptimizerLike | None,
) -> Generator[Snapshot, None, Ground]:
    """Take the ground state from ``source``, or else optimise ``ansatz``, and return it.

    A state that was optimised here is yielded too, so that it survives an interruption.
    """
    system = task.system
    if source is not None:
        return _from_source(task, source)
    if system is None:
        raise InputError("ground_state_solver=None needs from_problem or solve(problem)")
    bounds = occupied = None
    if isinstance(ansatz, QuantumCircuit):
        program = _from_circuit(task, ansatz, np.zeros(ansatz.num_parameters)).state.program
        start, bounds = task.rng.normal(0, SMALL_ANGLE, program.num_parameters), bounds_of(ansatz)
    elif check_choice("ansatz", ansatz, get_args(GroundAnsatzName)) == "adaptive":
        return (yield from _adaptive(task, system))
    else:
        gates = uccsd_gates(system) if ansatz == "uccsd" else compact_gates(system)
        program = Program.of_rotations(system.encoding.num_qubits, system.reference.state, gates)
        start, occupied = np.zeros(len(gates)), _occupied(system, program)
    ground = _optimized(task, State(program, start), optimizer, bounds)
    solution = Solution(ground.state, task.energies([ground.state])[0], None)
    yield Snapshot(task, (solution,))
    return ground._replace(occupied=occupied, solution=solution)


def _adaptive(task: Task, system: ElectronicSystem) -> Generator[Snapshot, None, Ground]:
    """Grow from single determinants, since excitations need one to be counted from."""
    space = system.space(k=1, quietly=True).for_operator(task.hamiltonian)
    tight = pool_tolerance(space, task.hamiltonian)
    growing = replace(task, tolerance=task.strategy.select(exact=tight, sampled=task.tolerance))
    num_references = min(_NUM_REFERENCES, task.strategy.num_starts)

    def begin(target: Target) -> list[Attempt]:
        starts = () if target.found else target.block.starts[:_STARTS_CONSIDERED]
        references = [start for start in starts if len(start.state.bits) == 1][:num_references]
        return [adaptive_attempt(growing, target, start, MAX_GATES) for start in references]

    for solutions in search(growing, space, 1, begin):
        lowest = min(solutions, key=lambda solution: solution.eigenvalue)
        yield Snapshot(task, (lowest,))
    state = lowest.state
    if task.strategy.refines(len(state.point)):
        state = _optimized(task, state, None, None).state
    return Ground(state, _occupied(system, state.program), doubt=lowest.doubt, solution=lowest)


def _optimized(
    task: Task, start: State, optimizer: OptimizerLike | None, bounds: Bounds | None
) -> Ground:
    objective = task.evaluator.objective([(start.program, Cost.linear([(1.0, task.hamiltonian)]))])
    result = task.minimize(objective, start.point, optimizer, bounds, min_gain=_MIN_GAIN)
    return Ground(State(start.program, result.x), raw_result=result)


def _from_source(task: Task, source: Any) -> Ground:
    if isinstance(source, QuantumCircuit | tuple):
        return _from_circuit(task, *(source if isinstance(source, tuple) else (source,)))
    if not hasattr(source, "qubit_mapper"):
        raise InputError(
            "ground_state_solver must be a GroundStateSolver, a circuit or None, "
            f"not {type(source).__name__}"
        )
    if task.problem is not None:
        found = source.solve(task.problem)
    else:
        raw = source.solver.compute_minimum_eigenvalue(task.hamiltonian.to_qiskit())
        found = EigenstateResult.from_result(raw)
    return _from_circuit(task, *found.groundstate)._replace(raw_result=found.raw_result)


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


def _occupied(system: ElectronicSystem, program: Program) -> list[int]:
    return set_bits(system.encoding.occupied(program.start.bits[0]))
