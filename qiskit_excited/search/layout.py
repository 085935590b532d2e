"""Read a user's operators for a transpiled ansatz, whose layout they may or may not have."""

from __future__ import annotations

from typing import Any

from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op
from qiskit_excited.circuits.program import Program
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError

_AMBIGUOUS_LAYOUT = Code(
    "ambiguous-layout",
    "the ansatz's layout is applied to {name}, whose width cannot show whether that was done "
    "already; pass apply_layout=False if it was, or True if not",
)


class OperatorReader:
    """Puts operators on a program's qubits, and says once if it has to guess how they are meant.

    An operator's width usually shows whether it has the layout already. It does not when the
    layout only permutes the ansatz's own qubits.

    Args:
        program: The ansatz.
        apply_layout: True if operators are on the ansatz's qubits before transpiling, False if
            they have its layout already, and None to go by their width.
    """

    def __init__(self, program: Program, apply_layout: bool | None) -> None:
        if apply_layout not in (None, True, False):
            raise InputError(f"apply_layout must be True, False or None, not {apply_layout!r}")
        self._program, self._apply_layout = program, apply_layout
        self._guess: bool | None = None

    def learn_from(self, operator: Any, known: PauliSum) -> None:
        """Settle the meaning, if one of the operator's two readings is a known Hamiltonian."""
        readings = self._readings(operator, "operator")
        matching = [way for way, read in readings.items() if read.offset_from(known) is not None]
        if len(matching) == 1:
            self._guess = matching[0]

    def __call__(self, operator: Any, name: str) -> PauliSum:
        readings = self._readings(operator, name)
        if self._apply_layout is not None:
            if self._apply_layout not in readings:
                state = "has the ansatz's layout" if self._apply_layout else "lacks the layout"
                raise InputError(f"apply_layout is {self._apply_layout}, but {name} {state}")
            return readings[self._apply_layout]
        first, *others = readings.values()
        if not others or others[0].offset_from(first) is not None:
            return first
        if self._guess is None:
            self._guess = True
            report(_AMBIGUOUS_LAYOUT(name=name))
        return readings[self._guess]

    def _readings(self, operator: Any, name: str) -> dict[bool, PauliSum]:
        """The operator under each value of ``apply_layout`` that its width allows."""
        program, converted = self._program, as_sparse_pauli_op(operator, name)
        placement, readings = program.placement, {}
        if converted.num_qubits == program.num_logical:
            readings[True] = PauliSum.from_qiskit(converted)
            if placement is None:
                readings[False] = readings[True]
        if placement and converted.num_qubits == placement.width:
            readings[False] = PauliSum.from_qiskit(converted, placement.physical)
        if not readings:
            raise InputError(
                f"{name} acts on {converted.num_qubits} qubits, but the ansatz on "
                f"{program.num_logical}"
            )
        return readings
