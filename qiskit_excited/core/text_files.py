"""The one place that opens input files of text."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Callable, Iterator

from qiskit_excited.core.errors import InputError, ProblemTooLargeError

# The first chunk must hold enough of a file to recognise its format, and so its size limit.
_CHUNK_BYTES = 2**20
# In UTF-16, nearly half the bytes of Latin text are zero; in other encodings none is.
_UTF16_ZERO_FRACTION = 0.3
_UTF16_SAMPLE_BYTES = 400
# The UTF-32 byte order marks come first, since one of them starts with a UTF-16 mark.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONVERTERS = {
    ".chk": "; Gaussian's formchk makes an fchk file of it",
    ".gbw": "; ORCA's orca_2mkl makes a Molden file of it",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_DASH_AS_MINUS = re.compile(r"\u2013(?<!\w.)(?=[\d.])")


def read_text(path: str, limit_for: Callable[[str], int]) -> str:
    """The text of a file in any common encoding, gzipped or not, with Unix line ends.

    Args:
        path: The file.
        limit_for: Given the start of the text, returns the size limit in bytes, after gunzip.

    Raises:
        InputError: The file is missing, unreadable, empty, binary or too large.
    """
    if os.path.isdir(path):
        raise InputError("is a directory, not a file")
    try:
        if os.path.isfile(path):
            # Check the size first, so that a file over the limit is never held in memory.
            for _ in _chunks(path, limit_for):
                pass
        text = _decode(b"".join(_chunks(path, limit_for)))
    except FileNotFoundError:
        raise InputError("no such file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("the gzip data is cut off or damaged") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    if _CONTROL.search(text):
        remedy = _CONVERTERS.get(os.path.splitext(path)[1].lower(), "")
        raise InputError(f"is a binary file, and only text formats are read{remedy}")
    text = normalise(text)
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text


def normalise(text: str) -> str:
    """Undo what editors do: line ends, typographic minus signs, spaces and invisible marks."""
    for old, new in (("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\u2212", "-")):
        text = text.replace(old, new)
    for invisible in "\ufeff\u200b\x1a":
        text = text.replace(invisible, "")
    return _DASH_AS_MINUS.sub("-", text.replace("\xa0", " "))


def _chunks(path: str, limit_for: Callable[[str], int]) -> Iterator[bytes]:
    with open(path, "rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        size = limit = 0
        while chunk := stream.read(_CHUNK_BYTES):
            limit = limit or limit_for(normalise(_decode(chunk)))
            size += len(chunk)
            if size > limit:
                raise ProblemTooLargeError(
                    f"the file is larger than the limit of {limit / 2**20:g} MiB for its format"
                )
            yield chunk


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # Without a mark, UTF-16 shows as a zero in nearly every second byte.
    head = data[:_UTF16_SAMPLE_BYTES]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > _UTF16_ZERO_FRACTION * len(head):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Only comments have non-ASCII text, so a wrong code page changes no number.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
