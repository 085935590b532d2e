"""``basis="auto"``: the diffuse basis that suits a molecule's size and elements."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.geometry import GHOST
from qiskit_excited.molecules.basis import basis_text, build_molecule

# The basis of the heavy atoms, that of hydrogen, and the most functions that a molecule may then
# have. The first keeps benzene to a few minutes, and the time grows as the fourth power.
_LADDER = (
    ("aug-cc-pvdz", "aug-cc-pvdz", 200),
    ("aug-cc-pvdz", "cc-pvdz", 260),
    ("6-31+g*", "6-31+g*", np.inf),
)
# For the elements that those lack. Beyond krypton it has core potentials.
_FOR_OTHER_ELEMENTS = "def2-svpd"


def diffuse_basis(symbols: Sequence[str]) -> str:
    """The largest of a few diffuse bases that these atoms can afford.

    >>> diffuse_basis(["O", "H", "H"]), diffuse_basis(["H", "I"])
    ('aug-cc-pvdz', 'aug-cc-pvdz, I=def2-svpd')
    >>> diffuse_basis(["C"] * 10 + ["H"] * 8)
    '6-31+g*'

    Raises:
        InputError: An element has none of them.
    """
    elements = [symbol.removeprefix(GHOST) for symbol in symbols]
    for heavy, hydrogen, limit in _LADDER:
        chosen = {e: _first_with(e, hydrogen if e == "H" else heavy) for e in set(elements)}
        if sum(chosen[element][1] for element in elements) <= limit:
            break
    others = {element: name for element, (name, _) in chosen.items() if name != heavy}
    return basis_text(({"default": heavy} if len(others) < len(chosen) else {}) | others)


def _first_with(element: str, preferred: str) -> tuple[str, int]:
    """The name of a basis that has the element, and its number of functions."""
    for name in preferred, _FOR_OTHER_ELEMENTS:
        with suppress(InputError):
            return name, build_molecule([element], np.zeros((1, 3)), name).nao
    raise InputError(
        f"PySCF has no diffuse basis for {element}; name one that it has, such as crenbl"
    )
