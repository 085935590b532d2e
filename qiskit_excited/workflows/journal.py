"""`Journal`: what a device run sent and got back, read with no account and no solver."""

from __future__ import annotations

import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path

from qiskit import QuantumCircuit, qasm3, qpy
from qiskit.exceptions import QiskitError

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.units import counted, minutes_text
from qiskit_excited.reports.files import (
    FORMAT_VERSION,
    PathLike,
    json_text,
    real_path,
    write_atomically,
)
from qiskit_excited.reports.table import Column, ShownAsTables, Table, number
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.runtime.records import Entry, not_a_journal, read_journal


@dataclass(frozen=True)
class JournalJob:
    """One job of a `Journal`.

    Attributes:
        id: The service's id for it; None if it was never sent.
        other_ids: Those of its failed tries and its duplicates.
        primitive: ``"estimator"`` or ``"sampler"``.
        shots: The shots of all its circuits.
        billed_seconds: What IBM billed for it, under all its ids; None if IBM has not said.
        date: When its result arrived, or else when it was planned. None in format 1.
    """

    id: str | None
    other_ids: tuple[str, ...]
    primitive: str
    shots: int
    billed_seconds: float | None
    date: datetime | None
    _entry: Entry = field(compare=False, repr=False)

    @cached_property
    def circuits(self) -> list[QuantumCircuit] | None:
        """Its circuits in the chip's gates: bound, folded, rotated to their basis and measured.

        They lack the random twirling gates and the decoupling pulses, which change no state. Each
        one's ``metadata`` has the ``physical_qubits`` of its qubits, the ``final_layout`` (where
        each qubit of the abstract circuit ends), the ``basis`` as a Pauli label, and the
        ``noise_factor``. None in format 1.
        """
        circuits = self._entry.planned.circuits
        try:
            return None if circuits is None else circuits.build()
        except (LookupError, QiskitError, StopIteration) as error:
            raise InputError(f"The circuits of job {self.id} are damaged.") from error

    @cached_property
    def counts(self) -> list[dict[str, int]] | None:
        """For each circuit, how often each bit string was read, with bit 0 on the right.

        The twirling's flips are undone, and nothing is mitigated. None without a result.
        """
        if (tallies := self._entry.tallies) is None:
            return None
        counts = []
        for tally, width in zip(tallies, self._entry.widths, strict=True):
            pairs = zip(tally.outcomes.tolist(), tally.counts.sum(axis=0).tolist(), strict=True)
            counts.append({f"{outcome:0{width}b}": count for outcome, count in pairs})
        return counts


