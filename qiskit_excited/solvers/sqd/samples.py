"""Bit strings that were measured elsewhere, from Python objects or from files.

In text and in the rows of an array, qubit 0 comes last, as everywhere in Qiskit.
"""

from __future__ import annotations

import csv
import json
import os
import re
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from qiskit.primitives import BitArray, SamplerPubResult

from qiskit_excited.core.bits import masks_of
from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.bit_strings import masks_from
from qiskit_excited.io.lines import read_chunks

# Ten million distinct bit strings with their counts, which is more than a job may return.
_MAX_FILE_BYTES = 2**30
# A bit string, which may have spaces between its registers, or its value in hexadecimal.
_BINARY, _HEXADECIMAL = re.compile("(?:0b)?([01]+)"), re.compile("0x[0-9a-f]+")
# Shots in JSON: a long list of bit strings, or of rows of bits.
_SHOT = r'"[ 0-9a-fA-Fx]*+"|\[\s*+[01](?:\s*+,\s*+[01])*+\s*+\]'
_MANY_SHOTS = re.compile(rf"\[\s*+(?:(?:{_SHOT})\s*+,\s*+){{1000,}}+(?:{_SHOT})\s*+\]")
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_FORMS = "counts, a list of bit strings, an array of bits, a BitArray, or the path of a file"

# A table's separator, its width, and its columns of bit strings and of counts.
_Columns = tuple[str, int, int, int]
SamplesLike = Mapping | Iterable | BitArray | SamplerPubResult | os.PathLike[str]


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


def read_samples(given: object, width: int) -> Samples:
    """Samples in any of their forms, which must have this many bits."""
    where = ""
    try:
        if isinstance(given, str | os.PathLike):
            where = f" in {os.fspath(given)}"
            given = _loaded(os.path.expanduser(given))
        if len((samples := _read(given, width)).bit_strings):
            return samples
        raise InputError("there is no bit string")
    except InputError as error:
        raise InputError(f"samples{where}: {error}") from None
    except RecursionError:
        raise InputError("samples: they are nested too deeply") from None


def _loaded(path: str) -> object:
    """What a file holds: a NumPy array, JSON, or a bit string and perhaps a count on each line."""
    if os.path.isfile(path) and os.access(path, os.R_OK):
        with open(path, "rb") as file:
            if file.read(6).startswith((b"\x93NUMPY", b"PK\x03\x04")):
                return _numpy_arrays(path)
    chunks = read_chunks(path, lambda _: _MAX_FILE_BYTES)
    first = next(chunks)
    if not first.lstrip().startswith(("{", "[")):
        return _counted_lines(chain([first], chunks))
    text = _MANY_SHOTS.sub(_counted_shots, "".join([first, *chunks]))
    try:
        return json.loads(text, object_pairs_hook=_Pairs)
    except ValueError as error:
        raise InputError(f"the JSON is damaged or cut off ({error})") from None


def _counted_shots(shots: re.Match[str]) -> str:
    """A JSON list of shots as JSON counts. As a list, each shot would take a hundred bytes."""
    found = re.compile(_SHOT).finditer(shots.string, shots.start() + 1, shots.end() - 1)
    counts = Counter(map(re.Match.group, found))
    pairs = ((re.sub(r"\W", "", shot), count) for shot, count in counts.items())
    return "{" + ",".join(f'"{bits}":{count}' for bits, count in pairs) + "}"


class _Pairs(list):
    """Bit strings with their counts. Unlike a dict, it keeps a bit string that is repeated."""


def _numpy_arrays(path: str) -> object:
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return list(loaded.values())
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        raise InputError(f"the NumPy file is damaged, or holds pickled objects ({error})") from None


def _counted_lines(chunks: Iterable[str]) -> _Pairs:
    """Each line is one shot, unless every line has a count."""
    totals: dict[str, float] = defaultdict(float)
    # The first line of each kind: with no count, with any, with a whole one, or one like 9.500.
    first: dict[str, int] = {}
    columns = None
    for number, line, repeats in _distinct_lines(chunks):
        if line.lstrip().startswith("#"):
            continue
        if not totals and line.lstrip(' \t,;"')[:1].isalpha():
            columns = _columns(line) or columns
            continue
        bits, word, count = _line(number, line, columns)
        totals[bits] += repeats * count
        first.setdefault("counted" if word else "bare", number)
        if word.isdigit() and count:
            first.setdefault("whole", number)
        elif _MAYBE_THOUSANDS.fullmatch(word):
            first.setdefault("thousands", number)
    if "bare" in first and "counted" in first:
        raise InputError(f"line {first['bare']} has no count, although other lines have one")
    if "whole" in first and "thousands" in first:
        raise InputError(
            f"line {first['thousands']} has a count that may have decimals or a thousands "
            f"separator, beside the whole one on line {first['whole']}; write it plainly"
        )
    return _Pairs(totals.items())


