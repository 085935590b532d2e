"""Checks the shared flags, and groups them into arguments for the library's functions."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from qiskit_excited.cli.flags import DEFAULT_STATES
from qiskit_excited.core.errors import InputError
from qiskit_excited.solvers.registry import DEFAULT_METHOD, METHODS

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from qiskit_nature.second_q.problems import ElectronicStructureProblem

STANDARD_OUTPUT = "-"
_SQD_OPTIONS = "samples", "max_strings", "max_memory", "batches"


@dataclass(frozen=True)
class Request:
    """One field for each shared flag."""

    file: str
    states: int | None
    method: str | None
    basis: str | None
    charge: int | None
    spin: int | None
    active_space: tuple[int, int] | str | None
    max_orbitals: int | None
    active_orbitals: str | None
    freeze_core: bool
    optimize_orbitals: bool | None
    correction: str | None
    nuclear_gradients: bool
    point_group: str | None
    symmetry_tolerance: float | None
    multiplicity: int | None
    irrep: str | None
    unit: str | None
    mapper: str | None
    ansatz: str | None
    tolerance: float | None
    samples: str | None
    max_strings: int | None
    max_memory: float | None
    no_growth: bool
    batches: int | None
    seed: int | None
    exact: bool
    json: str | None
    plot: str | None
    backend: str | None
    shots: int | None
    mitigation: str | None
    max_shots: int | None
    max_minutes: float | None
    train: str | None
    target_error: float | None
    refit: bool | None
    mode: str | None
    account: str | None
    instance: str | None
    journal: str | None
    yes: bool
    dry_run: bool
    workers: int | None
    scheduler: str | None
    verbose: bool

    def __post_init__(self) -> None:
        if self.backend is None:
            for name in self.device_options | self._given("target_error", "refit"):
                raise InputError(f"--{name.replace('_', '-')} needs --backend")
        if self.max_orbitals and (self.active_orbitals or isinstance(self.active_space, tuple)):
            raise InputError("--max-orbitals needs --active-space auto")
        if not self.only_samples:
            for name in self._given(*_SQD_OPTIONS, "no_growth"):
                raise InputError(f"--{name.replace('_', '-')} needs --method sqd")
        elif self.mitigation not in (None, "none"):
            raise InputError("sqd repairs its bit strings, and takes no --mitigation")
        self.refuse_together("samples", "backend")
        self.refuse_together("workers", "scheduler")

    @property
    def only_samples(self) -> bool:
        """Whether the method is SQD, or one like it."""
        return METHODS[self.method or DEFAULT_METHOD].only_samples

    @property
    def only_measures(self) -> bool:
        """Whether a device is to measure states that this computer has found."""
        return self.backend is not None and self.train != "device" and not self.only_samples

    def refuse_together(self, *names: str) -> None:
        """Raise an error if more than one of these flags is given."""
        if len(given := list(self._given(*names))) > 1:
            raise InputError(f"--{given[0]} and --{given[1]} cannot be used together")

    def executor(self) -> AbstractContextManager[Executor | None]:
        """The workers that the flags ask for, if any."""
        from qiskit_excited.workers.dispatch import dask_executor
        from qiskit_excited.workers.local import LocalWorkers

        if self.scheduler is not None:
            return dask_executor(self.scheduler)
        return nullcontext() if self.workers is None else LocalWorkers(self.workers)

    @property
    def molecule_options(self) -> dict[str, Any]:
        """Keyword arguments for ``load_problem``."""
        names = "basis", "charge", "spin", "active_space", "freeze_core", "unit"
        is_auto = self.basis is None or self.active_space == "auto"
        screening = ("max_orbitals", *("states", "multiplicity", "irrep") * is_auto)
        symmetry = "point_group", "symmetry_tolerance"
        return {"basis": "auto"} | self._given(*names, "active_orbitals", *screening, *symmetry)

    @property
    def wanted_states(self) -> dict[str, Any]:
        """The arguments of ``load_problem`` that say what an automatic active space is for."""
        return self._given("states", "multiplicity", "irrep")

    @property
    def solver_options(self) -> dict[str, Any]:
        """Keyword arguments for ``solve``."""
        names = "method", "multiplicity", "irrep", "mapper", "ansatz", "tolerance", "seed"
        refinements = "optimize_orbitals", "correction", "nuclear_gradients"
        options: dict[str, Any] = {"method": DEFAULT_METHOD} if self.backend is None else {}
        options |= self._given(*names, *refinements, "target_error", *_SQD_OPTIONS)
        switches = {"optimize_orbitals": self.optimize_orbitals, "refit": self.refit}
        options |= {name: value for name, value in switches.items() if value is not None}
        if self.only_measures or self.train == "simulator":
            options["train"] = "simulator"
        elif self.backend is not None:
            options["train"] = "device"
        return options | ({"grow": False} if self.no_growth else {})

    @property
    def device_options(self) -> dict[str, Any]:
        """Keyword arguments for ``RuntimeDevice``."""
        names = "shots", "mitigation", "max_shots", "max_minutes", "mode", "account", "instance"
        return self._given(*names, "journal", "dry_run")

    def num_states(self, problem: ElectronicStructureProblem) -> int:
        """The value of ``--states``, or its default for this problem."""
        from qiskit_excited.workflows.state_count import count_states

        if self.states is not None:
            return self.states
        available = count_states(
            problem, self.multiplicity, self.irrep, self.mapper, is_sparse=self.only_samples
        )
        return min(DEFAULT_STATES, available)

    def _given(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in names}
        return {name: v for name, v in values.items() if v is not None and v is not False}
