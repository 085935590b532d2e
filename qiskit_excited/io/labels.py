"""What an atom's label means: an element, a ghost or a dummy atom."""

import re

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.geometry import GHOST, as_element, element
from qiskit_excited.io.validation import quoted

# A point that only serves to place other atoms. It has no basis functions.
DUMMY = "X"

# No real label is longer, and the patterns below are then never slow.
_LONGEST_LABEL = 200
# Gaussian gives a Bq without an element no basis functions, so it is a dummy here.
_DUMMY = re.compile(r"(xx?|da|du|bq)(_?\d*)(\(.*\))?", re.IGNORECASE)
# A mass in Psi4, and part of the name in PySCF.
_AFTER_AT_SIGN = re.compile(r"(?<=\w)@[\d.]+(?=\)?$)")
_GHOSTS = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?:ghost|x|bq|gh)[-_:.]?([a-z].*)",  # PySCF, and NWChem's bqH
        r"@(.+)",  # Psi4
        r"gh(?:ost)?\((.+)\)",  # Psi4
        r"(.+):(?:\(\d+\))?",  # ORCA, perhaps with a fragment's number
        r"(.+)[-_(](?:bq|gh|ghost)(?:[-()].*)?",  # Gaussian
    )
)
_REFUSED = (
    ("tv", "is a translation vector, and periodic systems are not supported"),
    ("q", "is a point charge, and those are not supported"),
    (r"@.+\..+", "names a file to include; put its lines here instead"),
    (r".+>.*", "is an embedding potential, and those are not supported"),
    (r"(ghost|gh)[-_]?\d*", "is a ghost without an element; write it as in ghost-H"),
    (r".*\bznuc\b.*", "changes the nuclear charge, which is not supported"),
)


def as_centre(label: str) -> str | None:
    """The symbol of an element or a ghost, or `DUMMY`; None if the label is none of them.

    >>> [as_centre(label) for label in ("xe1", "He:", "@He", "Gh(He)", "X-He", "He-Bq", "DA", "Qq")]
    ['Xe', 'ghost-He', 'ghost-He', 'ghost-He', 'ghost-He', 'ghost-He', 'X', None]
    """
    if len(label) > _LONGEST_LABEL:
        return None
    label = _AFTER_AT_SIGN.sub("", label)
    if label.isalnum() and (symbol := as_element(label)):
        return symbol
    if _DUMMY.fullmatch(label):
        return DUMMY
    for pattern in _GHOSTS:
        if (match := pattern.fullmatch(label)) and (symbol := as_element(match[1])):
            return GHOST + symbol
    return as_element(label)


def is_diatomic_formula(word: str) -> bool:
    """Whether a word is two elements, as ``CO`` and ``HF`` are, which also pass for Co and Hf."""
    return len(word) == 2 and word.isalpha() and word.isupper() and all(map(as_element, word))


def centre(label: str, location: str) -> str:
    """What a label means, or an error that starts with ``location``."""
    symbol = as_centre(label)
    if symbol is None or "(" in label:
        for pattern, cause in _REFUSED:
            if re.fullmatch(pattern, label[:_LONGEST_LABEL], re.IGNORECASE):
                raise InputError(f"{location}: {quoted(label)} {cause}")
    return symbol or element(label, location)
