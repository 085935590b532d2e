"""The journal's format: one JSON object a line, with arrays as compressed text."""

import base64
import json
import zlib
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.snapshot import chip_from, snapshot_of
from qiskit_excited.runtime.jobs.batching import Job
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.journal.circuits import circuits_document

FORMAT = "qiskit-excited journal"
VERSION = 2

Record = dict[str, Any]


@dataclass(frozen=True)
class Header:
    """The first record.

    Attributes:
        identity: The backend, the device options and the label, which a resumed run must share.
        seed: The seed in use, given or drawn.
        run: A random name, which sets this run's job tags apart from all others.
        format_version: That of the file.
    """

    identity: dict[str, Any]
    seed: int
    run: str
    format_version: int = VERSION

    def to_record(self) -> Record:
        """The header as it is written."""
        return {"format": FORMAT, **vars(self)}

    @classmethod
    def from_record(cls, record: Record) -> "Header":
        """The header as it was written."""
        return cls(
            identity=dict(record["identity"]),
            seed=int(record["seed"]),
            run=str(record["run"]),
            format_version=record["format_version"],
        )


class Plan(NamedTuple):
    """The decisions behind a job, as a JSON value, and numbers that tell what they were for.

    Attributes:
        caps: The ``max_shots`` and ``max_minutes`` under which they were made, if recorded.
    """

    key: list[float]
    decisions: Any
    caps: list[float | None] | None = None


class StoredSpectrum(NamedTuple):
    """The JSON document of a finished `solve`, and the position after its last job."""

    document: dict[str, Any]
    end: int


@dataclass
class Entry:
    """What the records hold about one job.

    Attributes:
        digest: The hash in the job's fingerprint.
        numbers: The angles and coefficients in its fingerprint.
        qubits: The physical qubits that it uses of the run's chain.
        ids: The service's ids for it. The last one counts; any others failed or were duplicates.
        tallies: Its result, once it was collected.
        billed_seconds: What the bill grew by with it and its failed tries, if the service said.
        plan: The decisions behind it, if it was planned.
        chip: With the first job, the backend as it was then.
        primitive: ``"estimator"`` or ``"sampler"``.
        shots: Those of all its circuits.
        date: When its result arrived, or else when it was planned. Format 1 has none.
        circuits: See `circuits_document`. Format 1 has none.
        spectrum: With the first job of a `solve`, what came of that.
    """

    digest: str
    numbers: np.ndarray
    qubits: tuple[int, ...]
    ids: list[str] = field(default_factory=list)
    tallies: list[Tally] | None = None
    billed_seconds: float | None = None
    plan: Plan | None = None
    chip: Chip | None = None
    primitive: str = "estimator"
    shots: int = 0
    date: datetime | None = None
    circuits: dict[str, Any] | None = None
    spectrum: StoredSpectrum | None = None


def planned_record(
    position: int, job: Job, plan: Plan | None = None, chip: Chip | None = None
) -> Record:
    """The record that describes a job, written before it is sent."""
    digest, numbers = job.fingerprint
    record = {
        "record": "planned",
        "job": position,
        "primitive": job.request.primitive,
        "qubits": list(job.chain),
        "shots": job.shots,
        "digest": digest,
        "numbers": _pack(numbers, "<f8"),
        "circuits": _pack_json(circuits_document(job)),
        "date": _now(),
    }
    if plan is not None:
        record["plan"] = _pack_json(plan._asdict())
    if chip is not None and not chip.is_simulator:
        record["chip"] = _pack_json(snapshot_of(chip))
    return record


def sent_record(position: int, job_id: str, billed_seconds: float | None = None) -> Record:
    """The record of a job's id, written before it is awaited, and with its bill if it fails."""
    return {"record": "sent", "job": position, "id": job_id, **_bill(billed_seconds)}


def result_record(
    position: int, tallies: list[Tally], billed_seconds: float | None = None
) -> Record:
    """The record of a job's result."""
    packed = [
        {"outcomes": _pack(tally.outcomes, "<i8"), "counts": _pack(tally.counts, "<i4")}
        for tally in tallies
    ]
    record = {"record": "result", "job": position, "tallies": packed, "date": _now()}
    return record | _bill(billed_seconds)


def spectrum_record(position: int, spectrum: StoredSpectrum) -> Record:
    """The record of a finished `solve`, whose first job has this position."""
    document = _pack_json(spectrum.document)
    return {"record": "spectrum", "job": position, "end": spectrum.end, "document": document}


def apply_record(record: Record, entries: dict[int, Entry]) -> None:
    """Add a record to the entries, which are keyed by the job's position in the run."""
    position = int(record["job"])
    if record["record"] == "planned":
        qubits = tuple(int(qubit) for qubit in record["qubits"])
        entry = Entry(record["digest"], _unpack(record["numbers"], "<f8"), qubits)
        entry.primitive, entry.shots = str(record["primitive"]), int(record["shots"])
        if "circuits" in record:
            entry.circuits = _unpack_json(record["circuits"])
        if "plan" in record:
            entry.plan = Plan(**_unpack_json(record["plan"]))
        if "chip" in record:
            entry.chip = chip_from(_unpack_json(record["chip"]))
        entries[position] = entry
    elif record["record"] == "sent":
        latest = str(record["id"])
        entries[position].ids = [each for each in entries[position].ids if each != latest] + [
            latest
        ]
    elif record["record"] == "result":
        entries[position].tallies = [_unpack_tally(packed) for packed in record["tallies"]]
    elif record["record"] == "spectrum":
        document = dict(_unpack_json(record["document"]))
        entries[position].spectrum = StoredSpectrum(document, int(record["end"]))
    else:
        raise ValueError(f"unknown record {record['record']!r}")
    if "date" in record:
        entries[position].date = datetime.fromisoformat(record["date"]).astimezone(UTC)
    if "billed_seconds" in record:
        before = entries[position].billed_seconds or 0
        entries[position].billed_seconds = before + float(record["billed_seconds"])


def to_line(record: Record) -> bytes:
    """A record as one line of the file."""
    return json.dumps(record, allow_nan=False).encode() + b"\n"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _bill(seconds: float | None) -> Record:
    return {} if seconds is None else {"billed_seconds": seconds}


def _pack(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(zlib.compress(array.astype(dtype).tobytes())).decode()


def _unpack(text: str, dtype: str) -> np.ndarray:
    try:
        return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype=dtype)
    except zlib.error as error:
        raise ValueError("an array fails its checksum") from error


def _pack_json(value: Any) -> str:
    """Compressed, which also gives it a checksum."""
    return _pack(np.frombuffer(json.dumps(value).encode(), dtype="u1"), "u1")


def _unpack_json(text: str) -> Any:
    return json.loads(_unpack(text, "u1").tobytes())


def _unpack_tally(packed: Record) -> Tally:
    outcomes = _unpack(packed["outcomes"], "<i8")
    return Tally(outcomes, _unpack(packed["counts"], "<i4").reshape(-1, len(outcomes)))
