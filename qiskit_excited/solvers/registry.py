"""The methods that `solve`, the command and the manual know by name.

This module imports no solver, so that ``qiskit-excited --help`` stays fast.
"""

from __future__ import annotations

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal

from qiskit_excited.core.errors import InputError

MapperName = Literal["jordan-wigner", "parity", "bravyi-kitaev", "tapered"]


@dataclass(frozen=True)
class Method:
    """How to run a method by its name.

    Attributes:
        solver: The class, or ``"module:Class"`` to import it only when it is used. A module that
            begins with a dot lies in this folder.
        mapper: The name of the mapper that suits the method, if it needs a particular one.
        single_state_variants: Values of its ``variant`` option that give no whole spectrum.
        only_samples: Whether it takes bit strings from a sampler, and measures no energy. Its
            states are then sparse vectors on this computer.
        grows_circuits: Whether each state's circuit grows step by step.
    """

    solver: str | type
    mapper: MapperName | None = None
    single_state_variants: tuple[str, ...] = ()
    only_samples: bool = False
    grows_circuits: bool = False

    def load(self) -> Any:
        """Import the solver's class."""
        if not isinstance(self.solver, str):
            return self.solver
        return resolve_name(f"{__package__}{self.solver}" if self.solver[0] == "." else self.solver)


DEFAULT_METHOD = "adapt-vqd"
METHODS = {
    "adapt-vqd": Method(".adapt_vqd:AdaptVQD", grows_circuits=True),
    "vqd": Method(".vqd:VQD"),
    "ssvqe": Method(".ssvqe:SSVQE", single_state_variants=("two-stage", "kth")),
    # The parity mapper saves two qubits, and so fifteen of every sixteen strings.
    "projected": Method(".projected:ProjectedVQE", mapper="parity"),
    "qeom": Method(".response.qeom:QEOM"),
    "qse": Method(".response.qse:QSE"),
    "cqe": Method(".cqe:CQE", grows_circuits=True),
    "sqd": Method(".sqd.solver:SQD", only_samples=True),
}


def check_grows_circuits(method: str) -> None:
    """Refuse a plot of growing circuits for a method that is known to have none."""
    if method in METHODS and not METHODS[method].grows_circuits:
        others = " or ".join(name for name, entry in METHODS.items() if entry.grows_circuits)
        raise InputError(
            f"{method} grows no circuit for each state, so there is no growth to plot; use {others}"
        )


if TYPE_CHECKING:
    MethodName = str  # a type checker cannot read the names out of a dict
else:
    MethodName = Literal[tuple(METHODS)]
