"""Writes files atomically, and never over a file of another kind; reads and writes JSON."""

import json
import math
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar

from qiskit_excited.core.errors import InputError

FORMAT_VERSION = 1

PathLike = str | os.PathLike[str]
_T = TypeVar("_T")


class Kind(StrEnum):
    """What a file holds, in the words of a message."""

    SPECTRUM = "a saved spectrum"
    SCAN = "a saved scan"
    SEARCH = "a saved geometry search"
    JOURNAL = "a device's journal"
    JOURNAL_JSON = "a journal's export"
    CIRCUITS = "a journal's circuits"
    SPECTRUM_CSV = "a spectrum's CSV"
    SCAN_CSV = "a scan's CSV"
    BATCH_CSV = "the CSV of several files"
    GEOMETRY = "the last geometry of a search"
    TRAJECTORY = "the trajectory of a search"
    MOLDEN = "a Molden file that qiskit-excited wrote"
    PLOT = "a plot"


_XYZ_COMMENT = rb"\d+\ncharge=\S+ multiplicity=\S+ step="
_STARTS = {
    Kind.JOURNAL: rb'\{"format": "qiskit-excited journal"',
    Kind.CIRCUITS: rb'QISKIT.{,1000}"physical_qubits":.{,1000}"final_layout":',
    Kind.SPECTRUM_CSV: rb"state,multiplicity,irrep,excitation_energy_ev,",
    Kind.SCAN_CSV: rb"point,coordinate,label,state,curve,",
    Kind.BATCH_CSV: rb"file,state,multiplicity,irrep,excitation_energy_ev,",
    Kind.GEOMETRY: _XYZ_COMMENT + rb"(?!.* step=)",
    Kind.TRAJECTORY: _XYZ_COMMENT + rb"0 ",
    # We number the orbitals where other programs give their energies.
    Kind.MOLDEN: rb"\[Molden Format\]\nmade by pyscf.*\[MO\]\n Sym= [^\n]*\n Ene= +0\n",
    # Matplotlib names itself in a PNG and an SVG, and has its own second line in a PDF.
    Kind.PLOT: rb"(\x89PNG|<\?xml).{,1000}Matplotlib|%PDF-1\.\d\n%\xac\xdc \xab\xba",
}
_KEYS = {
    Kind.SPECTRUM: {"format_version", "method", "states"},
    Kind.SCAN: {"format_version", "coordinates", "points"},
    Kind.JOURNAL_JSON: {"format_version", "jobs", "spectra"},
    Kind.SEARCH: {"format_version", "symbols", "steps"},
}
# Each stays a stream when the shell has redirected it to a file.
_DESCRIPTOR = re.compile(r"/dev/std(out|err)|/(dev|proc/self)/fd/\d+")


def _kinds_of(content: bytes) -> list[Kind]:
    """Empty for a foreign file. A search's first frame alone is a geometry and a trajectory."""
    kinds = [kind for kind, start in _STARTS.items() if re.match(start, content, re.DOTALL)]
    if kinds or b'"format_version"' not in content:
        return kinds
    try:
        found = json.loads(content).keys()
    except (ValueError, RecursionError, AttributeError):
        return []
    return [kind for kind, keys in _KEYS.items() if keys <= found]


def _kinds_in(file: Path, start_bytes: int = 2**20) -> list[Kind]:
    """Only JSON is read to its end. The start must hold a Molden file's basis, and its mark."""
    with file.open("rb") as opened:
        start = opened.read(start_bytes)
        return _kinds_of(start + opened.read() if b"{" in start[:8] else start)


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
    if not set(found := _kinds_in(real_path(path))) & set(kinds):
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
    if suffix not in ("png", "svg", "pdf"):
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
    return not is_stream(first) and file_identity(first) == file_identity(second)


