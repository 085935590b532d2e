"""The charge and the multiplicity in a comment."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.formats.atom_lines import Line
from qiskit_excited.molecules.formats.comments.keys import (
    is_of_other_quantity,
    plain,
    values_of,
    without_scripts,
)
from qiskit_excited.molecules.formats.text import as_number, is_integer
from qiskit_excited.molecules.geometry import Geometry, Note
from qiskit_excited.molecules.validation import quoted

# Two bare numbers within these are a likely charge and multiplicity: from Fe(3+) to Gd's octet.
_LIKELY_CHARGE, _LIKELY_MULTIPLICITY = 3, 8
# Two bare numbers beyond this are counters or times, and are not worth a note.
_POSSIBLE_VALUE = 9

# With an equals sign, these are extended xyz's keys, and their values must be whole numbers.
_STRICT_CHARGE, _STRICT_MULTIPLICITY = "(?:total_)?charge", "(?:spin_)?mult(?:iplicity)?"
_CHARGE = r"(?:(?:total|tot|net|molecular|formal)[ _-]?)?(?:charge|chrg|chg)"
_MULTIPLICITY = r"(?:(?:spin|molecular)[ _-]?)?(?:multiplicity|multip|multi|mult|mul)|2s ?\+ ?1"
_UNPAIRED = r"uhf|nopen|(?:n|num)?_?unpaired(?:[ _]electrons)?|ms2|2s"
_MULTIPLICITY_NAMES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")
_NAMED_MULTIPLICITY = re.compile(
    rf"""\b(?:{_MULTIPLICITY}|spin) ?[=:] ?["']?({"|".join(_MULTIPLICITY_NAMES)})\b["']?"""
)
_AND = "(?: ?[,/&_] ?| and | )"
_JOINT_KEYS = re.compile(rf"\b{_CHARGE}{_AND}(?:{_MULTIPLICITY})\)? ?[=:]?(.*)")
_CHARGE_AND_SPIN = re.compile(rf"\b{_CHARGE}{_AND}spin\)? ?[=:]? ?[+-]?[1-9]")
_PAIR = re.compile(
    r"[ #!*]*(?:xyz )?[(\[\"]?([+-]?\d{1,9})[ ,;]+(\d{1,9})[)\]\"]?(?:[ ,;]+(.*))?", re.ASCII
)
_ION = re.compile(
    r"\b(?:(?:mono|di|tri)?(?:cat|an)ion(?:ic)?|(?:de)?protonated|ioni[sz]ed"
    r"|(?:posi|nega)tive(?:ly charged| ion))\b"
)
_BARE_CHARGE = re.compile("[+-][1-9]|[1-9][+-]")
# A name and then a charge, at the end of the comment: "water+", "water, -1" or "water 2+".
_NAME_AND_CHARGE = re.compile(r"\b(?!energy)[a-z]{3,30}(?:[+-]|,? [+-][1-3]|,? [1-3][+-])$")
_CHARGED_FORMULA = re.compile(
    r"(?<!\S)\[?((?:[A-Z][a-z]?\d{0,3}){1,20})\]?[\^(]?\d?(?:[+-]\d?|\+\+)\)?(?![^\s,;])"
)
# Looser spellings, such as "water_charge_1", "icharg=1", "c=1 m=2", "+1 charge" and "water (+1)".
_CHARGE_LIKE = re.compile(
    r"(?:(?:charge?s?|chrg)(?: of| is| state)?[ _:=(>-]{0,4}\+?[1-9]"
    r"|\bc ?= ?[+-]?[1-9](?=[ ,;]+m ?=)"
    r"|(?<![^\s(_])(?:[+-][1-9]|[1-9][+-])(?= charge\b)|(?<=[a-z\d])[ _(]{1,2}\+[1-9]\)?"
    r"|\([1-9][+-]\)|\(-[1-9]\))(?![^\s,;)_])"
)
_LAST_PAIR = re.compile(r"(?<=[a-z][ ,:])(?<!frame )(?<!step ) ?([+-]?\d)[ ,]([1-8])$")
_ODD_ELECTRONS = re.compile(r"\b(?:doublet|radical)\b")
_OPEN_SHELL = re.compile(
    r"(?i:\b(?:triplet|quartet|quintet|sextet|septet)\b)"
    r"|(?<!\S)(?:S ?= ?(?:1|2|[35]/2)|[Mm] ?[=:] ?[3-6])(?![^\s,;])"
)


class Pair(NamedTuple):
    """Two whole numbers that open a comment, and the words after them."""

    charge: int
    multiplicity: int
    rest: str


