"""The methods that `solve`, the command and the manual know by name, and what each can do.

This module imports no solver, so that ``qiskit-excited --help`` stays fast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal

from qiskit_excited.core.errors import InputError

MapperName = Literal["jordan-wigner", "parity", "bravyi-kitaev", "tapered"]


@dataclass(frozen=True)
class Method:
    """How to run a method by its name.

    Attributes:
        solver: The class, or ``"module:Class"`` to import it only when it is used. A module that
            begins with a dot lies in this folder.
        options: The arguments of its constructor that `solve` passes on, beside ``tolerance`` and
            ``callback``. With None, it passes on any.
        mapper: The name of the mapper that suits the method, if it needs a particular one.
        single_state_variants: Values of its ``variant`` option that give no whole spectrum.
        only_samples: Whether it takes bit strings from a sampler, and measures no energy. Its
            states are then sparse vectors on this computer, and its ``tolerance`` is an energy.
        grows_circuits: Whether each state's circuit grows step by step.
        excites_ground_state: Whether its states are excitations of one circuit, as in qEOM. It
            then needs fixed numbers of electrons, and is approximate by design.
        has_fixed_ansatz: Whether it trains a given circuit, and so needs one for a bare operator.
        shares_ansatz: Whether that circuit has the same angles for all states.
    """

    solver: str | type
    options: tuple[str, ...] | None = None
    mapper: MapperName | None = None
    single_state_variants: tuple[str, ...] = ()
    only_samples: bool = False
    grows_circuits: bool = False
    excites_ground_state: bool = False
    has_fixed_ansatz: bool = False
    shares_ansatz: bool = False

    def load(self) -> Any:
        """Import the solver's class."""
        if not isinstance(self.solver, str):
            return self.solver
        return resolve_name(f"{__package__}{self.solver}" if self.solver[0] == "." else self.solver)

    def takes(self, option: str) -> bool:
        """Whether `solve` may pass this option on."""
        return self.options is None or option in ("tolerance", "callback", *self.options)


_ANSATZ = "ansatz", "optimizer", "initial_point", "restarts", "apply_layout"
_GROWTH = "pool", "initial_states"
_RESPONSE = "ground_state_solver", "excitations", "aux_eval_rules", "tol", "ansatz", "optimizer"
# VQD's ways to measure overlaps and costs.
SHOT_OPTIONS = "fidelity", "overlap", "postselect", "transpiler", "transpiler_options"
_DEFLATION = "betas", "convergence_threshold", "reoptimize_inverse", "deflation", "penalties"
_CONTRACTION = "constraint", "multiplier", "penalty", "cutoff", "merge", "starts", "prescreen"
_SUBSPACE = "samples", "circuits", "shots", "grow", "max_strings", "max_memory", "batches"

DEFAULT_METHOD = "adapt-vqd"
METHODS = {
    "adapt-vqd": Method(".adapt_vqd:AdaptVQD", (*_GROWTH, "max_gates"), grows_circuits=True),
    "vqd": Method(
        ".vqd:VQD", (*_ANSATZ, *_DEFLATION, *SHOT_OPTIONS, "target_error"), has_fixed_ansatz=True
    ),
    "ssvqe": Method(
        ".ssvqe:SSVQE",
        (*_ANSATZ, "variant", "weights", "initial_states"),
        single_state_variants=("two-stage", "kth"),
        has_fixed_ansatz=True,
        shares_ansatz=True,
    ),
    "projected": Method(
        ".projected:ProjectedVQE",
        (*_ANSATZ, "projection", "shift"),
        mapper="parity",  # it saves two qubits, and so fifteen of every sixteen strings
        has_fixed_ansatz=True,
    ),
    "qeom": Method(".response.solver:QEOM", (*_RESPONSE, "variant"), excites_ground_state=True),
    "qse": Method(".response.solver:QSE", _RESPONSE, excites_ground_state=True),
    "cqe": Method(
        ".cqe:CQE", (*_GROWTH, *_CONTRACTION, "optimizer", "max_iterations"), grows_circuits=True
    ),
    "sqd": Method(".sqd.solver:SQD", (*_SUBSPACE, "executor"), only_samples=True),
}


def methods_where(holds: Callable[[Method], bool]) -> str:
    """The names of those methods, for a message."""
    return ", ".join(name for name, method in METHODS.items() if holds(method))


def check_grows_circuits(method: str) -> None:
    """Refuse a plot of growing circuits for a method that is known to have none."""
    if method in METHODS and not METHODS[method].grows_circuits:
        others = methods_where(lambda each: each.grows_circuits)
        raise InputError(
            f"{method} grows no circuits, so it has no growth to plot; use one of {others}"
        )
