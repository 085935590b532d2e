"""The options of `solve`, `scan` and `optimize_geometry` that say which states to find, and how."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

from qiskit_excited.core.assignment import CORRECTIONS
from qiskit_excited.core.checks import check_positive, check_state_count
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.options import (
    COUNT,
    NAME,
    NATURAL,
    OBJECT,
    PATH,
    POSITIVE,
    SWITCH,
    Options,
    one_of,
    option,
)
from qiskit_excited.solvers.registry import (
    DEFAULT_METHOD,
    METHODS,
    MapperName,
    Method,
    methods_where,
)

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
    from qiskit_nature.second_q.mappers import QubitMapper

DEFAULT_STATES = 4
_SQD = "For --method sqd"
# Python also takes a mapper, and other spellings, which the encoding checks.
_MAPPER = one_of(get_args(MapperName))._replace(check=OBJECT.check)
# VQD documents 0 as no target.
_TARGET = POSITIVE._replace(
    check=lambda name, value: check_positive(name, value) if value else None
)
# The fields that are arguments of a method's constructor.
_FOR_SQD = "samples", "max_strings", "max_memory", "grow", "batches"
_FOR_SOLVER = "ansatz", "tolerance", "callback", *_FOR_SQD


@dataclass(frozen=True, kw_only=True)
class SolveOptions(Options):
    """Which states to find, by which method, and on which primitives.

    Attributes:
        further: Other arguments of the method's constructor.
        trains_for_device: Whether a device is to measure the states afterwards.
        scale: What turns the solver's energies into the user's unit.
    """

    k: int = option(
        DEFAULT_STATES,
        "How many states to find, with the ground state.",
        COUNT,
        group="States",
        flag="--states",
        by_default=f"{DEFAULT_STATES}; for the command, all if there are fewer",
    )
    multiplicity: int | None = option(
        None,
        "Only states with this 2S + 1, such as 1 for singlets.",
        COUNT,
        group="States",
        by_default="any",
    )
    irrep: str | None = option(
        None, "Only states of this irrep, such as B1.", NAME, group="States", by_default="any"
    )
    num_particles: int | tuple[int, int] | None = option(
        None,
        "The filling of a Fermi-Hubbard model: a number of electrons, or (up, down).",
        by_default="the problem's attribute of that name, or else every filling",
    )
    optimize_orbitals: bool | None = option(
        None,
        "Optimise the orbitals for the mean energy of the states, with PySCF's CASSCF.",
        SWITCH,
        group="Model",
        by_default="on if the basis or the active space is automatic",
    )
    correction: Literal["nevpt2", "tpbe", "none"] | None = option(
        None,
        "Add the correlation outside the active space. NEVPT2 needs states that were found on the "
        "simulator.",
        one_of((*CORRECTIONS, "none")),
        group="Model",
        by_default="the best possible if the basis or the active space is automatic",
    )
    method: str | None = option(
        None,
        "The solver.",
        one_of(METHODS),
        group="Method",
        by_default=f"{DEFAULT_METHOD}, which a device measures by qEOM where that holds",
    )
    mapper: QubitMapper | MapperName | None = option(
        None,
        "The encoding of electrons on qubits; in Python, also a mapper.",
        _MAPPER,
        group="Method",
        by_default="jordan-wigner, or what suits the method and device",
    )
    ansatz: QuantumCircuit | str | None = option(
        None,
        "uccgsd or uccsd for vqd, ssvqe and projected; adaptive, uccsd or compact for qeom and "
        "qse; in Python, also a circuit.",
        NAME,
        group="Method",
        by_default="the method's own",
    )
    tolerance: float | None = option(
        None,
        "The energy variance, in hartree^2, that a state must reach; for sqd, the energy that it "
        "may lack.",
        POSITIVE,
        group="Method",
        by_default="the method's own",
    )
    seed: int | None = option(
        None,
        "The same seed repeats a run.",
        NATURAL,
        group="Method",
        by_default="0; for the command on a device, a random one",
    )
    callback: Callable[..., None] | None = option(
        None, "Called as the method's constructor describes."
    )
    samples: object = option(
        None,
        "Bit strings measured elsewhere, as JSON counts, text or .npy. The last bit is the first "
        "spin-up orbital.",
        PATH,
        group=_SQD,
        by_default="sample LUCJ circuits",
    )
    max_strings: int | None = option(
        None,
        "The most strings of each spin in the subspace.",
        COUNT,
        group=_SQD,
        by_default="by cost",
    )
    max_memory: float | None = option(
        None, "Grow the subspace within this many GB.", POSITIVE, group=_SQD, by_default="by cost"
    )
    grow: bool | None = option(
        None,
        "Grow the subspace beyond the samples.",
        SWITCH,
        group=_SQD,
        flag="--growth",
        by_default="on",
    )
    batches: int | None = option(
        None, "Subspaces drawn from the samples in each round.", COUNT, group=_SQD, by_default="2"
    )
    estimator: BaseEstimatorV2 | None = option(
        None, "Any V2 estimator.", by_default="a SectorEstimator"
    )
    sampler: BaseSamplerV2 | None = option(
        None, "Measures overlaps when the estimator is sampled, and gives SQD its bit strings."
    )
    train: Literal["device", "simulator"] | None = option(
        None,
        "Where circuits are optimised. On a device that takes hours.",
        one_of(("device", "simulator")),
        group="Device",
        by_default="simulator; in Python, another library's estimator is trained on",
    )
    target_error: float | None = option(
        None,
        "The standard error to reach in each excitation energy, in hartree or the model's unit.",
        _TARGET,
        group="Device",
        by_default="0.0005 unless shots are set, or the least that the cap allows",
    )
    refit: bool | None = option(
        None,
        "Measure shallow circuits that are fitted to the states, in place of the trained ones.",
        SWITCH,
        group="Device",
        by_default="on, unless you gave a circuit or a ground_state_solver",
    )
    nuclear_gradients: bool = option(
        False,
        "Add each state's nuclear gradient, and the nonadiabatic couplings. That needs the "
        "simulator, and no correction.",
        SWITCH,
        group="Output",
    )
    further: Mapping[str, Any] = field(default_factory=dict)
    trains_for_device: bool = False
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_state_count(self.k)
        if unknown := [name for name in self.for_solver if not self.entry.takes(name)]:
            others = methods_where(lambda each: unknown[0] in (each.options or ()))
            remedy = f"; it is for {others}" if others else ""
            raise InputError(f"method {self.method_name} has no option {unknown[0]!r}{remedy}")
        variant = self.further.get("variant")
        if isinstance(variant, str) and variant in self.entry.single_state_variants:
            raise InputError(f"variant {variant!r} yields one state, not a spectrum")

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """The options that a user has typed. Those that are not declared here are the method's."""
        declared = cls.among(values)
        further = {name: value for name, value in values.items() if name not in declared}
        return cls(**declared, further=further)

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults, with the method's own."""
        return super().given() | dict(self.further)

    def without(self, *names: str) -> Self:
        """The same, with these options back at their defaults."""
        further = {name: value for name, value in self.further.items() if name not in names}
        return replace(self, **self.among(dict.fromkeys(names)), further=further)

    @property
    def method_name(self) -> str:
        """The method that finds the states."""
        return self.method or DEFAULT_METHOD

    @property
    def entry(self) -> Method:
        """What the registry says of that method."""
        return METHODS[self.method_name]

    @property
    def for_solver(self) -> dict[str, Any]:
        """The given arguments of the method's constructor, beyond states, primitives and seed."""
        names = [*_FOR_SOLVER, *{"target_error"}.intersection(self.entry.options or ())]
        values = {name: getattr(self, name) for name in names}
        return {name: v for name, v in values.items() if v is not None} | dict(self.further)

    @property
    def has_own_circuit(self) -> bool:
        """Whether the user brought an ansatz, or a ground-state solver with one."""
        has_ansatz = not isinstance(self.ansatz, str | None)
        return has_ansatz or self.further.get("ground_state_solver") is not None
