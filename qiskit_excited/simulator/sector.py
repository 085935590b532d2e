"""A set of basis states, with each rotation on it kept as a table of index pairs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.core.resources import memory_limit
from qiskit_excited.core.rotation import Rotation
from qiskit_excited.numerics.compiled import build_table
from qiskit_excited.simulator.kernels import tables

# A basis state needs its own entry, hash slots, and an amplitude in some ten working vectors.
_BYTES_PER_STATE = 128
# Positions are 32-bit integers, and the hash table needs three slots for each state.
_MAX_STATES = 2**29
# The singles and about this many other gates usually reach a long circuit's whole sector.
_SAMPLED_GATES = 100
# With fewer gates a sample saves too little to risk searching twice.
_MIN_GATES_TO_SAMPLE = 4 * _SAMPLED_GATES
# The rest of the memory is left for vectors and operators.
_TABLE_MEMORY_FRACTION = 0.8
_BYTES_PER_PAIR = 8


class Sector:
    """Sorted basis states. Vectors on the sector list their amplitudes in that order."""

    def __init__(self, states: np.ndarray, *, is_full: bool = False) -> None:
        self.states = states
        self.is_full = is_full
        self.pairs = np.empty((0, 2), dtype=np.uint32)
        self._rows_used = 0
        self._spans: dict[Rotation, tuple[int, int, int]] = {}

    @classmethod
    def full(cls, num_qubits: int) -> Sector:
        """All basis states."""
        if _BYTES_PER_STATE << num_qubits > memory_limit():
            raise ProblemTooLargeError(
                f"this circuit needs all 2^{num_qubits} amplitudes, which do not fit in memory; "
                "circuits of X gates and excitations need far fewer"
            )
        return cls(np.arange(1 << num_qubits, dtype=np.uint64), is_full=True)

    @classmethod
    def reachable(cls, seeds: Sequence[int], rotations: Iterable[Rotation]) -> Sector:
        """The smallest sector that contains the seed states and that no rotation leaves."""
        gates = [gate for gate in rotations if gate.x]
        if len(gates) > _MIN_GATES_TO_SAMPLE:
            # Building the tables, which are needed anyway, shows whether the sample was enough.
            singles = [gate for gate in gates if len(gate.conditions) < 2]
            likely = cls._closure(seeds, singles + gates[:: len(gates) // _SAMPLED_GATES])
            if likely.spans(gates) is not None:
                return likely
        return cls._closure(seeds, gates)

    @classmethod
    def _closure(cls, seeds: Sequence[int], gates: list[Rotation]) -> Sector:
        masks, bounds, conditions, _ = _pack(gates)
        limit = min(memory_limit() // _BYTES_PER_STATE, _MAX_STATES)
        start = np.unique(np.array(list(seeds), dtype=np.uint64))
        states = tables.closure(start, masks, bounds, conditions, limit)
        if not len(states):
            raise ProblemTooLargeError(
                f"the circuit reaches over {limit:,} basis states, which do not fit in memory"
            )
        return cls(np.sort(states))

    def __len__(self) -> int:
        return len(self.states)

    @cached_property
    def table(self) -> np.ndarray:
        """The hash table that the kernels look states up in."""
        return np.empty(0, np.int32) if self.is_full else build_table(self.states, len(self))

    def positions(self, states: np.ndarray) -> np.ndarray:
        """The index of each state in the sector; -1 for those outside."""
        indices = np.minimum(np.searchsorted(self.states, states), len(self) - 1)
        return np.where(self.states[indices] == states, indices, -1)

    def spans(self, rotations: Sequence[Rotation]) -> np.ndarray | None:
        """Each rotation's (first row, stop row, kind) in `pairs`; None if one leaves the sector."""
        missing = [gate for gate in dict.fromkeys(rotations) if gate not in self._spans]
        if missing and not self._tabulate(missing):
            return None
        rows = chain.from_iterable(map(self._spans.__getitem__, rotations))
        return np.fromiter(rows, np.uint64, 3 * len(rotations)).reshape(-1, 3)

    def _tabulate(self, rotations: list[Rotation]) -> bool:
        masks, bounds, conditions, flip = _pack(rotations)
        counts = tables.count_moved(self.states, bounds, conditions)
        moves = masks[:, 0] != 0
        if (counts[moves] % 2).any():
            return False
        counts[moves] //= 2
        offsets = self._rows_used + np.concatenate(([0], np.cumsum(counts)))
        self._reserve(int(offsets[-1]))
        if not tables.fill_pairs(
            self.states, self.table, masks, bounds, conditions, flip, offsets, self.pairs
        ):
            return False
        edges = offsets.tolist()
        for gate, first, stop in zip(rotations, edges, edges[1:], strict=False):
            self._spans[gate] = (first, stop, _kind(gate))
        self._rows_used = edges[-1]
        return True

    def _reserve(self, rows: int) -> None:
        if rows <= len(self.pairs):
            return
        needed = _BYTES_PER_PAIR * rows
        if needed > _TABLE_MEMORY_FRACTION * memory_limit():
            raise ProblemTooLargeError(
                f"the gate tables on {len(self):,} basis states need {needed / 1e9:.0f} GB"
            )
        grown = np.empty((max(rows, len(self.pairs) * 3 // 2), 2), dtype=np.uint32)
        grown[: self._rows_used] = self.pairs[: self._rows_used]
        self.pairs = grown


def _kind(rotation: Rotation) -> int:
    if not rotation.x:
        return tables.DIAGONAL
    return tables.REAL if rotation.is_real else tables.COMPLEX


def _pack(rotations: Sequence[Rotation]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    masks = np.array([(gate.x, gate.z) for gate in rotations], dtype=np.uint64).reshape(-1, 2)
    bounds = np.cumsum([0] + [len(gate.conditions) for gate in rotations])
    listed = [condition for gate in rotations for condition in gate.conditions]
    conditions = np.array(listed, dtype=np.uint64).reshape(-1, 2)
    power_of_i = np.bitwise_count(masks[:, 0] & masks[:, 1]) % 4
    flip = (power_of_i >= 2) ^ np.array([gate.sign < 0 for gate in rotations], dtype=bool)
    return masks, bounds, conditions, flip.astype(np.int64)
