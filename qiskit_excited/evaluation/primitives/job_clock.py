"""Say what each job holds before it is sent, and roughly how long it will take."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from math import log2
from time import monotonic
from typing import NamedTuple

from qiskit_excited.core.progress import JobNews, report_job
from qiskit_excited.core.units import counted, rough_duration

# On Aer's matrix product states, about this many gates take as long as one Pauli string.
_GATES_PER_STRING = 10
# For one Pauli string on a fast simulator. It only decides whether an untimed job counts as long.
_UNTIMED_SECONDS = 1e-4
# A job that is this many doublings of the work away says little, since overheads slow small jobs.
_MAX_DOUBLINGS = 5
# A first job that is shorter than this may have spent its time on loading libraries.
_WARM_UP_SECONDS = 10.0
# A shorter time is not worth giving.
_MIN_SECONDS = 1.0
# An excitation's shift rule has four terms, and a fit along its angle needs as many values.
_CIRCUITS_PER_PARAMETER = 4
# A small state, to turn the time of one circuit into that of a solve.
_EXAMPLE_PARAMETERS, _EXAMPLE_STEPS = 20, 100


class Purpose(StrEnum):
    """What a job measures."""

    VALUES = "expectation values"
    COST = "the optimiser"
    VARIANCES = "variances"
    OVERLAPS = "overlaps"
    POOL = "the pool's gradients"
    MATRICES = "matrix elements"


class Load(NamedTuple):
    """One circuit of a job, run at several points, with the Pauli strings measured at each."""

    points: int
    gates: int
    strings: int = 0

    @property
    def work(self) -> float:
        """In units of the time of one Pauli string."""
        return self.points * (1 + self.strings + self.gates / _GATES_PER_STRING)


class JobClock:
    """Counts and times one primitive's jobs.

    Args:
        name: What to call a job.
        is_timed: False where a queue or a journal decides how long a job takes.
    """

    def __init__(self, name: str, *, is_timed: bool) -> None:
        self._name, self._is_timed = name, is_timed
        self._num_jobs = self._num_circuits = 0
        self._seconds_per_circuit = 0.0
        # Seconds for each unit of work, by the rounded logarithm of a job's work.
        self._paces: dict[int, float] = {}

    @contextmanager
    def running(self, purpose: Purpose, loads: Sequence[Load]) -> Iterator[None]:
        """Announce a job, and time the block that runs it."""
        work = max(sum(load.work for load in loads), 1)
        circuits, size = sum(load.points for load in loads), round(log2(work))
        self._num_jobs += 1
        text = f"{self._name} {self._num_jobs:,}, for {purpose}, has {_contents(circuits, loads)}"
        seconds = work * _UNTIMED_SECONDS if self._is_timed else 0.0
        if alike := [known for known in self._paces if abs(known - size) <= _MAX_DOUBLINGS]:
            seconds = work * self._paces[min(alike, key=lambda known: abs(known - size))]
            text += f"; roughly {rough_duration(seconds)}" * (seconds >= _MIN_SECONDS)
        report_job(JobNews(text, seconds, self._estimate()))
        began = monotonic()
        yield
        seconds = monotonic() - began
        if self._is_timed and (self._num_jobs > 1 or seconds >= _WARM_UP_SECONDS):
            self._paces[size] = seconds / work
            if purpose in (Purpose.VALUES, Purpose.COST) and any(load.strings for load in loads):
                self._seconds_per_circuit = max(self._seconds_per_circuit, seconds / circuits)
        self._num_circuits += circuits
        done = (
            f"{counted(self._num_jobs, self._name)} with {counted(self._num_circuits, 'circuit')}"
        )
        report_job(JobNews(f"{done} done", 0.0, self._estimate()))

    def _estimate(self) -> str | None:
        if not (seconds := self._seconds_per_circuit):
            return None
        whole = seconds * _CIRCUITS_PER_PARAMETER * _EXAMPLE_PARAMETERS * _EXAMPLE_STEPS
        return (
            f"One circuit takes up to {rough_duration(seconds)}, and a step of the optimiser runs "
            f"about {_CIRCUITS_PER_PARAMETER} for each parameter. A state of {_EXAMPLE_PARAMETERS} "
            f"parameters and {_EXAMPLE_STEPS} steps would take roughly {rough_duration(whole)}."
        )


def _contents(circuits: int, loads: Sequence[Load]) -> str:
    gates, strings = max(load.gates for load in loads), max(load.strings for load in loads)
    size = counted(gates, "gate") + f" and {counted(strings, 'Pauli string')}" * bool(strings)
    return f"{counted(circuits, 'circuit')} of {'up to ' * (len(loads) > 1)}{size}"
