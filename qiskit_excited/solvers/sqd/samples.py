"""Bit strings that were measured elsewhere, from Python objects or from files.

In text and in the rows of an array, qubit 0 comes last, as everywhere in Qiskit.
"""

from __future__ import annotations

import json
import os
import re
import zipfile
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BitArray, SamplerPubResult

from qiskit_excited.core.bits import masks_of
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.text_files import read_text
from qiskit_excited.evaluation.bit_strings import masks_from

# Ten million distinct bit strings with their counts, which is more than a job may return.
_MAX_FILE_BYTES = 2**30
_NUMPY_FILES = (b"\x93NUMPY", b"PK\x03\x04")
# A bit string, which may have spaces between its registers, or its value in hexadecimal.
_BINARY, _HEXADECIMAL = re.compile("(?:0b)?([01]+)"), re.compile("0x[0-9a-f]+")
_FORMS = "counts, a list of bit strings, an array of bits, a BitArray, or the path of a file"

SamplesLike = Mapping[Any, float] | Iterable[Any] | BitArray | SamplerPubResult | os.PathLike[str]


class Samples(NamedTuple):
    """Distinct bit strings as masks, with qubit i in bit i, and their counts or probabilities."""

    bit_strings: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, bit_strings: np.ndarray, counts: np.ndarray | None = None) -> Samples:
        """From bit strings that may repeat."""
        distinct, indices = np.unique(bit_strings, return_inverse=True)
        totals = np.bincount(indices, counts, len(distinct)).astype(float)
        return cls(distinct[totals > 0], totals[totals > 0])

    @classmethod
    def pooled(cls, parts: Iterable[Samples]) -> Samples:
        """The samples of several circuits together."""
        return cls.of(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def shots(self) -> int | None:
        """None if there are only probabilities."""
        return None if (self.counts % 1).any() else int(self.counts.sum())


def read_samples(given: Any, width: int) -> Samples:
    """Samples in any of their forms, which must have this many bits."""
    is_file = isinstance(given, str | os.PathLike)
    try:
        samples = _read(_loaded(os.path.expanduser(given)) if is_file else given, width)
        if not len(samples.bit_strings):
            raise InputError("there is no bit string")
    except InputError as error:
        raise InputError(
            f"samples{f' in {os.fspath(given)}' if is_file else ''}: {error}"
        ) from None
    except RecursionError:
        raise InputError("samples: they are nested too deeply") from None
    return samples


def _loaded(path: str) -> Any:
    """What a file holds: a NumPy array, JSON, or a bit string and perhaps a count on each line."""
    if os.path.isfile(path) and os.access(path, os.R_OK):
        with open(path, "rb") as file:
            if file.read(len(_NUMPY_FILES[0])).startswith(_NUMPY_FILES):
                return _numpy_arrays(path)
    text = read_text(path, lambda _: _MAX_FILE_BYTES).strip()
    if not text.startswith(("{", "[")):
        lines = [each for each in enumerate(text.split("\n"), 1) if each[1].strip()[:1] not in "#"]
        has_heading = bool(lines) and not re.search(r"\d", lines[0][1])
        return _counted({number: _line(number, line) for number, line in lines[has_heading:]})
    try:
        return json.loads(text, object_pairs_hook=_Pairs)
    except ValueError as error:
        raise InputError(f"the JSON is damaged or cut off ({error})") from None


class _Pairs(list):
    """Bit strings with their counts. Unlike a dict, it keeps a bit string that is repeated."""


def _numpy_arrays(path: str) -> Any:
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return list(loaded.values())
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        raise InputError(f"the NumPy file is damaged, or holds pickled objects ({error})") from None


def _counted(lines: Mapping[int, tuple[str, float | None]]) -> _Pairs:
    """Each line is one shot, unless every line has a count."""
    bare = [number for number, (_, count) in lines.items() if count is None]
    if 0 < len(bare) < len(lines):
        raise InputError(f"line {bare[0]} has no count, although other lines have one")
    return _Pairs((bits, 1 if count is None else count) for bits, count in lines.values())


def _line(number: int, line: str) -> tuple[str, float | None]:
    bits, *rest = re.split(r"[\s,;:]+", line.replace('"', " ").strip(" \t,;"))
    try:
        (count,) = map(float, rest) if rest else [None]
    except ValueError:
        raise InputError(
            f"line {number} must hold a bit string and at most a count, not {line.strip()!r:.60}"
        ) from None
    return bits, count


def _read(given: Any, width: int) -> Samples:
    if isinstance(given, SamplerPubResult):
        given = given.join_data()
    if isinstance(given, BitArray):
        _check_width(given.num_bits, width)
        return Samples.of(masks_from(given))
    if isinstance(given, Mapping | _Pairs):
        pairs = list(given.items() if isinstance(given, Mapping) else given)
        if nested := [value for key, value in pairs if key in ("counts", "samples")]:
            return _read(nested[0], width)
        masks = np.array([_mask(key, width) for key, _ in pairs], np.uint64)
        return Samples.of(masks, np.array([_count(*pair) for pair in pairs]))
    if isinstance(given, np.ndarray) and given.ndim > 1 and given.dtype.kind in "biuf":
        _check_width(given.shape[-1], width)
        if not np.isin(given, (0, 1)).all():
            raise InputError("an array of bits must hold only 0 and 1")
        return Samples.of(masks_of(given.reshape(-1, width)[:, ::-1]))
    if isinstance(given, np.ndarray):
        given = given.ravel().tolist()
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InputError(f"they must be {_FORMS}, not {type(given).__name__}")
    items = list(given)
    if all(isinstance(item, str | bytes | Real) for item in items):
        return Samples.of(np.array([_mask(item, width) for item in items], np.uint64))
    if all(_is_row(item) for item in items):
        for length in {len(item) for item in items}:
            _check_width(length, width)
        return _read(np.array(items), width)
    return Samples.pooled(_read(item, width) for item in items)


def _is_row(item: Any) -> bool:
    is_list = isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim == 1)
    return (
        is_list
        and len(item) > 0
        and all(isinstance(b, Real | np.bool_) and b in (0, 1) for b in item)
    )


def _mask(key: Any, width: int) -> int:
    text = key.decode("latin-1") if isinstance(key, bytes) else key
    text = "".join(text.split()).lower() if isinstance(text, str) else ""
    if binary := _BINARY.fullmatch(text):
        _check_width(len(binary[1]), width)
        return int(binary[1], 2)
    if _HEXADECIMAL.fullmatch(text):
        key = int(text, 16)
    if isinstance(key, bool) or not isinstance(key, Integral) or int(key) < 0:
        raise InputError(f"{key!r:.70} is not a bit string")
    _check_width(max(int(key).bit_length(), width), width)
    return int(key)


def _count(key: Any, count: Any) -> float:
    if isinstance(count, bool) or not isinstance(count, Real) or not 0 <= count < 2**63:  # type: ignore[operator]
        raise InputError(f"the count of {key} must be a number from 0 to 2^63, not {count!r:.40}")
    return float(count)


def _check_width(found: int, width: int) -> None:
    if found != width:
        raise InputError(
            f"a bit string has {found} bits, but the problem needs {width}: one for each qubit of "
            "an operator, or two for each active orbital of a molecule"
        )
