"""Check requests against the shot budget, replay what the journal has, and run the rest."""

import threading
from collections.abc import Sequence

import numpy as np

from qiskit_excited.core.errors import ShotBudgetError
from qiskit_excited.runtime.compilation.compiler import Compiler
from qiskit_excited.runtime.jobs.batching import (
    Job,
    Measurement,
    Request,
    gather,
    merge_by_shots,
    split_into_jobs,
)
from qiskit_excited.runtime.jobs.executor import Executor, Ticket
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.journal import records
from qiskit_excited.runtime.journal.file import Journal
from qiskit_excited.runtime.journal.records import Entry
from qiskit_excited.runtime.usage import Usage, add_job


class Runner:
    """Runs the requests of a device's two primitives, and numbers their jobs in one sequence.

    Attributes:
        compiler: Compiles the circuits of this run.
        usage: The cost so far.
        lock: Held by a primitive for the whole of a call, since algorithms call from threads.
    """

    def __init__(
        self, compiler: Compiler, executor: Executor, journal: Journal, max_shots: int | None
    ) -> None:
        self.compiler = compiler
        self.usage = Usage(compiler.chip.name)
        self.lock = threading.Lock()
        self._executor = executor
        self._journal = journal
        self._max_shots = max_shots

    @property
    def circuit_revision(self) -> int:
        """The circuit revision in the journal's header."""
        return self._journal.header.circuit_revision

    def random_generator(self, position: int, stream: int = 0) -> np.random.Generator:
        """A generator that depends only on the seed, a job's position and the stream's number."""
        seed = self._journal.header.seed
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(position, stream)))

    def measure(self, requests: Sequence[Request]) -> list[list[Measurement]]:
        """Return the measurement of each setting of each request.

        Requests that ask for the same number of shots share their jobs.

        Raises:
            ShotBudgetError: The requests would exceed the budget; none of their jobs was sent.
            InputError: The journal records other jobs in their place.
            DeviceError: A job failed, and sending it again cannot help.
        """
        chip = self.compiler.chip
        jobs = [job for merged in merge_by_shots(requests) for job in split_into_jobs(merged, chip)]
        self._check_budget(jobs)
        first = self.usage.jobs
        entries = [self._journal.entry_for(first + i, job) for i, job in enumerate(jobs)]
        for job in jobs:
            for setting in job.settings:
                self.compiler.warn_if_too_deep(setting.compiled, max(job.request.noise_factors))

        results: dict[Job, list[Tally]] = {}
        waiting: dict[int, Ticket] = {}
        try:
            # All are sent before any is awaited, so that they wait in the queue together.
            for position, (job, entry) in enumerate(zip(jobs, entries, strict=True), start=first):
                if entry is not None and entry.tallies is not None:
                    results[job] = entry.tallies
                else:
                    waiting[position] = self._send(position, job, entry)
                self.usage = add_job(self.usage, job, chip.repetition_delay, job in results)
            for position, ticket in waiting.items():
                results[ticket.job] = self._executor.collect(ticket)
                self._journal.append(records.result_record(position, results[ticket.job]))
        except BaseException:
            self._executor.cancel()
            raise
        return gather(requests, {job: results[job] for job in jobs})

    def _check_budget(self, jobs: list[Job]) -> None:
        shots = sum(job.shots for job in jobs)
        if self._max_shots is not None and self.usage.shots + shots > self._max_shots:
            raise ShotBudgetError(
                f"The next measurement needs {shots:,} shots, but only "
                f"{self._max_shots - self.usage.shots:,} of max_shots={self._max_shots:,} are left."
            )

    def _send(self, position: int, job: Job, entry: Entry | None) -> Ticket:
        if entry is None:
            self._journal.append(records.planned_record(position, job))
        ticket = Ticket(
            job=job,
            tag=f"qiskit-excited-{self._journal.header.run}-{position}",
            rng=self.random_generator(position),
            on_sent=lambda job_id: self._journal.append(records.sent_record(position, job_id)),
            may_have_been_sent=entry is not None,
            earlier_id=None if entry is None else entry.job_id,
        )
        self._executor.send(ticket)
        return ticket