def bare_pair(comment: str) -> Pair | None:
    """The numbers of a comment such as ``1 2``; None if there are more or fewer."""
    match = _PAIR.fullmatch(plain(comment))
    if match is None or (match[3] and as_number(match[3].split()[0]) is not None):
        return None
    return Pair(int(match[1]), int(match[2]), match[3] or "")


def with_charge_and_spin(geometry: Geometry, comment: Line, *, pairs_vary: bool) -> Geometry:
    """The geometry with what the comment states, and with notes on what it only suggests.

    Args:
        geometry: The frame.
        comment: Its comment.
        pairs_vary: Whether other frames of these atoms open with another pair of numbers.
    """
    text = _NAMED_MULTIPLICITY.sub(_as_number, plain(comment.text))
    read = _with_keys(geometry, comment.location, text)
    if read.charge is None and read.spin is None:
        read = _with_pair(read, comment.text, pairs_vary)
    read = _with_spin_key(read, text)
    if (read.charge, read.spin) != (geometry.charge, geometry.spin):
        read = replace(read, stated_at=comment.location)
    noted = {note.option for note in read.notes}
    return read.with_notes(*(n for n in _hints(read, comment.text) if n.option not in noted))


def _as_number(named: re.Match[str]) -> str:
    return f"multiplicity={_MULTIPLICITY_NAMES.index(named[1]) + 1}"


def _whole(word: str) -> int | None:
    """The value of ``-1``, ``1.0`` or the chemist's ``2+``."""
    if word[-1:] in ("+", "-") and is_integer(word[:-1]):
        word = word[-1] + word[:-1]
    value = as_number(word)
    if value is None or not value.is_integer():
        return None
    return int(value) if is_integer(str(int(value))) else None


def _wholes(key: str, text: str, separator: str = "[=: ]") -> list[int]:
    """The whole numbers that a key is given, those after an equals sign first."""
    words = (*values_of(key, text, "="), *values_of(key, text, separator))
    return [value for value in map(_whole, words) if value is not None]


def _with_keys(geometry: Geometry, location: str, text: str) -> Geometry:
    """Read the keys whose meaning is the same in every program."""
    joint = _JOINT_KEYS.search(text)
    if joint and (pair := bare_pair(joint[1].replace("/", " "))):
        charges, spins = [pair.charge], [pair.multiplicity - 1]
    else:
        for word in values_of(f"{_STRICT_CHARGE}|{_STRICT_MULTIPLICITY}", text, "="):
            if _whole(word) is None:
                raise InputError(
                    f"{location}: charge and multiplicity are whole numbers, not {quoted(word)}"
                )
        charges = _wholes(_CHARGE, text)
        spins = [multiplicity - 1 for multiplicity in _wholes(_MULTIPLICITY, text)]
        spins += _wholes(_UNPAIRED, text, "[=:]")
    if any(values_of(_STRICT_CHARGE, text, "=")):
        geometry = replace(geometry, zero_defers=True)
    charge, *other_charges = _distinct(geometry.charge, charges)
    spin, *other_spins = _distinct(geometry.spin, spins)
    notes = []
    if other_charges:
        notes.append(Note(f"more than one charge is stated, and {charge} is used", "charge"))
    if other_spins and spin is not None:
        notes.append(Note(f"more than one multiplicity is stated, and {spin + 1} is used", "spin"))
    return replace(geometry, charge=charge, spin=spin).with_notes(*notes)


def _distinct(known: int | None, found: list[int]) -> list[int | None]:
    """Each value once, with the one that is used first."""
    return list(dict.fromkeys(found if known is None else [known, *found])) or [None]


def _with_pair(geometry: Geometry, comment: str, pairs_vary: bool) -> Geometry:
    """Read ``1 2`` as a charge and a multiplicity, unless it looks more like two counters."""
    pair = bare_pair(comment)
    if pair is None or max(abs(pair.charge), pair.multiplicity) > _POSSIBLE_VALUE:
        return geometry
    charge, multiplicity, rest = pair
    fits = geometry.allows(charge, multiplicity - 1)
    is_likely = abs(charge) <= _LIKELY_CHARGE and multiplicity <= _LIKELY_MULTIPLICITY
    shown = f"'{charge} {multiplicity}'"
    if fits and is_likely and not pairs_vary:
        geometry = replace(geometry, charge=charge, spin=multiplicity - 1)
        if rest and (charge, multiplicity) != (0, 1):
            doubt = f"{shown} is read as the charge and the multiplicity"
            return geometry.with_notes(Note(doubt, "charge"))
        return geometry
    if (pairs_vary and not fits) or (charge, multiplicity) == (0, 0):
        return geometry
    if pairs_vary:
        reason = "the numbers change from frame to frame"
    else:
        reason = "they would be unusual" if fits else "they do not fit the number of electrons"
    doubt = (
        f"{shown} is not read as a charge and a multiplicity, since {reason}; to state them, "
        "write 'charge=' and 'multiplicity='"
    )
    return geometry.with_notes(Note(doubt, "charge"))


