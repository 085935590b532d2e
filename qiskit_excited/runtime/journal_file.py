"""Check and extend a journal, so that a resumed run pays for no job twice."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import filelock
import numpy as np
from numpy.typing import ArrayLike

from qiskit_excited.core.errors import DeviceError, InputError
from qiskit_excited.runtime import records
from qiskit_excited.runtime.batching import Job
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.records import Contents, Entry, Header, Plan, Record
from qiskit_excited.sampling.counts import Tally

_logger = logging.getLogger(__name__)


def new_journal_path(name: str) -> str:
    """Where a run that names no journal keeps one: here, or else in the home directory."""
    folder = os.getcwd() if os.access(os.curdir, os.W_OK) else os.path.expanduser("~")
    return os.path.join(folder, f"qiskit-excited-{name}.journal")


class JournalFile:
    """The record of one run. An existing file is only read until there is something new to add.

    Args:
        path: The file; None keeps no record.
        header: The header for a new file. An existing one must have the same identity.
        is_lazy: Whether a new file waits for the first job, so that a run without one leaves none.

    Attributes:
        header: The header in force, which is the file's own if it had one.
        contents: What earlier runs recorded.

    Raises:
        InputError: The file cannot be used, is damaged, or belongs to another run.
    """

    def __init__(self, path: str | None, header: Header, *, is_lazy: bool = False) -> None:
        self.path = None if path is None else Path(path).absolute()
        self._is_lazy, self._num_holders = is_lazy, 0
        self._lock: ExitStack | None = None
        try:
            self.contents = Contents()
            if self.path is not None and self.path.exists():
                self.contents = records.read_journal(self.path)
            self.header = self.contents.header or header
            if difference := _first_difference(self.header.identity, header.identity, "identity"):
                raise self._different_run(difference)
            if self.path is not None and self.contents.header is None and not is_lazy:
                with self.locked():
                    self._claim(self.path)
        except OSError as error:
            raise InputError(f"Cannot use the journal {path}: {error.strerror}.") from error

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs from writing within this block. One that only replays needs no lock."""
        self._num_holders += 1
        try:
            with suppress(OSError):
                if self.path is not None and self.path.exists():
                    self._acquire(self.path)
            yield
        finally:
            self._num_holders -= 1
            if self._lock is not None and not self._num_holders:
                self._lock.close()
                self._lock = None

    def claim(self) -> None:
        """Within `locked`, make sure that this run alone will pay for the next jobs.

        Raises:
            DeviceError: Another run holds the file, or has added to it since it was read.
            InputError: The file can only be read.
        """
        if self.contents.read_only:
            raise self._different_run("it lacks the result of a job that is now asked for")
        if self.contents.valid_size:
            self.append()

    def plan_for(self, position: int, key: Sequence[float], tolerance: float = 2e-5) -> Plan | None:
        """The recorded decisions behind the job at this position, if it is recorded at all.

        The key holds optimised energies, which repeat only to the optimiser's ``tolerance``.

        Raises:
            InputError: They were made for another problem.
        """
        if (entry := self.contents.entries.get(position)) is None:
            return None
        plan = entry.planned.plan
        if plan is None or not _are_close(plan.key, key, 0, tolerance):
            raise self._different_run(
                f"its job {position} measures other states, or to another error"
            )
        return plan

    def entry_for(self, position: int, job: Job, tolerance: float = 2e-7) -> Entry | None:
        """What is recorded of the job at this position, if anything.

        Angles repeat between runs to about 1e-8, and ``tolerance`` lets a gate scale its parameter.

        Raises:
            InputError: Another job is recorded there.
        """
        if (entry := self.contents.entries.get(position)) is None:
            return None
        (digest, numbers), known = job.fingerprint, entry.planned
        if known.digest != digest or not _are_close(known.numbers, numbers, tolerance, tolerance):
            raise self._different_run(f"its job {position} is not the one now asked for")
        shots = [job.shots_per_circuit] * job.circuits
        if entry.tallies is not None and [tally.shots for tally in entry.tallies] != shots:
            raise InputError(
                f"The journal {self.path} is damaged: job {position} lacks shots or has too many."
            )
        return entry

    def add_job(self, position: int, job: Job, plan: Plan | None, chip: Chip) -> None:
        """Record a job that is about to be sent."""
        if self.path is None:
            return
        digest, numbers = job.fingerprint
        planned = records.Planned(
            job=position,
            primitive=job.request.primitive,
            qubits=job.chain,
            shots=job.shots,
            digest=digest,
            numbers=numbers,
            circuits=records.Circuits.of(job),
            date=datetime.now(UTC),
            plan=plan,
            chip=chip.snapshot() if position == 0 and not chip.is_simulator else None,
        )
        self.append(planned)

    def add_result(self, position: int, tallies: list[Tally], bill: float | None) -> None:
        """Record a job's counts."""
        counts = [records.Counts(outcomes=each.outcomes, counts=each.counts) for each in tallies]
        now = datetime.now(UTC)
        self.append(records.Result(job=position, tallies=counts, date=now, billed_seconds=bill))

    def add_spectrum(self, first: int, end: int, document: Mapping[str, object]) -> None:
        """Record what came of the jobs from ``first`` to before ``end``, unless that is known."""
        entry = self.contents.entries.get(first)
        if self.contents.read_only or (entry and entry.finished and entry.finished.end >= end):
            return
        try:
            with self.locked():
                self.append(records.Finished(job=first, end=end, document=dict(document)))
        except DeviceError as error:  # the caller still gets its spectrum, and so does a replay
            _logger.warning("The spectrum is not in the journal. %s", error)

    def append(self, *new: Record) -> None:
        """Within `locked`, claim the file and add records, and return once they are on disk."""
        if self.path is None:
            return
        try:
            self._claim(self.path)
            for record in new:
                self._write(self.path, record)
        except OSError as error:
            raise DeviceError(f"Cannot write the journal {self.path}: {error}") from error

    def _acquire(self, path: Path) -> bool:
        """Take the lock without waiting, and tell whether it is ours. It ends with the process."""
        if self._lock is None:
            # A lock on the file itself holds for all its links, but on Windows it bars readers.
            with ExitStack() as opened:
                file = opened.enter_context(
                    open(path if os.name == "posix" else f"{path}.lock", "ab")
                )
                with suppress(OSError):  # some file systems of clusters have no locks
                    if not filelock.lock_descriptor(file.fileno(), blocking=False):
                        return False
                self._lock = opened.pop_all()
        return True

    def _claim(self, path: Path) -> None:
        is_ours = self._acquire(path)
        if not is_ours or (path.stat().st_size if path.exists() else 0) != self.contents.size:
            raise DeviceError(
                f"Another run is writing to the journal {path}, so this one has sent nothing more. "
                "Start it again when the other has ended."
            )
        if self.contents.valid_size == 0:
            self._write(path, self.header)
            _sync_directory(path.parent)
            if self._is_lazy:
                _logger.warning("This run's journal is %s; pass it as journal= to resume.", path)

    def _write(self, path: Path, record: Header | Record) -> None:
        with path.open("ab", buffering=0) as file:
            try:
                file.truncate(self.contents.valid_size)
                line = records.to_line(record)
                if file.write(line) != len(line):
                    raise OSError("the disk is full")
                os.fsync(file.fileno())
                self.contents.valid_size += len(line)
            finally:
                self.contents.size = os.fstat(file.fileno()).st_size

    def _different_run(self, reason: str) -> InputError:
        return InputError(
            f"The journal {self.path} is from a different run: {reason}. The file is unchanged. "
            + (f"{self.contents.read_only} Or give" if self.contents.read_only else "Give")
            + " this run a new journal file."
        )


def _are_close(first: ArrayLike, second: ArrayLike, rtol: float, atol: float) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol, atol)


def _first_difference(recorded: object, asked: object, name: str) -> str | None:
    if recorded == asked:
        return None
    if isinstance(recorded, dict) and isinstance(asked, dict):
        for key in recorded | asked:
            if difference := _first_difference(recorded.get(key), asked.get(key), key):
                return difference
    return f"its {name} is {recorded!r:.60}, not {asked!r:.60}"


def _sync_directory(directory: Path) -> None:
    """Make a new file's name survive a power cut. Windows cannot open a directory."""
    if os.name == "posix":
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
