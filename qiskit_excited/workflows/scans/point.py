"""One point of a scan, as a job that any worker can do."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from qiskit_excited.core.errors import ConvergenceWarning, ExcitedStatesError
from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.evaluation.devices import takes_shots
from qiskit_excited.molecules import pickling  # noqa: F401  Problems from any driver must reach the workers.
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.solvers.noise_doubts import KNOWN_BEFORE_SHOTS
from qiskit_excited.solvers.registry import METHODS
from qiskit_excited.workers.relay import held_warnings
from qiskit_excited.workflows.reference import with_exact
from qiskit_excited.workflows.scans.optimized_orbitals import OptimizedOrbitals, continued
from qiskit_excited.workflows.scans.wavefunctions import Wavefunctions
from qiskit_excited.workflows.solve import solve

# The scan gives these warnings itself, from the states' flags and with the number of the point.
_REPEATED = rf"(?!.*{KNOWN_BEFORE_SHOTS})(state \d+ did not converge|stopped early)"
# Optimised orbitals to start from, or None for the problem's own; and the states to average.
Start = tuple[OrbitalInfo | None, Mapping[Block, int]]


@dataclass(frozen=True)
class SolvedPoint:
    """What comes back from a worker.

    Attributes:
        orbitals: The orbitals of the wavefunctions, if they were optimised.
    """

    spectrum: Spectrum
    wavefunctions: Wavefunctions | None
    orbitals: OptimizedOrbitals | None = None


def uses_device(options: Mapping[str, Any]) -> bool:
    """Whether these options of `solve` take shots on a backend."""
    return takes_shots(_primitive(options))


def journal_id(options: Mapping[str, Any]) -> str | None:
    """What tells their device's journal from any other; empty without one."""
    return getattr(_primitive(options), "journal_id", "")


def _primitive(options: Mapping[str, Any]) -> Any:
    method = METHODS.get(options.get("method", ""))
    return options.get("sampler" if method and method.only_samples else "estimator")


def solve_point(
    problem: Any, k: int, exact: bool, options: dict[str, Any], start: Start | None = None
) -> SolvedPoint:
    """Solve, and keep of the solver's result only what following the states needs."""
    with _shown_at_once() if uses_device(options) else held_warnings() as held:
        spectrum = solve(problem if start is None else continued(problem, *start), k, **options)
        wavefunctions = orbitals = None
        if spectrum._solved is not None and not spectrum.stopped:
            wavefunctions = Wavefunctions.of(spectrum._solved.states, problem.num_particles)
            if "optimization" in spectrum.run:
                orbitals = OptimizedOrbitals.of(spectrum._solved.problem)
    spectrum = with_remarks(spectrum, *(m for m in map(str, held) if not re.match(_REPEATED, m)))
    if exact and not spectrum.stopped:
        try:
            spectrum = with_exact(spectrum, problem)
        except ExcitedStatesError as error:
            spectrum = with_remarks(spectrum, f"no FCI reference: {error}")
    return SolvedPoint(replace(spectrum, result=None, _solved=None), wavefunctions, orbitals)


def with_remarks(spectrum: Spectrum, *remarks: str) -> Spectrum:
    """The spectrum with these warnings in its ``run``, so that a rerun gives them too."""
    every = list(dict.fromkeys([*spectrum.run.get("warnings", ()), *remarks]))
    return replace(spectrum, run={**spectrum.run, "warnings": every}) if every else spectrum


@contextmanager
def _shown_at_once() -> Iterator[list[Warning]]:
    """On a device no warning is held back, since it may keep shots from being wasted."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _REPEATED, ConvergenceWarning)
        yield []