@dataclass(frozen=True)
class Journal(ShownAsTables):
    """The record of a `RuntimeDevice`'s run. It prints as a table of its jobs, and its spectrum.

    Attributes:
        path: The file.
        format_version: 2, or 1 for releases 0.1.0 and 0.2.0, which stored no circuits or spectrum.
        backend: The backend's name.
        options: The device's options that a resumed run must share, and its ``label``.
        seed: The seed in use.
        jobs: The jobs in order, each with its ``circuits`` and ``counts``.
        spectra: That of each `solve` that was finished, such as each point of a scan.

    Example:
        >>> import tempfile
        >>> from qiskit_excited import RuntimeDevice
        >>> flip = QuantumCircuit(1)
        >>> _ = flip.x(0), flip.measure_all()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     device = RuntimeDevice("fake_manila", mitigation="none", journal=f"{folder}/run")
        ...     _ = device.sampler.run([flip], shots=100)
        ...     (job,) = Journal.open(device.journal).jobs
        >>> list(job.circuits[0].count_ops()), sum(job.counts[0].values())
        (['x', 'measure'], 100)
    """

    path: Path
    format_version: int
    backend: str
    options: Mapping[str, object]
    seed: int
    jobs: tuple[JournalJob, ...] = field(repr=False)
    spectra: tuple[Spectrum, ...] = field(repr=False)

    @classmethod
    def open(cls, path: PathLike) -> Journal:
        """Read a journal of any release. The file is not changed, and may be in use by a run.

        Args:
            path: The file that was a `RuntimeDevice`'s ``journal``.

        Returns:
            What the file holds now.

        Raises:
            InputError: The file is missing, damaged, from a later release, or not a journal.
        """
        file = real_path(path)
        try:
            contents = read_journal(file)
        except OSError as error:
            raise InputError(f"Cannot read the journal {path}: {error.strerror}.") from None
        if (header := contents.header) is None:
            raise not_a_journal(file)
        entries = [contents.entries[position] for position in sorted(contents.entries)]
        try:
            documents = [entry.finished.document for entry in entries if entry.finished]
            spectra = tuple(map(Spectrum.from_document, documents))
        except InputError as error:
            raise InputError(f"The journal {file} holds a damaged spectrum: {error}") from error
        options = dict(header.identity)
        backend, jobs = str(options.pop("backend", "")), tuple(map(_job_of, entries))
        return cls(file, header.format_version, backend, options, header.seed, jobs, spectra)

    @property
    def spectrum(self) -> Spectrum | None:
        """The last of the `spectra`; None if no `solve` was finished, and in format 1."""
        return self.spectra[-1] if self.spectra else None

    @property
    def billed_seconds(self) -> float | None:
        """What IBM billed for all the jobs; None if it has not said."""
        bills = [job.billed_seconds for job in self.jobs if job.billed_seconds is not None]
        return sum(bills) if bills else None

    def to_json(self) -> str:
        """The text that `save` writes."""
        document = {
            "format_version": FORMAT_VERSION,
            "journal_format_version": self.format_version,
            "backend": self.backend,
            "options": self.options,
            "seed": self.seed,
            "jobs": [_job_document(job) for job in self.jobs],
            "spectra": [spectrum.to_document() for spectrum in self.spectra],
        }
        return json_text(document)

    def save(self, path: PathLike) -> None:
        """Write everything as plain JSON, with the circuits in OpenQASM 3.

        Args:
            path: The file to write.

        Raises:
            InputError: The path cannot be written.
        """
        write_atomically(path, self.to_json())

    def save_qpy(self, path: PathLike) -> None:
        """Write the circuits of all jobs, in order, for ``qiskit.qpy.load``.

        Args:
            path: The file to write.

        Raises:
            InputError: The journal holds no circuits, or the path cannot be written.
        """
        if not (circuits := [circuit for job in self.jobs for circuit in job.circuits or ()]):
            raise InputError(f"The journal {self.path} holds no circuits.")
        qpy.dump(circuits, buffer := io.BytesIO())
        write_atomically(path, buffer.getvalue())

    def _summary(self) -> list[Table]:
        return [self._job_table(), *(table for each in self.spectra for table in each._summary())]

    def _tables(self) -> list[Table]:
        return [self._job_table(), *(table for each in self.spectra for table in each._tables())]

    def _job_table(self, max_rows: int = 40) -> Table:
        """Training takes thousands of jobs, of which the first and the last few are shown."""
        rows, notes = list(enumerate(self.jobs)), []
        if len(rows) > max_rows:
            notes.append(f"The table leaves out {counted(len(rows) - max_rows, 'job')}.")
            del rows[max_rows // 2 : -max_rows // 2]
        jobs = [job for _, job in rows]
        dates = [f"{job.date:%Y-%m-%d %H:%M}" if job.date else "-" for job in jobs]
        columns = [
            Column("Id", "", [job.id or "-" for job in jobs], is_text=True),
            Column("Date", "(UTC)", dates, is_text=True),
            Column("Shots", "", [f"{job.shots:,}" for job in jobs]),
            Column("Billed", "(s)", [number(job.billed_seconds, ".0f") for job in jobs]),
            Column("Result", "", ["yes" if job._entry.tallies else "no" for job in jobs], True),
        ]
        total = f"In all {counted(sum(job.shots for job in self.jobs), 'shot')}"
        if self.billed_seconds is not None:
            total += f", and {minutes_text(self.billed_seconds)} billed"
        notes.append(f"{total}. Mitigation {self.options.get('mitigation')}, seed {self.seed}.")
        if self.format_version == 1:
            notes.append("A journal of format 1 holds no circuits, dates or spectrum.")
        title = f"Journal of {counted(len(self.jobs), 'job')} on {self.backend}"
        return Table(title, [Column("Job", "", [str(index) for index, _ in rows])], columns, notes)


def _job_of(entry: Entry) -> JournalJob:
    others, last = tuple(entry.ids[:-1]), entry.ids[-1] if entry.ids else None
    planned, bill = entry.planned, entry.billed_seconds or None
    return JournalJob(last, others, planned.primitive, planned.shots, bill, entry.date, entry)


def _job_document(job: JournalJob) -> dict[str, object]:
    distinct = {id(circuit): circuit for circuit in job.circuits or ()}
    texts = {key: qasm3.dumps(circuit) for key, circuit in distinct.items()}
    return {
        "id": job.id,
        "other_ids": job.other_ids,
        "primitive": job.primitive,
        "shots": job.shots,
        "billed_seconds": job.billed_seconds,
        "date": job.date and job.date.isoformat(),
        "circuits": job.circuits and [{"qasm": texts[id(c)], **c.metadata} for c in job.circuits],
        "counts": job.counts,
    }
