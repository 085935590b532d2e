"""Read, check and extend a journal, so that a resumed run pays for no job twice."""

import json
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
from qiskit_excited.runtime.journal.records import Entry, Header, Plan, Record

# Angles and coefficients repeat between runs to about 1e-8, and a gate may scale its parameter.
_REPLAY_TOLERANCE = 2e-7
# A plan's key holds optimised energies, which repeat only to the optimiser's own precision.
_KEY_TOLERANCE = 2e-5


class Journal:
    """The record of one run. An existing file is only read until there is something new to add.

    Args:
        path: The file; None keeps no record.
        header: The header for a new file. An existing one must have the same identity.

    Attributes:
        header: The header in force, which is the file's own if it had one.
        entries: What an earlier run recorded, by the position of the job.

    Raises:
        InputError: The file cannot be used, is damaged, or belongs to another run.
    """

    def __init__(self, path: str | os.PathLike[str] | None, header: Header) -> None:
        self.header = header
        self.entries: dict[int, Entry] = {}
        self._path = None if path is None else Path(path).absolute()
        # The bytes of complete records, and of the file. The rest is a partly written record.
        self._valid_size = self._size = 0
        self._lock = self._path and FileLock(self._path)
        self._num_holders = 0
        if self._path is None:
            return
        try:
            self._load(self._path.read_bytes() if self._path.exists() else b"")
            if self._valid_size == 0:
                with self.locked():
                    self._claim(self._path)
                    self._write(self._path, header.to_record())
                _sync_directory(self._path.parent)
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

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs from writing within this block. One that only replays needs no lock."""
        self._num_holders += 1
        try:
            with suppress(OSError):
                if self._lock and self._path and self._path.exists():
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
            if self._path is not None:
                self._claim(self._path)
        except OSError as error:
            raise DeviceError(f"Cannot write the journal {self._path}: {error}") from error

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
                f"The journal {self._path} is damaged: job {position} lacks shots or has too many."
            )
        return entry

    def append(self, record: Record) -> None:
        """Within `locked`, add a record, and return once it is on disk."""
        if self._path is None:
            return
        try:
            self._claim(self._path)
            self._write(self._path, record)
        except OSError as error:
            raise DeviceError(f"Cannot write the journal {self._path}: {error}") from error

    def _claim(self, path: Path) -> None:
        if not (self._lock and self._lock.acquire()) or path.stat().st_size != self._size:
            raise DeviceError(
                f"Another run is writing to the journal {path}, so this one has sent nothing more. "
                "Start it again when the other has ended."
            )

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

    def _load(self, content: bytes) -> None:
        self._size = len(content)
        *lines, unfinished = content.split(b"\n")
        if not lines:
            # Only the start of one of our own headers may be overwritten.
            opening = records.to_line({"format": records.FORMAT})[:-2]
            if not (unfinished.startswith(opening) or opening.startswith(unfinished)):
                raise self._not_a_journal()
            return
        self._load_header(lines[0])
        self._valid_size = len(lines[0]) + 1
        for number, line in enumerate(lines[1:], start=2):
            try:
                records.apply_record(json.loads(line), self.entries)
            except (ValueError, KeyError, TypeError) as error:
                # After a power cut the last record can be corrupt although its line is complete.
                if number == len(lines) and not unfinished:
                    return
                raise InputError(
                    f"The journal {self._path} is damaged at line {number}."
                ) from error
            self._valid_size += len(line) + 1

    def _load_header(self, line: bytes) -> None:
        try:
            record = json.loads(line)
            name, version = record["format"], record["format_version"]
            header = Header.from_record(record) if version in (1, records.VERSION) else None
        except (ValueError, KeyError, TypeError):
            raise self._not_a_journal() from None
        if name != records.FORMAT:
            raise self._not_a_journal()
        if header is None:
            raise InputError(
                f"The journal {self._path} has format version {version!r:.20}, and this release "
                f"reads up to version {records.VERSION}. Upgrade qiskit-excited to open it."
            )
        asked, self.header = self.header, header
        if difference := _first_difference(header.identity, asked.identity, "identity"):
            raise self._different_run(difference)

    def _not_a_journal(self) -> InputError:
        return InputError(f"{self._path} is not a qiskit-excited journal.")

    def _different_run(self, reason: str) -> InputError:
        if self.header.format_version < records.VERSION:
            return InputError(
                f"The journal {self._path} is from release 0.1.0 or 0.2.0, and this run differs "
                f"from it: {reason}. The file is unchanged, and nothing was spent. Release 0.2.0 "
                "can resume its run (pip install qiskit-excited==0.2.0); or give this run a new "
                "journal file."
            )
        return InputError(
            f"The journal {self._path} is from a different run: {reason}. "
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
