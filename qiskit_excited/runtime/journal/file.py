"""Check and extend a journal, so that a resumed run pays for no job twice."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from qiskit_excited.core.errors import DeviceError, InputError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.jobs.batching import Job
from qiskit_excited.runtime.journal import records
from qiskit_excited.runtime.journal.lock import FileLock
from qiskit_excited.runtime.journal.reading import Contents, read_journal
from qiskit_excited.runtime.journal.records import Entry, Header, Plan, Record, StoredSpectrum

# Angles and coefficients repeat between runs to about 1e-8, and a gate may scale its parameter.
_REPLAY_TOLERANCE = 2e-7
# A plan's key holds optimised energies, which repeat only to the optimiser's own precision.
_KEY_TOLERANCE = 2e-5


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
        path: The file, if there is one.
        header: The header in force, which is the file's own if it had one.
        entries: What an earlier run recorded, by the position of the job.

    Raises:
        InputError: The file cannot be used, is damaged, or belongs to another run.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, header: Header, *, is_lazy: bool = False
    ) -> None:
        self.path = None if path is None else Path(os.path.expanduser(path)).absolute()
        self._lock = self.path and FileLock(self.path)
        self._num_holders = 0
        self._is_lazy = is_lazy
        try:
            exists = self.path is not None and self.path.exists()
            contents = read_journal(self.path) if self.path and exists else Contents()
            self.header, self.entries = contents.header or header, contents.entries
            self._size, self._valid_size = contents.size, contents.valid_size
            self._changed = contents.changed
            if difference := _first_difference(self.header.identity, header.identity, "identity"):
                raise self._different_run(difference)
            if self.path is not None and contents.header is None and not is_lazy:
                with self.locked():
                    self._claim(self.path)
        except OSError as error:
            raise InputError(f"Cannot use the journal {path}: {error.strerror}.") from error

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubits that the earlier run chose, from the calibration at that time."""
        return max((entry.qubits for entry in self.entries.values()), key=len, default=())

    @property
    def chip(self) -> Chip | None:
        """The backend as it was at the earlier run's first job, if that was recorded."""
        return self.entries[0].chip if 0 in self.entries else None

    def date_of(self, position: int) -> str:
        """When a recorded job ran, in words."""
        if (date := self.entries[position].date) is None:
            return f"on or before {self._changed:%Y-%m-%d}"
        return f"on {date:%Y-%m-%d}"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs from writing within this block. One that only replays needs no lock."""
        self._num_holders += 1
        try:
            with suppress(OSError):
                if self._lock and self.path and self.path.exists():
                    self._lock.acquire()
            yield
        finally:
            self._num_holders -= 1
            if self._lock and not self._num_holders:
                self._lock.release()

    def claim(self) -> None:
        """Within `locked`, make sure that this run alone will pay for the next jobs.

        Raises:
            DeviceError: Another run holds the file, or has added to it since it was read.
            InputError: The file has an earlier format. That does not say whether its run was
                finished, so going on might pay for jobs that the run never needed.
        """
        if self.header.format_version < records.VERSION:
            raise self._different_run("it lacks the result of a job that is now asked for")
        try:
            if self.path is not None:
                self._claim(self.path)
        except OSError as error:
            raise DeviceError(f"Cannot write the journal {self.path}: {error}") from error

    def plan_for(self, position: int, key: Sequence[float]) -> Plan | None:
        """The recorded decisions behind the job at this position, if it is recorded at all.

        Raises:
            InputError: They were made for another problem.
        """
        if (entry := self.entries.get(position)) is None:
            return None
        plan = entry.plan
        is_alike = plan is not None and len(plan.key) == len(key)
        if not (plan and is_alike and np.allclose(plan.key, key, rtol=0, atol=_KEY_TOLERANCE)):
            raise self._different_run(
                f"its job {position} measures other states, or to another error"
            )
        return plan

    def entry_for(self, position: int, job: Job) -> Entry | None:
        """What is recorded of the job at this position, if anything.

        Raises:
            InputError: Another job is recorded there.
        """
        entry = self.entries.get(position)
        if entry is None:
            return None
        digest, numbers = job.fingerprint
        if (
            entry.digest != digest
            or entry.numbers.shape != numbers.shape
            or not np.allclose(
                entry.numbers, numbers, rtol=_REPLAY_TOLERANCE, atol=_REPLAY_TOLERANCE
            )
        ):
            raise self._different_run(f"its job {position} is not the one now asked for")
        shots = [job.shots_per_circuit] * job.circuits
        if entry.tallies is not None and [tally.shots for tally in entry.tallies] != shots:
            raise InputError(
                f"The journal {self.path} is damaged: job {position} lacks shots or has too many."
            )
        return entry

    def append(self, record: Record) -> None:
        """Within `locked`, add a record, and return once it is on disk."""
        if self.path is None:
            return
        try:
            self._claim(self.path)
            self._write(self.path, record)
        except OSError as error:
            raise DeviceError(f"Cannot write the journal {self.path}: {error}") from error

    def add_spectrum(self, position: int, spectrum: StoredSpectrum) -> None:
        """Record what came of the jobs from this position on, unless the file has that already."""
        known = self.entries[position].spectrum if position in self.entries else None
        if self.header.format_version < records.VERSION or (known and known.end >= spectrum.end):
            return
        try:
            with self.locked():
                self.append(records.spectrum_record(position, spectrum))
        except (
            DeviceError
        ) as error:  # the caller still gets its spectrum, and a replay gives it too
            _logger.warning("The spectrum is not in the journal. %s", error)

    def _claim(self, path: Path) -> None:
        if not (self._lock and self._lock.acquire()) or path.stat().st_size != self._size:
            raise DeviceError(
                f"Another run is writing to the journal {path}, so this one has sent nothing more. "
                "Start it again when the other has ended."
            )
        if self._valid_size == 0:
            self._write(path, self.header.to_record())
            _sync_directory(path.parent)
            if self._is_lazy:
                _logger.warning("This run's journal is %s; pass it as journal= to resume.", path)

    def _write(self, path: Path, record: Record) -> None:
        with path.open("ab", buffering=0) as file:
            try:
                file.truncate(self._valid_size)
                line = records.to_line(record)
                if file.write(line) != len(line):
                    raise OSError("the disk is full")
                os.fsync(file.fileno())
                self._valid_size += len(line)
            finally:
                self._size = os.fstat(file.fileno()).st_size

    def _different_run(self, reason: str) -> InputError:
        if self.header.format_version < records.VERSION:
            return InputError(
                f"The journal {self.path} is from release 0.1.0 or 0.2.0, and this run differs "
                f"from it: {reason}. The file is unchanged, and nothing was spent. Release 0.2.0 "
                "can resume its run; or give this run a new journal file."
            )
        return InputError(
            f"The journal {self.path} is from a different run: {reason}. "
            "Give this run a new journal file."
        )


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
