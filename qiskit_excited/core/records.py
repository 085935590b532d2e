"""The types of a result's ``run``: what is needed to repeat it, and what it cost.

They are plain dicts that hold only JSON's values, so lists and never tuples. pydantic checks them
when a file is read, and keeps the keys that they do not name.
"""

from typing import Literal, NotRequired

# pydantic takes typing's own only from Python 3.12.
from typing_extensions import TypedDict


class _Record(TypedDict):
    pass


# What pydantic's `with_config` does, without importing it.
_Record.__pydantic_config__ = {"extra": "allow"}  # type: ignore[attr-defined]


class InputRecord(_Record, total=False):
    """The molecule or model, as it was given.

    Attributes:
        spin: N_alpha - N_beta.
        active_space: Electrons and orbitals, or ``"auto"``.
        chosen: How the active orbitals were picked, unless by their energies.
        orbitals: Where the orbitals come from, if they are the user's own.
        recipe: Whether the basis and the space were chosen by ``basis="auto"``.
        notes: What the reader said of the file.
        num_particles: A lattice model's filling; None for any.
        scale: The divisor of a model's operator.
    """

    file: str | None
    frame: int
    geometry: str
    unit: str
    basis: str | None
    charge: int | None
    spin: int
    active_space: list[int] | str | None
    active_orbitals: object
    freeze_core: bool
    states: int
    max_orbitals: int
    chosen: str
    orbitals: str
    recipe: bool
    notes: list[str]
    model: str
    sites: int
    qubits: int
    num_particles: int | list[int] | None
    scale: float


class OptionsRecord(_Record, total=False):
    """The options that a report reads. All others stand beside them, under their own names."""

    k: int
    method: str | None
    multiplicity: int | None
    irrep: str | int | None
    optimize_orbitals: bool | None
    correction: str | None
    train: str | None
    states: list[int]


class CostRecord(_Record):
    """What the run took on this computer."""

    seconds: float
    evaluations: int
    qubits: int
    determinants: int | None


class AveragedStates(_Record):
    """How many states of one spin and irrep a CASSCF averages."""

    multiplicity: int | None
    irrep: str | None
    states: int


class OptimizationRecord(_Record):
    """The optimisation of the orbitals."""

    converged: bool
    steps: int
    averaged: list[AveragedStates]
    mean_energy: NotRequired[float | None]
    density_fitting: bool


class CorrectionRecord(_Record):
    """The correction for dynamic correlation, and for how many states it was computed."""

    name: str
    states: NotRequired[int]
    density_fitting: bool


class CircuitRecord(_Record):
    """The size of the ground circuit on which qEOM's and QSE's operators act."""

    num_parameters: int
    num_two_qubit_gates: int


class MeasuredCircuit(_Record):
    """A circuit of a planned measurement. One that needs no shots has no qubits."""

    qubits: int
    two_qubit_gates: int
    refitted: NotRequired[bool]
    bases: int
    noise_factors: list[int]


class MeasurementRecord(_Record):
    """A planned measurement of trained states."""

    backend: str
    equations: NotRequired[Literal["qeom", "qse"] | None]
    target_error: NotRequired[float | None]
    shots: int
    circuits: list[MeasuredCircuit]
    zne_left_out: bool


class SamplingRecord(_Record, total=False):
    """SQD's samples and subspaces.

    Attributes:
        right_electrons: The share of the samples that needed no repair.
        sampled_is_cut: Whether the samples' subspace is at its limit.
        advantage: The mean energy from random bit strings less that from the samples.
    """

    sampler: str | None
    circuits: int
    kind_of_circuits: str | None
    has_given_samples: bool
    file: str | None
    bits: int
    shots: int | None
    distinct_samples: int
    right_electrons: float | None
    sampled_strings: list[int] | None
    sampled_dimension: int | None
    sampled_is_cut: bool | None
    strings: list[int]
    dimension: int
    is_whole_space: bool
    advantage_before_growth: float | None
    advantage: float | None
    samples_helped: bool | None


class UsageRecord(_Record, total=False):
    """A device's jobs, replayed ones included."""

    physical_qubits: list[int]
    two_qubit_depth: int
    jobs: int
    circuits: int
    shots: int
    device_seconds: float
    jobs_replayed: int


class DeviceCostRecord(_Record, total=False):
    """A device's time. Only a dry run has a range."""

    seconds: float
    billed_seconds: float | None
    cut_short: bool
    seconds_range: list[float]


class DeviceRecord(_Record):
    """The device, its settings, and what it was used for."""

    backend: str
    mitigation: str
    shots: int | None
    usage: UsageRecord
    cost: NotRequired[DeviceCostRecord]


class ReplayRecord(_Record):
    """How many jobs came from a journal, and when they ran."""

    jobs: int
    jobs_replayed: int
    date: str | None


class RunRecord(_Record, total=False):
    """The ``run`` of a spectrum, a scan or a geometry search.

    Attributes:
        active_space: The active electrons and orbitals.
        spin: N_alpha - N_beta.
        atoms: Their symbols, if the states have nuclear gradients.
        start: The numbers by which a geometry search knows its molecule again.
        jumped: Whether the active space or the averaged states changed during that search.
        notes: The words of the result's ``diagnostics``, like the next three. The result fills
            them in.
    """

    input: InputRecord | None
    active_space: list[int]
    spin: int
    atoms: list[str]
    options: OptionsRecord
    estimator: str | None
    seed: int | None
    versions: dict[str, str]
    cost: CostRecord
    optimization: OptimizationRecord
    correction: CorrectionRecord
    ground_circuit: CircuitRecord
    measurement: MeasurementRecord
    sampling: SamplingRecord
    device: DeviceRecord
    replay: ReplayRecord
    dry_run: bool
    start: dict[str, list[float]]
    jumped: bool
    notes: list[str]
    cautions: list[str]
    warnings: list[str]
    doubts: list[str]
