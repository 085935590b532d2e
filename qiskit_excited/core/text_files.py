"""The one place that opens input files of text."""

import gzip
import io
import json
import os
import re
import zlib
from collections.abc import Callable, Iterator

from bs4 import UnicodeDammit

from qiskit_excited.core.errors import InputError, ProblemTooLargeError

# The first chunk must hold enough of a file to recognise its format, and so its size limit.
_CHUNK_CHARACTERS = 2**20
_CONVERTERS = {
    ".chk": "; Gaussian's formchk makes an fchk file of it",
    ".gbw": "; ORCA's orca_2mkl makes a Molden file of it",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_DASH_AS_MINUS = re.compile(r"\u2013(?<!\w.)(?=[\d.])")


def read_text(path: str, limit_for: Callable[[str], int]) -> str:
    """The whole text of a file; see `read_chunks`."""
    if os.path.isfile(path):
        # Check the size first, so that a file over the limit is never held in memory.
        for _ in read_chunks(path, limit_for):
            pass
    return "".join(read_chunks(path, limit_for))


def read_chunks(path: str, limit_for: Callable[[str], int]) -> Iterator[str]:
    """The text of a file, gzipped or not, in pieces of whole lines with Unix line ends.

    UTF-8, UTF-16, UTF-32 and Windows' western code page are decoded. A line of more than a million
    characters may span several pieces.

    Args:
        path: The file.
        limit_for: Given the start of the text, returns the size limit, after gunzip.

    Raises:
        InputError: The file is missing, unreadable, empty, binary or too large.
    """
    size = limit = 0
    is_empty = True
    for chunk in _decoded(path):
        limit = limit or limit_for(chunk)
        if (size := size + len(chunk)) > limit:
            raise ProblemTooLargeError(
                f"the file is larger than the limit of {limit / 2**20:g} MiB for its format"
            )
        if _CONTROL.search(chunk):
            remedy = _CONVERTERS.get(os.path.splitext(path)[1].lower(), "")
            raise InputError(f"is a binary file, and only text formats are read{remedy}")
        chunk = normalise(chunk)
        is_empty = is_empty and not chunk.strip()
        yield chunk
    if is_empty:
        raise InputError("the file is empty")


def normalise(text: str) -> str:
    """Undo what editors do: line ends, typographic minus signs, spaces and invisible marks."""
    for old, new in (("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\u2212", "-")):
        text = text.replace(old, new)
    for invisible in "\ufeff\u200b\x1a":
        text = text.replace(invisible, "")
    return _DASH_AS_MINUS.sub("-", text.replace("\xa0", " "))


def _decoded(path: str) -> Iterator[str]:
    try:
        with open(path, "rb") as file:
            raw = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = io.BufferedReader(raw, _CHUNK_CHARACTERS)  # type: ignore[type-var]
            start = data.peek()
            encodings = [json.detect_encoding(start), "cp1252", "latin-1"]
            encoding = UnicodeDammit(start, encodings).original_encoding
            with io.TextIOWrapper(data, encoding, errors="replace", newline="") as text:
                while chunk := text.read(_CHUNK_CHARACTERS):
                    yield chunk + text.readline(_CHUNK_CHARACTERS)
    except FileNotFoundError:
        raise InputError("no such file") from None
    except IsADirectoryError:
        raise InputError("is a directory, not a file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("the gzip data is cut off or damaged") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
