"""The ground state on which qEOM and QSE build."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit_nature.second_q.problems import EigenstateResult

from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.checks import check_choice, check_numbers
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.program import Program, State
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.fermions.ansatz import compact_gates, uccsd_gates
from qiskit_excited.fermions.space import Block
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.adapt_vqd import MAX_GATES, Growth
from qiskit_excited.solvers.attempt import block_deflation
from qiskit_excited.solvers.optimizing import bounds_of, minimise
from qiskit_excited.solvers.pool_solver import growth_tolerance
from qiskit_excited.solvers.run import Run, Solution
from qiskit_excited.solvers.search import search
from qiskit_excited.solvers.subspace import measured


class Ground(NamedTuple):
    """A ground state, and the spin orbitals to excite from; None for the lowest of each spin."""

    state: State
    occupied: list[int] | None = None
    raw_result: Any = None
    doubt: str | None = None


def outside_ground(run: Run, source: Any, problem: Any) -> Ground:
    """From a circuit, a circuit with its values, or a ``GroundStateSolver``."""
    if isinstance(source, QuantumCircuit | tuple):
        return given_ground(run, *(source if isinstance(source, tuple) else (source,)))
    if not hasattr(source, "qubit_mapper"):
        raise InputError(
            "ground_state_solver must be a GroundStateSolver, a circuit or None, "
            f"not {type(source).__name__}"
        )
    if problem is not None:
        found = source.solve(problem)
    else:
        raw = source.solver.compute_minimum_eigenvalue(run.hamiltonian.to_qiskit())
        found = EigenstateResult.from_result(raw)
    return given_ground(run, *found.groundstate)._replace(raw_result=found.raw_result)


def given_ground(run: Run, circuit: QuantumCircuit, point: Any = None) -> Ground:
    """The state of a circuit, transpiled or not."""
    point = check_numbers("the ground state's parameters", [] if point is None else point)
    if len(point) != circuit.num_parameters:
        raise InputError(
            f"the ground state's circuit has {circuit.num_parameters} parameters, but {len(point)} "
            "values came with it; bind them, or pass (circuit, values)"
        )
    program = run.evaluator.program(circuit)
    if program.num_logical != run.hamiltonian.num_qubits:
        raise InputError(
            f"the ground state's circuit has {program.num_logical} qubits, but the mapper gives "
            f"{run.hamiltonian.num_qubits}"
        )
    return Ground(State(program, point))


def own_ground(run: Run, system: ElectronicSystem, ansatz: Any, optimizer: Any) -> Ground:
    """Optimise an ansatz: ``"adaptive"``, ``"uccsd"``, ``"compact"``, or a circuit.

    The state goes into ``run.solutions`` too, to have something to show should the run be stopped.
    """
    bounds = occupied = None
    if isinstance(ansatz, QuantumCircuit):
        program = given_ground(run, ansatz, np.zeros(ansatz.num_parameters)).state.program
        start, bounds = run.rng.normal(0, 0.05, program.num_parameters), bounds_of(ansatz)
    elif check_choice("ansatz", ansatz, ("adaptive", "uccsd", "compact")) == "adaptive":
        return _adaptive(run, system)
    else:
        gates = uccsd_gates(system) if ansatz == "uccsd" else compact_gates(system)
        program = Program.of_rotations(system.encoding.num_qubits, system.reference.state, gates)
        start, occupied = np.zeros(len(gates)), _occupied(system, program)
    ground = _optimised(run, program, optimizer, start, bounds)
    run.solutions = measured(run, [ground.state])
    return ground._replace(occupied=occupied)


def _optimised(
    run: Run, program: Program, optimizer: Any, start: np.ndarray, bounds: Any
) -> Ground:
    objective = run.evaluator.objective([(program, Cost.linear([(1.0, run.hamiltonian)]))])
    outcome = minimise(run, optimizer, objective, start, bounds, least_gain=1e-15)
    return Ground(State(program, outcome.x), raw_result=outcome)


def _adaptive(run: Run, system: ElectronicSystem) -> Ground:
    """Grow from single determinants, since excitations need one to be counted from."""
    space = system.space(1, quietly=True).for_operator(run.hamiltonian)
    tolerance = run.tolerance if run.evaluator.sampled else growth_tolerance(space)
    own = replace(run, solutions=[], tolerance=tolerance)

    def begin(block: Block, found: Sequence[Solution]) -> list[Growth]:
        starts = [] if found else [s for s in block.starts[:8] if len(s.state.bits) == 1]
        return [
            Growth(own, space, block, s, block_deflation(own, space, block, s, []), MAX_GATES)
            for s in starts[: 1 if run.evaluator.sampled else 2]
        ]

    try:
        search(own, space, 1, begin)
    finally:
        run.solutions = sorted(own.solutions, key=lambda s: float(s.energy.values))[:1]
    best = run.solutions.pop()
    state = cast(State, best.ket)
    # Gaps feel an error in the state to first order, so finish what is quick to finish.
    if not run.evaluator.sampled and len(state.point) <= 100:
        state = _optimised(run, state.program, None, state.point, None).state
    run.solutions = [best]
    return Ground(state, _occupied(system, state.program), doubt=best.doubt)


def _occupied(system: ElectronicSystem, program: Program) -> list[int]:
    return set_bits(system.encoding.occupied(program.start.bits[0]))