def _with_spin_key(geometry: Geometry, text: str) -> Geometry:
    """``spin`` is 2S in PySCF, 2S+1 in many data sets and S in print. Parity tells most apart."""
    word = next(values_of("(?:total_)?spin", text), "")
    value = as_number(word.removesuffix("/2"))
    if value is None or not 0 <= value <= 2 * _POSSIBLE_VALUE:
        return geometry
    value /= 2 if word.endswith("/2") else 1
    readings = [value, value - 1, 2 * value] if value.is_integer() else [2 * value]
    if geometry.spin in readings:
        return geometry
    if geometry.spin is not None:
        doubt = f"spin {word} is at odds with multiplicity {geometry.spin + 1}, which is used"
        return geometry.with_notes(Note(doubt, "spin"))
    whole = [int(reading) for reading in readings if reading.is_integer()]
    fitting = [spin for spin in whole if geometry.allows(geometry.charge or 0, spin)]
    if not fitting:
        doubt = f"spin {word} does not fit the number of electrons, and is not used"
        return geometry.with_notes(Note(doubt, "spin"))
    geometry = replace(geometry, spin=fitting[0])
    # With no charge stated, a parity that rules a reading out may be that of an ion.
    if len(set(fitting)) == 1 and (geometry.charge is not None or fitting[0] == readings[0]):
        return geometry
    doubt = (
        f"'spin' is ambiguous (2S, 2S+1 or S), and spin {word} is read as multiplicity "
        f"{fitting[0] + 1}; write 'multiplicity=' to be sure"
    )
    return geometry.with_notes(Note(doubt, "spin"))


def _hints(geometry: Geometry, comment: str) -> Iterator[Note]:
    """Notes on words that suggest another charge or spin than the one that is taken."""
    if geometry.charge is None and (word := next(_charge_hints(geometry, comment), None)):
        yield Note(
            f"the comment has {quoted(word)}, but the molecule is taken as neutral; if it is an "
            "ion, write 'charge=' there or give the charge",
            "charge",
        )
    if geometry.spin is None and (word := next(_spin_hints(comment), None)):
        yield Note(
            f"the comment has {quoted(word)}, but the lowest spin is taken; for another, "
            "write 'multiplicity=' there or give the spin",
            "spin",
        )


def _charge_hints(geometry: Geometry, comment: str) -> Iterator[str]:
    text = plain(comment)
    found = _ION.search(text) or _CHARGE_AND_SPIN.search(text) or _BARE_CHARGE.fullmatch(text)
    if found:
        yield found[0]
    yield from _NAME_AND_CHARGE.findall(text)
    for formula in _CHARGED_FORMULA.finditer(without_scripts(comment)):
        if set(re.findall("[A-Z][a-z]?", formula[1])) == set(geometry.symbols):
            yield formula[0]
    yield from (f"q={word}" for word in values_of("q", text, "[=:]") if _whole(word))
    for word in values_of(_CHARGE, text, "[=:]"):
        if word not in ("neutral", "none", "zero"):
            yield f"charge {word}"
    for match in _CHARGE_LIKE.finditer(text):
        if not is_of_other_quantity(text, match.start()):
            yield match[0]
    pair = _LAST_PAIR.search(text)
    if pair and pair.groups() != ("0", "1") and geometry.allows(int(pair[1]), int(pair[2]) - 1):
        yield pair[0]
    if geometry.protons % 2 == 0:
        yield from _ODD_ELECTRONS.findall(text)
    for electrons in _wholes("nelec|nelectrons?|n_electrons", text, "[=:]"):
        if 0 < abs(electrons - geometry.protons) <= _LIKELY_CHARGE and electrons % 2:
            yield f"{electrons} electrons"


def _spin_hints(comment: str) -> Iterator[str]:
    yield from _OPEN_SHELL.findall(comment)
    for word in values_of(f"(?:{_MULTIPLICITY}) (?:of|is)", plain(comment)):
        if _whole(word):
            yield f"multiplicity {word}"
