"""Where a spectrum's Molden files go. They are one set, which replaces an earlier one whole."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from qiskit_excited.reports.file_kinds import Kind, kinds_in
from qiskit_excited.reports.files import (
    PathLike,
    check_not_input,
    check_replaceable,
    has_content,
    is_stream,
    write_atomically,
)


def check_molden_paths(path: PathLike, num_states: int, source: str | None = None) -> list[Path]:
    """All the files that may be written or removed for ``path``, once that is known to be safe.

    Args:
        source: The file from which the molecule was read.
    """
    check_not_input(path, source)
    check_replaceable(path, Kind.MOLDEN)
    paths = [_path_of(path, state) for state in (None, *range(num_states))]
    paths += [each for each in _earlier_transitions(path) if each not in paths]
    for each in paths[1:]:
        check_not_input(each, source)
        check_replaceable(each, Kind.MOLDEN)
    return paths


def write_molden(path: PathLike, texts: Mapping[int | None, str]) -> list[Path]:
    """Write the text under None, which comes first, to ``path``, and each state's beside it."""
    for state, text in texts.items():
        write_atomically(_path_of(path, state), text)
        if state is None:
            for stale in _earlier_transitions(path):
                stale.unlink()
    return [_path_of(path, state) for state in texts]


def _earlier_transitions(path: PathLike) -> list[Path]:
    main = _path_of(path, None).expanduser()
    pattern = re.compile(rf"{re.escape(main.stem)}\.nto\d+{re.escape(main.suffix)}")
    named = (each for each in main.parent.iterdir() if pattern.fullmatch(each.name))
    return sorted(each for each in named if has_content(each) and Kind.MOLDEN in kinds_in(each))


def _path_of(path: PathLike, state: int | None) -> Path:
    """A pipe or a device takes all the files, one after another."""
    main = Path(os.fsdecode(path))
    if state is None or is_stream(path):
        return main
    return main.with_name(f"{main.stem}.nto{state}{main.suffix}")
