"""Result files: written atomically and only over their own kind, and validated when read."""

from __future__ import annotations

import json
import math
import os
import re
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar

from qiskit_excited.core.errors import InputError
from qiskit_excited.reports.file_kinds import Kind, kinds_in, kinds_of

FORMAT_VERSION = 1
PLOT_FORMATS = ("png", "svg", "pdf")

PathLike = str | os.PathLike[str]
_T = TypeVar("_T")
# Each stays a stream when the shell has redirected it to a file.
_DESCRIPTOR = re.compile(r"/dev/std(out|err)|/(dev|proc/self)/fd/\d+")


def check_writable(path: PathLike) -> None:
    """Raise an `InputError` for a path at which no file can be written."""
    target = real_path(path)
    try:
        if target.is_dir() or os.fsdecode(path).endswith(("/", os.sep)):
            cause = "it is a directory"
        elif os.path.exists(target) and not os.access(target, os.W_OK):
            cause = "permission denied"
        elif is_stream(path):
            return
        elif not target.parent.is_dir():
            cause = "its directory does not exist"
        else:
            TemporaryFile(dir=target.parent).close()
            return
    except OSError as error:
        cause = str(error.strerror).lower()
    raise InputError(f"cannot write {os.fspath(path)}: {cause}")


def check_replaceable(path: PathLike, *kinds: Kind) -> None:
    """As `check_writable`, and refuse a file that is neither empty nor of one of these kinds."""
    check_writable(path)
    if not has_content(path):
        return
    if not set(found := kinds_in(real_path(path))) & set(kinds):
        held = f"{found[0]}, " if found else ""
        raise InputError(
            f"cannot write {os.fspath(path)}: it exists, and is {held}not "
            f"{kinds[0] if kinds else 'of the same kind'}; remove it, or name another file"
        )


def check_not_input(path: PathLike, *inputs: str | None) -> None:
    """Refuse to replace a file from which the result comes, even one of the right kind."""
    for source in filter(None, inputs):
        if is_same_file(path, source):
            raise InputError(
                f"cannot write {os.fspath(path)}: that would overwrite the input, {source}"
            )


def plot_format(path: PathLike) -> str:
    """The image format, from the suffix of the file's name."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in PLOT_FORMATS:
        raise InputError(f"a plot's name must end in .png, .svg or .pdf, not {os.fspath(path)}")
    return suffix


def real_path(path: PathLike) -> Path:
    """The absolute path, with ``~`` expanded and symbolic links resolved."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"path must be a file's name, not {type(path).__name__}")
    return Path(os.path.realpath(os.path.expanduser(path)))


def is_stream(path: PathLike) -> bool:
    """Whether a path is a pipe or a device, which must be written to and never replaced."""
    if _DESCRIPTOR.fullmatch(os.fsdecode(path)):
        return os.path.exists(path)
    name = os.path.expanduser(path)
    return os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)


def has_content(path: PathLike) -> bool:
    """Whether to write to a path would replace something."""
    target = real_path(path)
    return not is_stream(path) and target.is_file() and target.stat().st_size > 0


def is_same_file(first: PathLike, second: PathLike) -> bool:
    """Whether to write to the first path would replace the second, under any name or link."""
    if is_stream(first):
        return False
    paths = real_path(first), real_path(second)
    return paths[0] == paths[1] or (all(map(os.path.exists, paths)) and os.path.samefile(*paths))


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write a file, so that a reader or a crash finds either the old content or the new.

    Raises:
        InputError: The path cannot be written, or holds another kind of file than ``content``.
        OSError: The writing failed, as on a full disk. The error names ``path``.
    """
    data = content.encode(errors="replace") if isinstance(content, str) else content
    check_replaceable(path, *kinds_of(data))
    try:
        if is_stream(path):
            with open(os.path.expanduser(path), "ab") as stream:
                stream.write(data)
        else:
            _replace(real_path(path), data)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


def _replace(target: Path, data: bytes) -> None:
    # The name is shortened so that the additions stay within the file system's limit.
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def json_text(document: Mapping[str, Any]) -> str:
    """Strict JSON, in which NaN and infinity are null."""
    return json.dumps(_without_nan(document), indent=2, allow_nan=False) + "\n"


def read_document(path: PathLike, kind: str, build: Callable[[dict[str, Any]], _T]) -> _T:
    """Read a result file, and pass its JSON object to ``build``. ``kind`` names it in errors."""
    name = os.fspath(path)
    try:
        document = json.loads(real_path(path).read_bytes(), parse_constant=lambda _: None)
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror})") from None
    except (ValueError, RecursionError):
        raise InputError(f"{name}: is damaged, or is not JSON") from None
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{name}: is not a saved {kind}; it has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name}: has format_version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade qiskit-excited"
        )
    try:
        return build(document)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{name}: is damaged, or is not a saved {kind} ({cause})") from None


def typed_value(document: Mapping[str, Any], key: str, kind: Any) -> Any:
    """``document[key]``, checked to be of type ``kind``. If that allows None, it may be absent."""
    value = document.get(key) if isinstance(None, kind) else document[key]
    if type(value) is int and isinstance(0.0, kind):
        return float(value)
    if not isinstance(value, kind):
        raise TypeError(f"{key!r} cannot be {value!r:.40}")
    return value


def _without_nan(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
