"""The numbers of up and down electrons as qubit operators, and what conserves them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.fermions.encoding import Encoding

# A commutator below this share of the operator's largest coefficient is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class ElectronCounts:
    """A problem's numbers of up and down electrons, under an encoding."""

    encoding: Encoding
    particles: tuple[int, int]

    @cached_property
    def operators(self) -> tuple[PauliSum, PauliSum]:
        """The operators that count the up and the down electrons."""
        modes = np.arange(len(self.encoding.x)).reshape(2, -1, 1).repeat(2, axis=2)
        up, down = (self.encoding.products(spin, np.ones(len(spin))) for spin in modes)
        return self.encoding.narrow(up), self.encoding.narrow(down)

    @cached_property
    def mismatch(self) -> PauliSum:
        """``(N_up - n_up)^2 + (N_down - n_down)^2``: 0 on the problem's states, else 1 or more."""
        pairs = zip(self.operators, self.particles, strict=True)
        excesses = [operator - count for operator, count in pairs]
        return PauliSum.total([excess @ excess for excess in excesses])

    def fit(self, bits: int) -> bool:
        """Whether a basis state has these counts."""
        occupied, size = self.encoding.occupied(bits), len(self.encoding.x) // 2
        down = (occupied >> size).bit_count()
        return (occupied.bit_count() - down, down) == self.particles

    def commute_with(self, operator: PauliSum) -> bool:
        """Whether an operator conserves both counts."""
        return all(_commute(operator, count) for count in self.operators)

    def are_kept_by(self, program: Program) -> bool:
        """Whether a circuit's gates alone show that its state has these counts at every point."""
        if not len(program.support.reduce_operator(self.mismatch)):
            return True
        if program.num_qubits != self.encoding.num_qubits:
            return False  # the routing qubits of a transpiled circuit belong to no orbital
        fits = all(map(self.fit, program.start.bits))
        return fits and all(gates_conserve(program, count) for count in self.operators)


def gates_conserve(program: Program, count: PauliSum) -> bool:
    """Whether each gate of a circuit commutes with an operator."""
    return all(
        isinstance(step, Rotation) and _commute(step.generator(program.num_qubits), count)
        for step in set(program.steps)
    )


def _commute(operator: PauliSum, count: PauliSum) -> bool:
    rounding = _ROUNDING * np.abs(operator.coeffs).max(initial=0)
    return bool((np.abs(operator.commutator(count).coeffs) <= rounding).all())