def file_identity(path: PathLike) -> Path | tuple[int, int]:
    """What all names and links of one file share, even if it does not exist yet."""
    target = real_path(path)
    try:
        status = target.stat()
    except OSError:
        return target
    return status.st_dev, status.st_ino


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write a file, so that a reader or a crash finds either the old content or the new.

    Raises:
        InputError: The path cannot be written, or holds another kind of file than ``content``.
        OSError: The writing failed, as on a full disk. The error names ``path``.
    """
    data = content.encode(errors="replace") if isinstance(content, str) else content
    check_replaceable(path, *_kinds_of(data))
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


@contextmanager
def sole_writer(path: PathLike | None) -> Iterator[None]:
    """Hold a file for this block, or raise an `InputError` if another run holds it."""
    if path is not None:
        check_writable(path)
    if path is None or is_stream(path):
        yield
        return
    from filelock import FileLock, Timeout

    # Each save replaces the file, so the lock lies beside it.
    target = real_path(path)
    marker = target.with_name(f".{target.name[:200]}.lock")
    lock = FileLock(marker, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"cannot write {os.fspath(path)}: another run is saving to it; wait for that run to "
            "end, or name another file"
        ) from None
    except (NotImplementedError, OSError):
        pass  # some file systems of clusters have no locks
    try:
        yield
    finally:
        lock.release()
        marker.unlink(missing_ok=True)


def check_molden_paths(path: PathLike, num_states: int, source: str | None = None) -> list[Path]:
    """All the files that may be written or removed for ``path``, once that is known to be safe.

    Args:
        source: The file from which the molecule was read.
    """
    check_not_input(path, source)
    check_replaceable(path, Kind.MOLDEN)
    paths = [_molden_path(path, state) for state in (None, *range(num_states))]
    paths += [each for each in _earlier_transitions(path) if each not in paths]
    for each in paths[1:]:
        check_not_input(each, source)
        check_replaceable(each, Kind.MOLDEN)
    return paths


def write_molden(path: PathLike, texts: Mapping[int | None, str]) -> list[Path]:
    """Write the text under None, which comes first, to ``path``, and each state's beside it.

    The files are one set, which replaces an earlier one whole.
    """
    for state, text in texts.items():
        write_atomically(_molden_path(path, state), text)
        if state is None:
            for stale in _earlier_transitions(path):
                stale.unlink()
    return [_molden_path(path, state) for state in texts]


def _earlier_transitions(path: PathLike) -> list[Path]:
    main = _molden_path(path, None).expanduser()
    pattern = re.compile(rf"{re.escape(main.stem)}\.nto\d+{re.escape(main.suffix)}")
    named = (each for each in main.parent.iterdir() if pattern.fullmatch(each.name))
    return sorted(each for each in named if has_content(each) and Kind.MOLDEN in _kinds_in(each))


def _molden_path(path: PathLike, state: int | None) -> Path:
    """A pipe or a device takes all the files, one after another."""
    main = Path(os.fsdecode(path))
    if state is None or is_stream(path):
        return main
    return main.with_name(f"{main.stem}.nto{state}{main.suffix}")


def json_value(value: object) -> Any:
    """A copy that strict JSON can hold. NaN and infinity become None, and other objects text."""
    if isinstance(value, Mapping):
        return {str(key): json_value(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [json_value(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int | None):
        return value
    return str(value).encode(errors="backslashreplace").decode()  # a file's name may be no UTF-8


def json_text(document: Mapping[str, object]) -> str:
    """The text of a JSON file."""
    return json.dumps(json_value(document), indent=2) + "\n"


def check_format_version(document: object, kind: str) -> None:
    """Refuse what is none of our documents, or that of a later release."""
    version = document.get("format_version") if isinstance(document, Mapping) else None
    if type(version) is not int or version < 1:
        raise InputError(f"is not a saved {kind}; it has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"has format_version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade qiskit-excited"
        )


def read_document(path: PathLike, kind: str, build: Callable[[dict[str, Any]], _T]) -> _T:
    """Read a result file, and pass its JSON object to ``build``. ``kind`` names it in errors."""
    file = real_path(path)
    try:
        document = json.loads(file.read_bytes(), parse_constant=lambda _: None)
        check_format_version(document, kind)
        return build(document)
    except InputError as error:
        cause = str(error)
    except OSError as error:
        cause = f"cannot be read ({error.strerror})"
    except (json.JSONDecodeError, UnicodeError, RecursionError):
        cause = "is damaged, or is not JSON"
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        why = f"{error} is missing" if isinstance(error, KeyError) else error
        cause = f"is damaged, or is not a saved {kind} ({why})"
    raise InputError(f"{os.fspath(path)}: {cause}")
