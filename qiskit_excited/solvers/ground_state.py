"""The ground state on which qEOM and QSE build."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit import QuantumCircuit

from ..core.bits import set_bits
from ..core.errors import InputError
from ..core.program import Program, State
from ..evaluation.protocol import Cost
from ..fermions.ansatz import compact_gates, uccsd_gates
from ..fermions.space import Block
from ..fermions.system import ElectronicSystem
from .adapt_vqd import Growth
from .attempt import block_deflation
from .checks import check_choice, check_numbers
from .optimizing import bounds_of, minimise
from .run import Run, Solution
from .search import search

_ADAPTIVE_TOLERANCE = 1e-10
_MAX_GATES = 3000


class Ground(NamedTuple):
    """A ground state, and the spin orbitals to excite from; None for the lowest of each spin."""

    state: State
    occupied: list[int] | None = None
    raw_result: Any = None
    doubt: str | None = None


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
    """Optimise an ansatz: ``"adaptive"``, ``"uccsd"``, ``"compact"``, or a circuit."""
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
    objective = run.evaluator.objective([(program, Cost.linear([(1.0, run.hamiltonian)]))])
    outcome = minimise(run, optimizer, objective, start, bounds)
    return Ground(State(program, outcome.x), occupied, outcome)


def _adaptive(run: Run, system: ElectronicSystem) -> Ground:
    """Grow from single determinants, since excitations need one to be counted from."""
    space = system.space(1, quietly=True)
    tolerance = run.tolerance if run.evaluator.sampled else _ADAPTIVE_TOLERANCE
    if max(block.num_basis_states for block in space.blocks) > 250:
        tolerance = max(tolerance, 1e-6)
    own = replace(run, solutions=[], tolerance=tolerance)

    def begin(block: Block, found: Sequence[Solution]) -> list[Growth]:
        starts = [] if found else [s for s in block.starts[:8] if len(s.state.bits) == 1]
        return [
            Growth(own, space, block, s, block_deflation(own, space, block, s, []), _MAX_GATES)
            for s in starts[: 1 if run.evaluator.sampled else 2]
        ]

    search(own, space, 1, begin)
    best = min(own.solutions, key=lambda solution: float(solution.energy.values))
    state = cast(State, best.ket)
    return Ground(state, _occupied(system, state.program), doubt=best.doubt)


def _occupied(system: ElectronicSystem, program: Program) -> list[int]:
    return set_bits(system.encoding.occupied(program.start.bits[0]))
