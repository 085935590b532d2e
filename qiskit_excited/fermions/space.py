"""Where a search for states takes place: symmetry blocks, their starts, and a pool of gates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition


class Candidate(Protocol):
    """A state to start from, and its energy."""

    @property
    def energy(self) -> float: ...

    @property
    def state(self) -> Superposition: ...


class PlainStart(NamedTuple):
    """A `Candidate` that is not known to be a CSF.

    Attributes:
        spread: Its energy's standard deviation, where a penalty may make that far exceed the gaps.
    """

    energy: float
    state: Superposition
    spread: float = 0.0


def lowest_reach(start: Candidate) -> float:
    """A start's energy without the share of a penalty, which a few gates would remove."""
    return start.energy - getattr(start, "spread", 0.0)


@dataclass(frozen=True, eq=False)
class Block:
    """The states of one symmetry label and one total spin.

    Attributes:
        dimension: How many states it has.
        num_basis_states: How many basis states carry its label, whatever their spin.
        starts: Orthonormal states inside it, lowest first.
        other_spins: The multiplicity and lowest start's energy of each other block of its label.
        given_starts: The parts of a user's starts that lie inside it, which are tried first.
    """

    dimension: int
    num_basis_states: int
    starts: Sequence[Candidate]
    label: int = 0
    multiplicity: int | None = None
    other_spins: tuple[tuple[int, float], ...] = ()
    given_starts: Sequence[Candidate] = ()


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """All that a method needs to know of a problem besides its operator.

    Attributes:
        gaps: For each gate of the pool, roughly the energy of the excitation that it makes.
        energy_scale: A typical gap, against which penalties and margins are set. For a molecule it
            is 1 hartree.
        constant: The identity's coefficient in the operator that gave the starts their energies.
    """

    num_qubits: int
    blocks: tuple[Block, ...]
    pool: tuple[Rotation, ...]
    gaps: np.ndarray
    energy_scale: float = 1.0
    spin_squared: PauliSum | None = None
    constant: float = 0.0

    def for_operator(self, operator: PauliSum) -> SearchSpace:
        """The same space, if the operator has gained a constant such as the nuclear energy."""
        offset = operator.constant.real - self.constant
        if abs(offset) < 1e-6:  # too little to matter to the choice of starts
            return self
        blocks = tuple(
            replace(
                block,
                starts=[PlainStart(start.energy + offset, start.state) for start in block.starts],
                other_spins=tuple((spin, energy + offset) for spin, energy in block.other_spins),
            )
            for block in self.blocks
        )
        return replace(self, blocks=blocks, constant=self.constant + offset)

    @property
    def dimension(self) -> int:
        """How many states there are."""
        return sum(block.dimension for block in self.blocks)
