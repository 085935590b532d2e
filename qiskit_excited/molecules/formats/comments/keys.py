"""Finds the keys and their values in a comment."""

import re
from collections.abc import Iterator

# After these words, a charge is not the molecule's and a unit not that of the coordinates.
_OTHER_QUANTITY = re.compile(
    r"\b(partial|mulliken|atomic|nuclear|point|esp|resp|nbo|npa|hirshfeld|effective|fragment|max"
    r"|energy|energies|forces?|dipole|time|gradients?)[ -]$"
)
# Room for the longest of those words.
_QUALIFIER_LENGTH = 20
_SCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉²³⁺⁻", "012345678923+-")


def plain(comment: str) -> str:
    """The comment in lower case and with single spaces, as the other functions expect it."""
    return " ".join(without_scripts(comment).lower().split())


def without_scripts(comment: str) -> str:
    """The comment with its subscripts and superscripts on the line.

    >>> without_scripts("H₂O⁺")
    'H2O+'
    """
    return comment.translate(_SCRIPTS)


def values_of(key: str, text: str, separator: str = "[=: ]") -> Iterator[str]:
    """The word after each use of a key, which is a pattern.

    >>> list(values_of("charge", 'charge=1, charge: 2 {"charge": 3} partial charge 4'))
    ['1', '2', '3']
    """
    pattern = rf"""(?<![^\s,;/(\[{{|#!])(["']?)(?:{key})\1 ?{separator} ?["']? ?"""
    # The value is only looked at, since it can itself be the next key.
    for match in re.finditer(rf"""{pattern}(?=([^\s"';)\]}}|=]{{1,1000}}))""", text):
        if not is_of_other_quantity(text, match.start()):
            yield re.sub(r",[a-z_].*|(?<=\d)/[a-z].*|[,.]$", "", match[2])


def is_of_other_quantity(text: str, start: int) -> bool:
    """Whether a word such as "partial" or "energy" stands before this place."""
    return _OTHER_QUANTITY.search(text, max(0, start - _QUALIFIER_LENGTH), start) is not None
