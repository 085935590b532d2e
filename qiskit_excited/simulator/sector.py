"""A set of basis states that a circuit does not leave."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import echelon_basis, find_sorted
from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.core.resources import memory_limit
from qiskit_excited.numerics.compiled import build_table
from qiskit_excited.simulator.gate_tables import GateTables, closure, packed

# A basis state needs its own entry, hash slots, and an amplitude in some ten working vectors.
_BYTES_PER_STATE = 128


class Sector:
    """Sorted basis states. Vectors on the sector list their amplitudes in that order."""

    def __init__(self, states: np.ndarray, *, is_full: bool = False) -> None:
        self.states = states
        self.is_full = is_full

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
    def reachable(
        cls, seeds: Sequence[int], rotations: Iterable[Rotation], sample: int = 100
    ) -> Sector:
        """The smallest sector that contains the seed states and that no rotation leaves.

        The singles and a ``sample`` of the other gates usually reach all of a long circuit's.
        """
        gates = [gate for gate in rotations if gate.x]
        if len(gates) > 4 * sample:  # with fewer, too little is saved to risk searching twice
            # Building the tables, which are needed anyway, shows whether the sample was enough.
            singles = [gate for gate in gates if len(gate.conditions) < 2]
            likely = cls._closure(seeds, singles + gates[:: len(gates) // sample])
            if likely.gates.spans(gates) is not None:
                return likely
        return cls._closure(seeds, gates)

    @classmethod
    def _closure(cls, seeds: Sequence[int], gates: list[Rotation]) -> Sector:
        # Positions are 32-bit integers, and the hash table needs three slots for each state.
        limit = min(memory_limit() // _BYTES_PER_STATE, 2**29)
        start = np.unique(np.array(list(seeds), dtype=np.uint64))
        fewest = 2 ** len(echelon_basis(gate.x for gate in gates if not gate.conditions))
        if fewest > limit or not len(states := closure(start, packed(tuple(gates)), limit)):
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
        return find_sorted(self.states, states)

    @cached_property
    def gates(self) -> GateTables:
        """The pairs of states that each rotation mixes."""
        return GateTables(self.states, self.table)
