"""The ways in which people and programs spell the name of an irrep."""

from __future__ import annotations

import re
import unicodedata

# What keyboards and word processors put in place of a prime and of a double prime.
_PRIMES = str.maketrans(dict.fromkeys("′’‘´`ʹʼ", "'") | dict.fromkeys('"″”“ʺ', "''"))
# Spaces, and the marks with which LaTeX and plain text set a subscript or a superscript.
_MARKUP = re.compile(r"\\(?:mathrm|text|rm)|[\s_^{}$\\-]")
# Psi4 writes Ap and App.
_PRIMES_IN_LETTERS = {"ap": "a'", "app": "a''", "adoubleprime": "a''"}


def same_irrep(first: object, second: object) -> bool:
    """Whether two names are spellings of one irrep. None, an unknown irrep, matches no name.

    >>> [same_irrep('A"', name) for name in ("A''", "a″", "App", "A'")]
    [True, True, True, False]
    >>> [same_irrep("B1u", name) for name in ("b1u", "B₁ᵤ", "B_{1u}", "B1")]
    [True, True, True, False]
    """
    return first is not None and second is not None and _plain(first) == _plain(second)


def _plain(name: object) -> str:
    """The name in lower-case ASCII, with an apostrophe for each prime."""
    text = unicodedata.normalize("NFKC", str(name).translate(_PRIMES)).lower()
    if text.lstrip().startswith("-"):
        return text
    text = _MARKUP.sub("", text)
    return _PRIMES_IN_LETTERS.get(text, text.replace("prime", "'"))
