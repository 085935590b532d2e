"""Result files: written atomically, and validated when read."""

from __future__ import annotations

import json
import math
import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from qiskit_excited.core.errors import InputError

FORMAT_VERSION = 1
PLOT_FORMATS = ("png", "svg", "pdf")

PathLike = str | os.PathLike[str]
_T = TypeVar("_T")


def check_writable(path: PathLike) -> None:
    """Raise an `InputError` for a path that `write_atomically` could not write."""
    target = real_path(path)
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        cause = "it is a directory"
    elif is_stream(path):
        return
    elif not target.parent.is_dir():
        cause = "its directory does not exist"
    elif not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
        cause = "permission denied"
    else:
        return
    raise InputError(f"cannot write {os.fspath(path)}: {cause}")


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
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace a file, so that a reader or a crash finds either the old content or the new."""
    data = content.encode(errors="replace") if isinstance(content, str) else content
    check_writable(path)
    if is_stream(path):
        Path(path).write_bytes(data)
        return
    target = real_path(path)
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
