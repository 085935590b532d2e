"""The one place that opens input files of text."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterator

from qiskit_excited.core.errors import InputError, ProblemTooLargeError

# Tables of numbers have too few words to tell one code page from another.
_ENCODINGS = (
    *("ascii", "cp1252", "utf-8", "utf-8-sig"),
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
)
_CONVERTERS = {
    ".chk": "; Gaussian's formchk makes an fchk file of it",
    ".gbw": "; ORCA's orca_2mkl makes a Molden file of it",
}
_DASH_AS_MINUS = re.compile(r"\u2013(?<!\w.)(?=[\d.])")
# The first chunk must hold enough of a file to recognise its format, and so its size limit.
CHUNK_CHARACTERS = 2**20


def read_chunks(path: str, limit_for: Callable[[str], int]) -> Iterator[str]:
    """The text of a file, gzipped or not, in pieces of whole lines with Unix line ends.

    A line of more than a million characters may span several pieces.

    Args:
        path: The file, in UTF-8, UTF-16, UTF-32 or Windows' western code page.
        limit_for: Given the start of the text, returns the size limit, after gunzip.

    Raises:
        InputError: The file is missing, unreadable, empty, binary or too large.
    """
    size = limit = 0
    is_empty = True
    for chunk in map(normalise, _decoded(path)):
        limit = limit or limit_for(chunk)
        if (size := size + len(chunk)) > limit:
            raise ProblemTooLargeError(
                f"the file is larger than the limit of {limit / 2**20:g} MiB for its format"
            )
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
    from chardet import detect

    try:
        with open(path, "rb") as file:
            raw = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = io.BufferedReader(raw, CHUNK_CHARACTERS)  # type: ignore[type-var]
            start = data.peek().rstrip(b"\x1a")  # DOS ends a text with this control character
            found = detect(start, include_encodings=_ENCODINGS, max_bytes=CHUNK_CHARACTERS)
            if found["encoding"] is None:
                remedy = _CONVERTERS.get(os.path.splitext(path)[1].lower(), "")
                raise InputError(f"is a binary file, and only text formats are read{remedy}")
            with io.TextIOWrapper(data, found["encoding"], errors="replace", newline="") as text:
                while chunk := text.read(CHUNK_CHARACTERS):
                    yield chunk + text.readline(CHUNK_CHARACTERS)
    except FileNotFoundError:
        raise InputError("no such file") from None
    except IsADirectoryError:
        raise InputError("is a directory, not a file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("the gzip data is cut off or damaged") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
