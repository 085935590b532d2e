"""A problem's Hamiltonian with any number of electrons, as a lattice model with no filling has."""

from copy import copy
from functools import cached_property
from itertools import product

from qiskit_excited.fermions.space import Block
from qiskit_excited.fermions.system import ElectronicSystem


class AllFillings(ElectronicSystem):
    """A system whose blocks are those of every number of up and down electrons.

    No gate leaves its block, so states of different fillings never mix, even if they are
    degenerate. The problem should be half filled: that filling's pool has the gates of all others.
    Its ``particles`` say nothing of a state, whose electrons have to be counted.
    """

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The blocks of all fillings, in order of their lowest initial states."""
        blocks: list[Block] = []
        for up, down in product(range(self.num_orbitals + 1), repeat=2):
            filled = copy(self.problem)
            filled.num_particles = up, down
            blocks += ElectronicSystem(filled, self.mapper).blocks
        return tuple(sorted(blocks, key=lambda block: block.starts[0].energy))

    @property
    def num_determinants(self) -> int:
        """How many states there are."""
        return int(4**self.num_orbitals)
