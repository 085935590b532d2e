"""One point of a scan, as a job that any worker can do."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from qiskit_excited.core.errors import ConvergenceWarning, ExcitedStatesError, ExcitedStatesWarning
from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.evaluation.devices import takes_shots
from qiskit_excited.molecules import pickling  # noqa: F401  Problems from any driver must reach the workers.
from qiskit_excited.solvers.noise_doubts import KNOWN_BEFORE_SHOTS
from qiskit_excited.solvers.registry import METHODS
from qiskit_excited.workflows.reference import with_exact
from qiskit_excited.workflows.scans.optimized_orbitals import OptimizedOrbitals, continued
from qiskit_excited.workflows.scans.wavefunctions import Wavefunctions
from qiskit_excited.workflows.solve import solve
from qiskit_excited.workflows.spectrum import Spectrum


@dataclass(frozen=True)
class SolvedPoint:
    """What comes back from a worker.

    Attributes:
        remarks: The warnings, other than those that the states' own flags repeat.
        orbitals: The orbitals of the wavefunctions, if they were optimised.
    """

    spectrum: Spectrum
    wavefunctions: Wavefunctions | None
    remarks: tuple[str, ...]
    orbitals: OptimizedOrbitals | None = None


def uses_device(options: Mapping[str, Any]) -> bool:
    """Whether these options of `solve` take shots on a backend."""
    method = METHODS.get(options.get("method", ""))
    return takes_shots(options.get("sampler" if method and method.only_samples else "estimator"))


def solve_point(
    problem: Any,
    k: int,
    exact: bool,
    options: dict[str, Any],
    start: tuple[OrbitalInfo, Mapping[Block, int]] | None = None,
) -> SolvedPoint:
    """Solve, and keep of the solver's result only what following the states needs.

    ``start`` holds a neighbour's optimised orbitals, and the states that it averaged.
    """
    with _recorded_warnings(is_urgent=uses_device(options)) as caught:
        spectrum = solve(problem if start is None else continued(problem, *start), k, **options)
        wavefunctions = orbitals = None
        if spectrum._solved is not None and not spectrum.stopped:
            wavefunctions = Wavefunctions.of(spectrum._solved.states, problem.num_particles)
            if "optimization" in spectrum.run:
                orbitals = OptimizedOrbitals.of(spectrum._solved.problem)
    remarks = [str(w.message) for w in caught if not issubclass(w.category, ConvergenceWarning)]
    if exact and not spectrum.stopped:
        try:
            spectrum = with_exact(spectrum, problem)
        except ExcitedStatesError as error:
            remarks.append(f"no FCI reference: {error}")
    spectrum = replace(spectrum, result=None, _solved=None)
    return SolvedPoint(spectrum, wavefunctions, tuple(remarks), orbitals)


@contextmanager
def _recorded_warnings(*, is_urgent: bool) -> Iterator[list[warnings.WarningMessage]]:
    """Urgent ones, which may keep a device's shots from being wasted, are not held back."""
    # All threads share one list of filters, so only the main one may swap it.
    if threading.current_thread() is not threading.main_thread():
        yield []
        return
    if is_urgent:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f"(?!.*{KNOWN_BEFORE_SHOTS})", ConvergenceWarning)
            yield []
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ExcitedStatesWarning)
        yield caught
        caught[:] = [w for w in caught if issubclass(w.category, ExcitedStatesWarning)]
