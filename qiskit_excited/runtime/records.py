"""The journal's format, one JSON object a line, and its reader, which alone knows format 1."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar

import numpy as np
import pydantic
from pydantic import BaseModel, BeforeValidator, Field, JsonValue, PlainSerializer, WrapSerializer
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from qiskit_excited.core.errors import InputError
from qiskit_excited.runtime.batching import Job
from qiskit_excited.runtime.compilation.chip import Chip, Snapshot
from qiskit_excited.runtime.compilation.compiler import Compiled, NativeSteps, native_steps
from qiskit_excited.sampling.counts import Tally

FORMAT = "qiskit-excited journal"
VERSION = 2
# What a damaged record raises.
_MALFORMED = (ValueError, LookupError, TypeError, OverflowError, RecursionError, zlib.error)


def _pack(content: bytes) -> str:
    """Compressed, which also gives it a checksum."""
    return base64.b64encode(zlib.compress(content)).decode()


def _unpack(parse: Callable[[bytes], object], value: object) -> object:
    return parse(zlib.decompress(base64.b64decode(value))) if isinstance(value, str) else value


def _array(dtype: str) -> pydantic.GetPydanticSchema:
    """A flat array, as its packed bytes."""
    read = BeforeValidator(partial(_unpack, partial(np.frombuffer, dtype=dtype)))
    write = PlainSerializer(lambda array: _pack(array.astype(dtype).tobytes()))
    packed = Annotated[pydantic.InstanceOf[np.ndarray], read, write]
    return pydantic.GetPydanticSchema(lambda _, handler: handler.generate_schema(packed))


_Value = TypeVar("_Value")
Packed = Annotated[
    _Value,
    BeforeValidator(partial(_unpack, json.loads)),
    WrapSerializer(lambda value, dump: _pack(json.dumps(dump(value)).encode())),
]
Date = Annotated[
    datetime,
    pydantic.AfterValidator(lambda date: date.astimezone(UTC)),
    PlainSerializer(lambda date: date.isoformat(timespec="seconds")),
]


class Header(BaseModel):
    """The first record.

    Attributes:
        identity: The backend, the device options and the label, which a resumed run must share.
        seed: The seed in use, given or drawn.
        run: A random name, which sets this run's job tags apart from all others.
    """

    format: str = FORMAT
    identity: dict[str, JsonValue]
    seed: int
    run: str
    format_version: int = VERSION


class Plan(BaseModel):
    """The decisions behind a job, as a JSON value.

    Attributes:
        key: Numbers that tell what they were for.
        caps: The ``max_shots`` and ``max_minutes`` under which they were made.
    """

    key: list[float]
    decisions: object = None
    caps: list[float | None] | None = None


class Layout(BaseModel):
    """The gates of a compiled circuit, without their angles."""

    qubits: tuple[int, ...]
    final_wires: tuple[int, ...]
    steps: NativeSteps


class Circuits(BaseModel):
    """A job's circuits as plain gate names and angles, which outlast Qiskit's releases.

    Attributes:
        points: A layout, and the angles of its gates.
        runs: For each tally a point, a basis and a noise factor.
    """

    layouts: list[Layout]
    points: list[tuple[int, list[float]]]
    runs: list[tuple[int, str, int]]

    @classmethod
    def of(cls, job: Job) -> Self:
        """Describe a job."""
        layouts: dict[Compiled, int] = {}
        indices: dict[tuple[Compiled, bytes], int] = {}
        points, runs = [], []
        for setting in job.settings:
            compiled = setting.compiled
            if (key := (compiled, setting.angles.tobytes())) not in indices:
                indices[key] = len(indices)
                angles = [float(angle) for step in setting.bound().data for angle in step.params]
                points.append((layouts.setdefault(compiled, len(layouts)), angles))
            for factor in job.request.noise_factors:
                runs.append((indices[key], setting.basis, factor * setting.noise_factor))
        described = [
            Layout(qubits=c.qubits, final_wires=c.final_wires, steps=native_steps(c.circuit))
            for c in layouts
        ]
        if job.request.calibrates:
            wires = tuple(range(len(job.qubits)))
            runs.append((len(points), "Z" * len(wires), 1))
            points.append((len(described), []))
            described.append(Layout(qubits=job.qubits, final_wires=wires, steps=[]))
        return cls(layouts=described, points=points, runs=runs)

    def build(self) -> list[QuantumCircuit]:
        """The circuit of each tally. One that the job repeats is built once."""
        circuit = cache(self._circuit)
        return [circuit(*run) for run in self.runs]

    def _circuit(self, point: int, basis: str, noise_factor: int) -> QuantumCircuit:
        index, angles = self.points[point]
        layout, values, gates = self.layouts[index], iter(angles), get_standard_gate_name_mapping()
        metadata = {
            "physical_qubits": list(layout.qubits),
            "final_layout": list(layout.final_wires),
            "basis": basis,
            "noise_factor": noise_factor,
        }
        circuit = QuantumCircuit(len(layout.qubits), len(basis), metadata=metadata)
        for name, wires in layout.steps:
            if name == "barrier":
                circuit.barrier(wires)
                continue
            gate = gates[name].base_class(*[next(values) for _ in gates[name].params])
            for _ in range(noise_factor if len(wires) == 2 else 1):
                circuit.append(gate, wires)
        for wire, letter in enumerate(reversed(basis)):
            if letter == "X":
                circuit.rz(np.pi / 2, wire)
            if letter in "XY":
                circuit.sx(wire)
        circuit.measure(range(len(basis)), range(len(basis)))
        return circuit


class Planned(BaseModel):
    """Describes a job, before it is sent. ``job`` is its position in the run.

    Attributes:
        qubits: The physical qubits that it uses of the run's chain.
        digest: The hash in its fingerprint.
        numbers: The angles and coefficients in its fingerprint.
        chip: With the first job, the backend as it was then.
    """

    record: Literal["planned"] = "planned"
    job: int
    primitive: str
    qubits: tuple[int, ...]
    shots: int
    digest: str
    numbers: Annotated[np.ndarray, _array("<f8")]
    circuits: Packed[Circuits] | None = None
    date: Date | None = None
    plan: Packed[Plan] | None = None
    chip: Packed[Snapshot] | None = None


class Sent(BaseModel):
    """A job's id, before it is awaited; and again with its bill, if it fails."""

    record: Literal["sent"] = "sent"
    job: int
    id: str
    billed_seconds: float | None = None


