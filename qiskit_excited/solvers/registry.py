"""The methods that `solve`, the command and the manual know by name.

This module imports no solver, so that ``qiskit-excited --help`` stays fast.
"""

from __future__ import annotations

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal

MapperName = Literal["jordan-wigner", "parity", "bravyi-kitaev", "tapered"]


@dataclass(frozen=True)
class Method:
    """How to run a method by its name.

    Attributes:
        solver: ``"module:Class"``. A module that begins with a dot lies in this folder.
        mapper: The name of the mapper that suits the method, if it needs a particular one.
        single_state_variants: Values of its ``variant`` option that give no whole spectrum.
        only_samples: Whether it takes bit strings from a sampler, and measures no energy. Its
            states are then sparse vectors on this computer.
    """

    solver: str
    mapper: MapperName | None = None
    single_state_variants: tuple[str, ...] = ()
    only_samples: bool = False

    def load(self) -> Any:
        """Import the solver's class."""
        return resolve_name(f"{__package__}{self.solver}" if self.solver[0] == "." else self.solver)


# The first is the default.
METHODS = {
    "adapt-vqd": Method(".adapt_vqd:AdaptVQD"),
    "vqd": Method(".vqd:VQD"),
    "ssvqe": Method(".ssvqe:SSVQE", single_state_variants=("two-stage", "kth")),
    # The parity mapper saves two qubits, which brings the full projection within reach.
    "projected": Method(".projected:ProjectedVQE", mapper="parity"),
    "qeom": Method(".response.qeom:QEOM"),
    "qse": Method(".response.qse:QSE"),
    "cqe": Method(".cqe:CQE"),
    "sqd": Method(".sqd.solver:SQD", only_samples=True),
}

if TYPE_CHECKING:
    MethodName = str  # a type checker cannot read the names out of a dict
else:
    MethodName = Literal[tuple(METHODS)]
