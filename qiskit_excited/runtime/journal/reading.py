"""Read a journal of any format, without changing it."""

import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from qiskit_excited.core.errors import InputError
from qiskit_excited.runtime.journal import records
from qiskit_excited.runtime.journal.records import Entry, Header

# What a record with a missing or ill-typed field raises.
MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


@dataclass
class Contents:
    """What a journal holds.

    Attributes:
        header: None if the file is empty, or ends within its header.
        entries: The jobs, by their position in the run.
        size: The bytes of the file.
        valid_size: Those of its complete records. The rest is a partly written one.
        changed: When the file was last written, which is the only date that format 1 has.
    """

    header: Header | None = None
    entries: dict[int, Entry] = field(default_factory=dict)
    size: int = 0
    valid_size: int = 0
    changed: datetime | None = None


def read_journal(path: Path) -> Contents:
    """Read every complete record.

    Raises:
        InputError: The file is damaged, is from a later release, or is not a journal.
        OSError: It cannot be read.
    """
    if path.exists() and not (path.is_file() or path.is_dir()):  # a pipe or device may never end
        raise not_a_journal(path)
    content = path.read_bytes()
    changed = datetime.fromtimestamp(path.stat().st_mtime, UTC)
    *lines, unfinished = content.split(b"\n")
    if not lines:
        # Only the start of one of our own headers may be overwritten.
        opening = records.to_line({"format": records.FORMAT})[:-2]
        if not (unfinished.startswith(opening) or opening.startswith(unfinished)):
            raise not_a_journal(path)
        return Contents(size=len(content))
    contents = Contents(_header(lines[0], path), {}, len(content), len(lines[0]) + 1, changed)
    for number, line in enumerate(lines[1:], start=2):
        try:
            records.apply_record(json.loads(line), contents.entries)
        except MALFORMED as error:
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
        name, version = record["format"], record["format_version"]
        header = Header.from_record(record) if version in (1, records.VERSION) else None
    except MALFORMED:
        raise not_a_journal(path) from None
    if name != records.FORMAT:
        raise not_a_journal(path)
    if header is None:
        raise InputError(
            f"The journal {path} has format version {version!r:.20}, and this release reads up "
            f"to version {records.VERSION}. Upgrade qiskit-excited to open it."
        )
    return header