class Counts(BaseModel):
    """A `Tally`."""

    outcomes: Annotated[np.ndarray, _array("<i8")]
    counts: Annotated[np.ndarray, _array("<i4")]


class Result(BaseModel):
    """A job's counts, and what the bill grew by with it."""

    record: Literal["result"] = "result"
    job: int
    tallies: list[Counts]
    date: Date | None = None
    billed_seconds: float | None = None


class Finished(BaseModel):
    """The JSON document of a `solve`, whose jobs are those from ``job`` to before ``end``."""

    record: Literal["spectrum"] = "spectrum"
    job: int
    end: int
    document: Packed[dict[str, object]]


Record = Annotated[Planned | Sent | Result | Finished, Field(discriminator="record")]
_RECORD: pydantic.TypeAdapter[Record] = pydantic.TypeAdapter(Record)


def to_line(record: Header | Record) -> bytes:
    """A record as one line of the file."""
    return json.dumps(record.model_dump(exclude_none=True), allow_nan=False).encode() + b"\n"


@dataclass
class Entry:
    """What the records hold about one job.

    Attributes:
        date: When its result arrived, or else when it was planned.
        ids: The service's ids for it. The last one counts; any others failed or were duplicates.
        billed_seconds: For it and its failed tries; 0 if the service has not said.
        finished: With the first job of a `solve`, what came of that.
    """

    planned: Planned
    date: datetime | None
    ids: list[str] = field(default_factory=list)
    tallies: list[Tally] | None = None
    billed_seconds: float = 0.0
    finished: Finished | None = None

    @property
    def widths(self) -> list[int]:
        """The bits that each of its tallies has. Format 1 does not say, so they are inferred."""
        if self.planned.circuits is not None:
            return [len(basis) for _, basis, _ in self.planned.circuits.runs]
        highest = [int(tally.outcomes.max()) for tally in self.tallies or ()]
        return [max(len(self.planned.qubits), max(highest, default=0).bit_length())] * len(highest)


