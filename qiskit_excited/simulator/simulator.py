"""Compiles programs and operators once, and keeps what it has compiled."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.simulator import sweeps
from qiskit_excited.simulator.dense import FullEngine
from qiskit_excited.simulator.engines import Engine, RewrittenEngine, TableEngine
from qiskit_excited.simulator.gate_tables import REAL
from qiskit_excited.simulator.operators import SectorOperator
from qiskit_excited.simulator.sector import Sector

# These bound the memory of a long run; what is dropped is compiled again if needed.
_SECTORS_KEPT = 64
_OPERATORS_KEPT = 256


class Vector(NamedTuple):
    """Amplitudes on a sector."""

    sector: Sector
    amplitudes: np.ndarray

    def on(self, sector: Sector) -> np.ndarray:
        """The amplitudes on another sector; those that it lacks are left out."""
        if sector is self.sector:
            return self.amplitudes
        indices = sector.positions(self.sector.states)
        moved = np.zeros(len(sector), dtype=self.amplitudes.dtype)
        moved[indices[indices >= 0]] = self.amplitudes[indices >= 0]
        return moved


class Simulator:
    """The caches behind one `SectorEstimator`."""

    def __init__(self) -> None:
        self._sectors: list[Sector] = []
        self._full: dict[int, Sector] = {}
        self._last_union = Sector(np.empty(0, dtype=np.uint64))
        self._operators: dict[tuple[Sector, PauliSum], SectorOperator] = {}
        self._used: set[tuple[Sector, PauliSum]] = set()
        self._engines: WeakKeyDictionary[Program, Engine] = WeakKeyDictionary()
        self._vectors: WeakKeyDictionary[State, Vector] = WeakKeyDictionary()
        self._pools: dict[tuple[Sector, int], tuple[tuple[Rotation, ...], np.ndarray | None]] = {}

    def engine(self, program: Program) -> Engine:
        """The compiled program."""
        if program not in self._engines:
            self._engines[program] = self._compile(program)
        return self._engines[program]

    def vector(self, state: State) -> Vector:
        """The state's amplitudes."""
        if state not in self._vectors:
            if (vector := self._from_parent(state)) is None:
                engine = self.engine(state.program)
                vector = Vector(engine.sector, engine.run(state.angles))
            self._vectors[state] = vector
        return self._vectors[state]

    def operator(self, sector: Sector, operator: PauliSum) -> SectorOperator:
        """The compiled operator."""
        key = sector, operator
        compiled = self._operators.pop(key, None) or SectorOperator(sector, operator)
        self._operators[key] = compiled
        self._used.add(key)
        if len(self._operators) > _OPERATORS_KEPT:
            del self._operators[oldest := next(iter(self._operators))]
            self._used.discard(oldest)
        return compiled

    def release_unused(self) -> None:
        """Drop the compiled operators that have not been asked for since the last call."""
        self._operators = {key: each for key, each in self._operators.items() if key in self._used}
        self._used = set()

    def apply(self, operator: PauliSum, vector: Vector, *, keep: bool = True) -> Vector:
        """``O psi``, also outside the sector. ``keep`` caches the compiled operator."""
        sector, psi = vector
        compiled = self.operator(sector, operator) if keep else SectorOperator(sector, operator)
        outside, leak = compiled.leak
        if not len(outside):
            return Vector(sector, compiled(psi))
        states = np.concatenate((sector.states, outside))
        order = np.argsort(states)
        return Vector(Sector(states[order]), np.concatenate((compiled(psi), leak @ psi))[order])

    def stack(self, vectors: Sequence[Vector]) -> tuple[Sector, np.ndarray]:
        """A sector that holds all the vectors, and their amplitudes on it, one to a row."""
        sectors = list(dict.fromkeys(vector.sector for vector in vectors))
        union = sectors[0]
        if len(sectors) > 1:
            states = np.unique(np.concatenate([sector.states for sector in sectors]))
            if not np.array_equal(states, self._last_union.states):
                self._last_union = Sector(states)
            union = self._last_union
        return union, np.array([vector.on(union) for vector in vectors])

    def with_pool(self, vector: Vector, pool: Sequence[Rotation]) -> Vector:
        """The vector on a sector that no rotation of the pool leaves."""
        if self._pool_spans(vector.sector, pool) is not None:
            return vector
        for sector in self._sectors_containing(vector.sector.states):
            if self._pool_spans(sector, pool) is not None:
                return Vector(sector, vector.on(sector))
        if vector.sector in self._sectors:
            self._sectors.remove(vector.sector)  # its programs will share the larger sector
        sector = self._remember(Sector.reachable(vector.sector.states.tolist(), pool))
        return Vector(sector, vector.on(sector))

    def pool_gradients(
        self, vector: Vector, o_psi: np.ndarray, pool: Sequence[Rotation]
    ) -> np.ndarray:
        """For each rotation at angle 0: the derivative of ``<O>``, and ``<G^2>``."""
        spans = cast(np.ndarray, self._pool_spans(vector.sector, pool))
        psi, is_real = vector.amplitudes, _stays_real(vector.amplitudes, spans)
        psi, o_psi = (psi, o_psi.real.copy()) if is_real else (psi + 0j, o_psi + 0j)
        return sweeps.derivatives_at_zero(psi, o_psi, vector.sector.gates.arrays, spans)

    def pursuit(
        self, vector: Vector, pool: Sequence[Rotation]
    ) -> Callable[..., tuple[np.ndarray, np.ndarray, np.ndarray]] | None:
        """`matching_pursuit` on this state and pool; None unless all is real."""
        spans = cast(np.ndarray, self._pool_spans(vector.sector, pool))
        if not _stays_real(vector.amplitudes, spans):
            return None
        return partial(
            sweeps.matching_pursuit, vector.amplitudes, vector.sector.gates.arrays, spans
        )

    def _from_parent(self, state: State) -> Vector | None:
        """The state from its parent's amplitudes, if those are cached."""
        parent = state.parent and state.parent()
        if parent is None or parent not in self._vectors:
            return None
        (sector, psi), done = self._vectors[parent], len(parent.program.steps)
        spans = sector.gates.spans(cast(Sequence[Rotation], state.program.steps[done:]))
        if spans is None:
            return None
        psi = psi.astype(float if (is_real := _stays_real(psi, spans)) else complex)
        forward = sweeps.forward_real if is_real else sweeps.forward_complex
        forward(psi, sector.gates.arrays, spans, state.angles[done:])
        return Vector(sector, psi)

    def _pool_spans(self, sector: Sector, pool: Sequence[Rotation]) -> np.ndarray | None:
        # Hashing a large pool is slow, so it is found by its id and then checked by its content.
        key, gates = (sector, id(pool)), tuple(pool)
        cached = self._pools.get(key)
        if cached is None or (cached[0] is not gates and cached[0] != gates):
            cached = self._pools[key] = gates, sector.gates.spans(gates)
        return cached[1]

    def _compile(self, program: Program) -> Engine:
        distinct = set(program.steps)
        rotations = [step for step in distinct if isinstance(step, Rotation)]
        if len(rotations) < len(distinct) or _fills_the_space(program, rotations):
            width = program.num_qubits
            if width not in self._full:
                self._full[width] = Sector.full(width)
            kind = RewrittenEngine if RewrittenEngine.can_run(program) else FullEngine
            return kind(program, self._full[width])
        steps = cast(Sequence[Rotation], program.steps)
        for sector in self._sectors_containing(np.array(program.start.bits, dtype=np.uint64)):
            if (spans := sector.gates.spans(steps)) is not None:
                return TableEngine(program, sector, spans)
        sector = Sector.reachable(program.start.bits, dict.fromkeys(steps))
        if steps:
            self._remember(sector)
        return TableEngine(program, sector, cast(np.ndarray, sector.gates.spans(steps)))

    def _sectors_containing(self, states: np.ndarray) -> list[Sector]:
        return sorted((s for s in self._sectors if s.positions(states).min() >= 0), key=len)

    def _remember(self, sector: Sector) -> Sector:
        self._sectors.append(sector)
        if len(self._sectors) > _SECTORS_KEPT:
            self._sectors.remove(min(self._sectors[:-1], key=len))
        self._pools = {key: kept for key, kept in self._pools.items() if key[0] in self._sectors}
        return sector


def _stays_real(psi: np.ndarray, spans: np.ndarray) -> bool:
    return not np.iscomplexobj(psi) and bool((spans[:, 2] == REAL).all())


def _fills_the_space(program: Program, rotations: list[Rotation], max_rank: int = 14) -> bool:
    """Whether unconditional rotations could spread a large state over half the space or more.

    They move every state, so on over ``2^max_rank`` states their tables only cost memory.
    """
    if all(rotation.conditions for rotation in rotations if rotation.x):
        return False
    rank = len(program.support.basis)
    return rank > max_rank and rank > program.num_qubits - 2
