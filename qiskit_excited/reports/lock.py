"""Keeps two runs from saving their progress to one file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from qiskit_excited.core.errors import InputError
from qiskit_excited.reports.files import PathLike, check_writable, is_stream, real_path
from qiskit_excited.runtime.journal.lock import FileLock


@contextmanager
def sole_writer(path: PathLike | None) -> Iterator[None]:
    """Hold a file for this block, or raise an `InputError` if another run holds it."""
    if path is not None:
        check_writable(path)
    if path is None or is_stream(path):
        yield
        return
    # Each save replaces the file, so the lock lies beside it.
    target = real_path(path)
    marker = target.with_name(f".{target.name[:200]}.lock")
    lock = FileLock(marker)
    if not lock.acquire():
        raise InputError(
            f"cannot write {os.fspath(path)}: another run is saving to it; wait for that run to "
            "end, or name another file"
        )
    try:
        yield
    finally:
        lock.release()
        marker.unlink(missing_ok=True)