@dataclass
class Contents:
    """What a journal holds.

    Attributes:
        header: None if the file is empty, or ends within its header.
        entries: The jobs, by their position in the run.
        size: The bytes of the file.
        valid_size: Those of its complete records. The rest is a partly written one.
        read_only: Why no run may add to the file, if none may.
        changed: When the file was last written.
    """

    header: Header | None = None
    entries: dict[int, Entry] = field(default_factory=dict)
    size: int = 0
    valid_size: int = 0
    read_only: str | None = None
    changed: datetime | None = None

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubits that the run chose, from the calibration at that time."""
        return max((entry.planned.qubits for entry in self.entries.values()), key=len, default=())

    @property
    def chip(self) -> Chip | None:
        """The backend as it was at the run's first job, if that was recorded."""
        snapshot = self.entries[0].planned.chip if 0 in self.entries else None
        return None if snapshot is None else snapshot.chip()

    def date_of(self, entry: Entry) -> str:
        """When a job ran, in words. Format 1 has no date but that of the file."""
        if entry.date is None:
            return f"on or before {self.changed:%Y-%m-%d}"
        return f"on {entry.date:%Y-%m-%d}"

    def add(self, record: Record) -> None:
        """Take in the file's next record."""
        if isinstance(record, Planned):
            self.entries[record.job] = Entry(record, record.date)
            return
        entry = self.entries[record.job]
        if isinstance(record, Finished):
            entry.finished = record
            return
        if isinstance(record, Sent):
            entry.ids = [*(each for each in entry.ids if each != record.id), record.id]
        else:
            entry.tallies = [
                Tally(each.outcomes, each.counts.reshape(-1, len(each.outcomes)))
                for each in record.tallies
            ]
            entry.date = record.date
        entry.billed_seconds += record.billed_seconds or 0


def read_journal(path: Path) -> Contents:
    """Read every complete record of a journal of any format, without changing the file.

    Raises:
        InputError: The file is damaged, is from a later release, or is not a journal.
        OSError: It cannot be read.
    """
    if path.exists() and not (path.is_file() or path.is_dir()):  # a pipe or device may never end
        raise not_a_journal(path)
    content = path.read_bytes()
    *lines, unfinished = content.split(b"\n")
    if not lines:
        # Only the start of one of our own headers may be overwritten.
        opening = json.dumps({"format": FORMAT}).encode()[:-1]
        if not (unfinished.startswith(opening) or opening.startswith(unfinished)):
            raise not_a_journal(path)
        return Contents(size=len(content))
    header = _header(lines[0], path)
    contents = Contents(header, size=len(content), valid_size=len(lines[0]) + 1)
    contents.changed = datetime.fromtimestamp(path.stat().st_mtime, UTC)
    if header.format_version == 1:
        # It does not say whether its run was finished, so going on might pay for needless jobs.
        contents.read_only = "It is from release 0.1.0 or 0.2.0. Release 0.2.0 can resume its run."
    for number, line in enumerate(lines[1:], start=2):
        try:
            contents.add(_RECORD.validate_python(json.loads(line)))
        except _MALFORMED as error:
            # After a power cut the last record can be corrupt although its line is complete.
            if number == len(lines) and not unfinished:
                break
            raise InputError(f"The journal {path} is damaged at line {number}.") from error
        contents.valid_size += len(line) + 1
    return contents


def not_a_journal(path: Path) -> InputError:
    """The error for a file of another kind."""
    return InputError(f"{path} is not a qiskit-excited journal.")


def _header(line: bytes, path: Path) -> Header:
    try:
        record = json.loads(line)
        is_ours, version = record["format"] == FORMAT, record["format_version"]
        if is_ours and version in (1, VERSION):
            return Header.model_validate(record)
    except _MALFORMED:
        is_ours = False
    if not is_ours:
        raise not_a_journal(path)
    raise InputError(
        f"The journal {path} has format version {version!r:.20}, and this release reads up to "
        f"version {VERSION}. Upgrade qiskit-excited to open it."
    )
