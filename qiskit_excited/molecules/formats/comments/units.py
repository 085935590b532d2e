"""The unit of length in a comment."""

import re
from dataclasses import replace

from qiskit_excited.molecules.formats.comments.keys import is_of_other_quantity, values_of
from qiskit_excited.molecules.geometry import Geometry, Note, as_unit, bonded
from qiskit_excited.molecules.validation import quoted

_OF_LENGTHS = r"(?:length|distance|coord|coords|coordinates?|pos|xyz)[ _-]?"
_BOHR = r"bohrs?|a\.u\.?|au"
_PHRASE = re.compile(
    # "coordinates in a.u.", or a comment that opens with the unit
    r"(?:\b(?:coordinates|coords|geometry|positions|xyz)(?: are)?(?: given)?:? (?:in )?[(\[]?"
    rf"|^[#! (\[]*)(?P<named>{_BOHR}|angstroms?|å)[)\]]?(?:$|[,;.])"
    # "in bohr" or "(bohr)", but not as the unit of a number or as part of another unit
    r"|(?:\bin |(?<![\d.] )(?<![\d.])[(\[])(?P<plain>bohrs?|angstroms?|å)(?![\w/^*-])"
    r"(?![)\]]? ?[=:])"
    r"|(?<![\d.] )(?<![\w/])(?P<before>bohr|angstrom) (?:units?|coord\w*)\b(?! ?[=:])"
)
_NOT_A_LENGTH = re.compile(r"ev\b|hartree|^(?:ha|eh|ry)$|cal|kj|cm|debye|\d")
# "bohr" on its own: not the unit of a number, and not part of another unit.
_LONE_BOHR = re.compile(r"(?<![\d.] )(?<![\d.] \()(?<![\w/.])(?<!from )bohrs?(?![\w/^*-])")
_IN_ATOMIC_UNITS = re.compile(r"(?:\bin |(?<![\d.] )[(\[])(?:a\.u\.?|au)(?![\w/])")
_OTHER_LENGTH = re.compile(r"(?:\bin |(?<![\d.] )\()(nm|pm|(?:nano|pico)met(?:er|re)s?)\)?$")
_OTHER_IN_ATOMIC_UNITS = re.compile(r"energy|\be ?[=:(]|hartree|dipole|force|gradient")


def with_unit(geometry: Geometry, text: str) -> Geometry:
    """The geometry in the unit that a plain comment names, with a note if that is in doubt."""
    # Gold's symbol and the atomic unit differ only in case.
    text = re.sub(r"\bau\b", "", text) if "Au" in geometry.symbols and "unit" not in text else text
    text = text.replace("atomic units", "au")
    of_lengths = list(values_of(f"{_OF_LENGTHS}units?", text))
    for match in _PHRASE.finditer(text):
        if not is_of_other_quantity(text, match.start()):
            of_lengths.append(match["named"] or match["plain"] or match["before"])
    # A single letter after "unit" is a word of a sentence, as in "unit A of the dimer".
    words = [w for w in (*of_lengths, *values_of("units?", text)) if w not in ("a", "b")]
    named = [*values_of(f"(?:{_OF_LENGTHS})?units?", text, "[=:]")]
    unknown = [word for word in named if not (as_unit(word) or _NOT_A_LENGTH.search(word))]
    unknown += _OTHER_LENGTH.findall(text)
    if other := [word for word in words if word in ("nm", "pm")] + unknown:
        doubt = f"the unit {quoted(other[0])} is not supported; lengths are read in {geometry.unit}"
        return geometry.with_notes(Note(doubt, "unit"))
    known = [geometry.unit] if geometry.unit_from else []
    units = list(dict.fromkeys(known + [unit for unit in map(as_unit, words) if unit]))
    if not units:
        return _with_hint(geometry, text)
    is_only_atomic = units == ["bohr"] and not (known or of_lengths or "bohr" in "".join(words))
    if is_only_atomic and _OTHER_IN_ATOMIC_UNITS.search(text):
        doubt = "atomic units may be those of the energy, so lengths are read in angstrom"
        return geometry.with_notes(Note(f"{doubt}; write 'units=bohr' if that is wrong", "unit"))
    geometry = replace(geometry, unit=units[0], unit_from="comment")
    if len(units) > 1:
        return geometry.with_notes(Note(f"both units are named, and {units[0]} is used", "unit"))
    return geometry


def _with_hint(geometry: Geometry, text: str) -> Geometry:
    """After a number, "bohr" or "au" is no sign of the unit unless the distances agree."""
    word = re.search(rf"(?<![\w/])(?:{_BOHR})(?!\w)", text)
    if word is None:
        return geometry
    is_lone = any(not is_of_other_quantity(text, m.start()) for m in _LONE_BOHR.finditer(text))
    is_lone |= bool(_IN_ATOMIC_UNITS.search(text)) and not _OTHER_IN_ATOMIC_UNITS.search(text)
    if not is_lone and (bonded(geometry).any() or not bonded(replace(geometry, unit="bohr")).any()):
        return geometry
    doubt = (
        f"the comment has {quoted(word[0])}, but lengths are read in angstrom; if they are in "
        "bohr, write 'units=bohr' there or give the unit"
    )
    return geometry.with_notes(Note(doubt, "unit"))
