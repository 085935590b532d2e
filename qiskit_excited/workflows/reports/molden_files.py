"""Where a spectrum's Molden files go."""

import os
from collections.abc import Mapping
from pathlib import Path

from qiskit_excited.core.errors import InputError
from qiskit_excited.workflows.reports.files import (
    PathLike,
    check_writable,
    is_stream,
    write_atomically,
)


def check_molden_paths(path: PathLike, num_states: int) -> list[Path]:
    """All the files that may be written for ``path``, once each is known to be writable."""
    check_writable(path)
    if is_stream(path):
        raise InputError(f"cannot write Molden files to {os.fspath(path)}: there are several")
    paths = [_path_of(path, state) for state in (None, *range(num_states))]
    for each in paths:
        check_writable(each)
    return paths


def write_molden(path: PathLike, texts: Mapping[int | None, str]) -> list[Path]:
    """Write the text under None to ``path``, and each state's beside it."""
    for state, text in texts.items():
        write_atomically(_path_of(path, state), text)
    return [_path_of(path, state) for state in texts]


def _path_of(path: PathLike, state: int | None) -> Path:
    main = Path(os.fsdecode(path))
    return main if state is None else main.with_name(f"{main.stem}.nto{state}{main.suffix}")
