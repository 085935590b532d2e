"""Checks the shared flags, and groups them into arguments for the library's functions."""

from __future__ import annotations

import os
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

from qiskit_excited.cli.flags import DEFAULT_STATES
from qiskit_excited.core.errors import InputError
from qiskit_excited.workflows.reports.files import check_writable, plot_format, real_path
from qiskit_excited.workflows.reports.molden_files import check_molden_paths

if TYPE_CHECKING:
    from qiskit_nature.second_q.problems import ElectronicStructureProblem

STANDARD_OUTPUT = "-"


@dataclass(frozen=True)
class Request:
    """One field for each shared flag."""

    file: str
    states: int | None
    method: str
    basis: str | None
    charge: int | None
    spin: int | None
    active_space: tuple[int, int] | str | None
    max_orbitals: int | None
    active_orbitals: str | None
    freeze_core: bool
    optimize_orbitals: bool
    correction: str | None
    point_group: str | None
    symmetry_tolerance: float | None
    multiplicity: int | None
    irrep: str | None
    unit: str | None
    mapper: str | None
    ansatz: str | None
    tolerance: float | None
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
    mode: str | None
    account: str | None
    instance: str | None
    journal: str | None
    yes: bool
    dry_run: bool

    def __post_init__(self) -> None:
        if self.backend is None:
            for name in self.device_options | self._given("target_error"):
                raise InputError(f"--{name.replace('_', '-')} needs --backend")
        if self.max_orbitals is not None and self.active_space != "auto":
            raise InputError("--max-orbitals needs --active-space auto")

    @property
    def molecule_options(self) -> dict[str, Any]:
        """Keyword arguments for ``load_problem``."""
        names = "basis", "charge", "spin", "active_space", "freeze_core", "unit"
        is_auto = self.active_space == "auto"
        screening = ("states", "max_orbitals", "multiplicity", "irrep") * is_auto
        symmetry = "point_group", "symmetry_tolerance"
        return self._given(*names, "active_orbitals", *screening, *symmetry)

    @property
    def solver_options(self) -> dict[str, Any]:
        """Keyword arguments for ``solve``."""
        names = "method", "multiplicity", "irrep", "mapper", "ansatz", "tolerance", "seed"
        return self._given(*names, "optimize_orbitals", "correction", "target_error") | (
            {"train": self.train} if self.train == "simulator" else {}
        )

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
        available = count_states(problem, self.multiplicity, self.irrep, self.mapper)
        return min(DEFAULT_STATES, available)

    def check_outputs(self, csv: str | None = None, molden: str | None = None) -> None:
        """Refuse, before any work, a path that cannot be written or that is used twice."""
        named = {"--json": self.json, "--csv": csv, "--plot": self.plot, "--journal": self.journal}
        paths = {flag: path for flag, path in named.items() if path is not None}
        if self.json == csv == STANDARD_OUTPUT:
            raise InputError("--json and --csv cannot both write to standard output")
        if self.journal == STANDARD_OUTPUT:
            raise InputError("--journal needs a file")
        if self.plot is not None:
            plot_format(self.plot)
        files = {flag: path for flag, path in paths.items() if path != STANDARD_OUTPUT}
        if molden in ("", STANDARD_OUTPUT):
            raise InputError("--molden needs a file name")
        if molden is not None:
            main, *others = map(str, check_molden_paths(molden, self.states or DEFAULT_STATES))
            files |= {"--molden": main} | {f"--molden's {os.path.basename(p)}": p for p in others}
        for flag, path in files.items():
            if not path:
                raise InputError(f"{flag} needs a file name")
            check_writable(path)
            if _is_same_file(path, self.file):
                raise InputError(f"{flag} would overwrite the input, {self.file}")
        for first, second in combinations(files, 2):
            if _is_same_file(files[first], files[second]):
                raise InputError(f"{first} and {second} name the same file, {files[first]}")

    def _given(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in names}
        return {name: v for name, v in values.items() if v is not None and v is not False}


def _is_same_file(first: str, second: str) -> bool:
    paths = real_path(first), real_path(second)
    return paths[0] == paths[1] or (all(map(os.path.exists, paths)) and os.path.samefile(*paths))