def _distinct_lines(chunks: Iterable[str]) -> Iterator[tuple[int, str, int]]:
    """The first number, the text and the repeats of each filled line, chunk by chunk."""
    before = 0
    for chunk in chunks:
        lines = chunk.split("\n")
        numbers = dict(zip(reversed(lines), range(before + len(lines), before, -1), strict=True))
        for line, repeats in Counter(lines).items():
            if line.strip(' \t,;"'):
                yield numbers[line], line, repeats
        before += len(lines) - 1


def _columns(heading: str) -> _Columns | None:
    """Where a table's heading puts the bit strings and their counts, if it names both."""
    names = heading.lower().split(separator := max(",;\t", key=heading.count))
    bits = [n for n, name in enumerate(names) if re.search("bit|state|outcome|string", name)]
    counts = [n for n, name in enumerate(names) if re.search("count|prob|freq|weight", name)]
    is_clear = len(bits) == 1 and counts and bits[0] != counts[0]
    return (separator, len(names), bits[0], counts[0]) if is_clear else None


def _line(number: int, line: str, columns: _Columns | None) -> tuple[str, str, float]:
    """The bit string, the count as it is written, and its value."""
    with suppress(ValueError, IndexError, csv.Error):
        separator = columns[0] if columns else next((s for s in ";\t:," if s in line), " ")
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if columns:
            if any(fields[columns[1] :]):
                raise ValueError  # such as a thousands separator outside quotes
            bits, word = (fields[at].strip() for at in columns[2:])
        else:
            bits, *rest = filter(None, map(str.strip, fields))
            (word,) = rest or [""]
        count = float(word.replace(",", ".")) if word or columns else 1.0
        if 0 <= count < np.inf:
            return bits, word, count
    raise InputError(f"line {number} must hold a bit string and at most a count, not {line!r:.60}")


def _read(given: object, width: int) -> Samples:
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
        if not ((given == 0) | (given == 1)).all():
            raise InputError("an array of bits must hold only 0 and 1")
        # A mask takes eight bytes for each bit while it is made, so few are made at a time.
        parts = np.array_split(given.reshape(-1, width)[:, ::-1], given.size // 2**22 + 1)
        return Samples.pooled(Samples.of(masks_of(part)) for part in parts)
    if isinstance(given, np.ndarray) and given.dtype.kind in "iuSU":
        distinct, counts = np.unique(given, return_counts=True)
        return _read(_Pairs(zip(distinct.tolist(), counts.tolist(), strict=True)), width)
    if isinstance(given, np.ndarray):
        given = given.ravel().tolist()
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InputError(f"they must be {_FORMS}, not {type(given).__name__}")
    items = list(given)
    if all(isinstance(item, str | bytes | Real) for item in items):
        return _read(Counter(items), width)
    if all(_is_row(item) for item in items):
        for length in {len(item) for item in items}:
            _check_width(length, width)
        return _read(np.array(items), width)
    return Samples.pooled(_read(item, width) for item in items)


def _is_row(item: object) -> bool:
    if not isinstance(item, list | tuple | np.ndarray) or getattr(item, "ndim", 1) != 1:
        return False
    return len(item) > 0 and all(isinstance(b, Real | np.bool_) and b in (0, 1) for b in item)


def _mask(key: object, width: int) -> int:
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


def _count(key: object, count: object) -> float:
    if isinstance(count, bool) or not isinstance(count, Real) or not 0 <= count < 2**63:  # type: ignore[operator]
        raise InputError(f"the count of {key} must be a number from 0 to 2^63, not {count!r:.40}")
    return float(count)


def _check_width(found: int, width: int) -> None:
    if found != width:
        raise InputError(
            f"a bit string has {found} bits, but the problem needs {width}: one for each qubit of "
            "an operator, or two for each active orbital of a molecule"
        )
