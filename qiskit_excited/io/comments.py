"""What the comment of an xyz frame sets: the charge, the spin, the unit and the columns.

A setting is ``key=value`` or ``key: value`` anywhere, or part of a comment that holds only a name
and settings, such as ``0 1`` or ``water, charge 1, in bohr``. All else is prose, which never
changes the molecule.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from qiskit_excited.core.diagnostics import Code
from qiskit_excited.core.errors import InputError
from qiskit_excited.io.geometry import Geometry, Unit, as_unit, bonded
from qiskit_excited.io.lines import Line, as_number, is_integer, quoted
from qiskit_excited.io.stated import AMBIGUOUS

_PROSE = Code("comment-not-read", "{where}: {cause}; {remedy}")
# No setting comes later than this, and the patterns below are then never slow.
_LONGEST_COMMENT = 2000
_MULTIPLICITIES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")
_CHARGE = r"(?:(?:total|tot|net|molecular|formal)[ _-]?)?(?:charge|chrg|chg)"
_MULTIPLICITY = r"(?:(?:spin|molecular)[ _-]?)?mul(?:t|ti|tip|tiplicity)?|2s ?\+ ?1"
_UNPAIRED = r"uhf|nopen|(?:n|num)?_?unpaired(?:[ _]electrons)?|ms2|2s"
_UNIT = r"(?:(?:length|distance|coords?|coordinates?|pos|xyz)[ _-]?)?units?"
_SETTING = re.compile(
    rf"(?<![^ ,;/|])(?:(?P<charge>{_CHARGE})|(?P<multiplicity>{_MULTIPLICITY})"
    rf"|(?P<unpaired>{_UNPAIRED})|(?P<spin>(?:total_)?spin)|(?P<unit>{_UNIT}))"
    r" ?[=:] ?(?P<value>[^ ;|=]+?)(?=,\D|/[a-z]|[ ;|]|[,.]?$)"
)
_COORDINATES = r"(?:coordinates|coords|geometry|positions)(?: are)?:? (?:in )?"
_BARE_SETTING = re.compile(
    rf"(?P<key>{_CHARGE}|{_MULTIPLICITY}|spin|units?) (?P<value>[+-]?\d\+?|bohrs?|angstroms?|au)"
    rf"|(?<![=:])(?<![=:] )(?:{_COORDINATES}|in )?(?P<unit>bohr|angstrom)s?(?: units| coord\w*)?"
)
_BOTH_KEYS = re.compile(r"\bcharge(?: ?[,/&] ?| and )mult\w* ?[=:]? ?([+-]?\d+)[ ,/]+(\d+)")
_PAIR = re.compile(r"(?:xyz )?([+-]?\d)[ ,;]+([1-9])(?:[ ,;]+([a-z]\D*))?")
_NAME = re.compile(r"[^ ,;:(]+(?: [^ ,;:(]+)? ?[,;:(]|\S+ (?=coordinates )")
# After these words, a charge is not the molecule's and a unit not that of the coordinates.
_POPULATION = re.compile(
    r"\b(?:partial|mulliken|atomic|nuclear|point|r?esp|nbo|npa|hirshfeld|effective|fragment)\b"
)
_OTHER_QUANTITY = re.compile(
    rf"{_POPULATION.pattern}|\b(?:max|e|energy|energies|forces?|dipole|time|gradients?)\b"
)
_WRITTEN = {"charge": "charge=N", "spin": "multiplicity=N", "unit": "units=bohr or units=angstrom"}
_STATE_WORDS = {
    "charge": re.compile(
        r"\b(?:(?:di|tri)?(?:cat|an)ion|(?:de)?protonated|ioni[sz]ed|q ?= ?[+-]?[1-9](?!\.))\b"
        r"|^\w+(?:[+⁺⁻-]|,? [+-][1-3])$"
    ),
    "spin": re.compile(rf"\b(?:{'|'.join(_MULTIPLICITIES[2:])})\b"),
}


def declared_columns(comment: Line) -> tuple[int, int] | None:
    """The columns of the element and of x, from extended xyz's ``Properties``."""
    declaration = re.search(r"\bproperties ?= ?(\w+:\S+)", _plain(comment.text))
    if declaration is None:
        return None
    fields = declaration[1].split(":")
    starts, column = {}, 0
    for name, width in zip(fields[::3], fields[2::3], strict=False):
        if not is_integer(width) or int(width) < 1:
            break
        starts[name] = column
        column += int(width)
    species = starts.get("species", starts.get("z"))
    x = starts.get("pos", starts.get("positions"))
    if species is None or x is None:
        raise comment.error("Properties must declare 'species' or 'Z', and 'pos'")
    return species, x


def with_comments(frames: Sequence[tuple[Geometry, Line]]) -> list[Geometry]:
    """Each frame with what its comment sets, or else an earlier frame of the same atoms."""
    pairs = [_PAIR.fullmatch(_plain(comment.text)) for _, comment in frames]
    numbers = defaultdict(set)
    for (geometry, _), pair in zip(frames, pairs, strict=True):
        numbers[geometry.symbols].update([pair.group(1, 2)] if pair else [])
    latest: dict[tuple[str, ...], Geometry] = {}
    read = []
    for (geometry, comment), pair in zip(frames, pairs, strict=True):
        # Two numbers that change from frame to frame are counters.
        if pair and len(numbers[geometry.symbols]) == 1:
            geometry = _with_pair(geometry, pair, comment)
        geometry = _with_settings(geometry, comment)
        if earlier := latest.get(geometry.symbols):
            geometry = _inherited(geometry, earlier)
        else:
            _report_prose(geometry, comment)
        latest[geometry.symbols] = geometry
        read.append(geometry)
    return read


def _plain(text: str) -> str:
    """The comment in lower case, with single spaces, and without quotes or brackets."""
    text = re.sub(r"\ba\.u\b\.?|atomic units", "au", text[:_LONGEST_COMMENT].lower())
    return " ".join(re.sub(r"""[()\[\]{}"'#!*]""", " ", text).split())


def _ask(comment: Line, option: str, cause: str, *, is_required: bool = True) -> None:
    remedy = f"write {_WRITTEN[option]} there, or give the {option}"
    comment.report(AMBIGUOUS if is_required else _PROSE, option, cause=cause, remedy=remedy)


def _with_pair(geometry: Geometry, pair: re.Match[str], comment: Line) -> Geometry:
    """Read a comment such as ``1 2`` as the charge and the multiplicity."""
    has_prose = _SETTING.sub("", _BARE_SETTING.sub("", pair[3] or "")).strip(" ,;")
    charge, spin = int(pair[1]), int(pair[2]) - 1
    fits = geometry.allows(charge, spin)
    if fits and not has_prose:
        return replace(geometry, charge=charge, spin=spin, stated_at=comment.location)
    if not has_prose or charge or spin:
        verdict = "may be" if fits else "does not fit the electrons as"
        cause = f"'{pair[1]} {pair[2]}' {verdict} a charge and a multiplicity"
        _ask(comment, "charge", cause, is_required=fits)
    return geometry


def _spelled_out(comment: Line, *, has_gold: bool) -> str:
    """The plain comment, with every form of a setting written as ``key=value``."""
    # Words in quotes are the value of some key of extended xyz, and hold no setting.
    text = _plain(re.sub(r'="\w+ [^"]*"', "=text", comment.text[:_LONGEST_COMMENT]))
    text = _BOTH_KEYS.sub(r"charge=\1 multiplicity=\2", text)
    if not (has_gold and text == "au"):
        text = re.sub(rf"(^|^in |{_COORDINATES})au\b(?=$|[,;])", r"\1bohr", text)
    # Of a comment that names both units, one is prose.
    if "bohr" in text and "angstrom" in text:
        return text
    name = _NAME.match(comment.text[:_LONGEST_COMMENT].lower().strip(" \t#!"))
    for title in ("", _plain(name[0] if name else "")):
        spelled = _BARE_SETTING.sub(_as_setting, text.removeprefix(title))
        if not (_SETTING.sub("", spelled).strip(" ,;.") or _OTHER_QUANTITY.search(title)):
            return f"{title} {spelled}"
    return text


def _as_setting(bare: re.Match[str]) -> str:
    return f"unit={bare['unit']}" if bare["unit"] else f"{bare['key']}={bare['value']}"


def _with_settings(geometry: Geometry, comment: Line) -> Geometry:
    text = _spelled_out(comment, has_gold="Au" in geometry.symbols)
    # The meaning of "spin" depends on the charge and the multiplicity, so it comes last.
    for setting in sorted(_SETTING.finditer(text), key=lambda each: bool(each["spin"])):
        option = "charge" if setting["charge"] else "unit" if setting["unit"] else "spin"
        try:
            value = _value(geometry, setting)
            is_set = geometry.is_unit_stated or option != "unit"
            if value is not None and is_set and getattr(geometry, option) not in (None, value):
                raise InputError("contradicts another setting")
        except InputError as error:
            _ask(comment, option, f"{quoted(setting[0])} {error}")
            continue
        if value is not None:
            mark = {"is_unit_stated": True} if setting["unit"] else {"stated_at": comment.location}
            geometry = replace(geometry, **{option: value, **mark})  # type: ignore[arg-type]
    text = _plain(comment.text)
    if re.search(r"\blattice ?=", text) and not re.search(r"\bpbc ?= ?(f\w*,? ?){3}", text):
        comment.report_unused("the periodic cell")
    return geometry


def _value(geometry: Geometry, setting: re.Match[str]) -> int | Unit | None:
    """The charge, spin or unit that is set; None for prose, and an error if it is ambiguous."""
    word, text = setting["value"], setting.string
    before = " ".join(text[: setting.start()].split()[-1:])
    follows_word = re.fullmatch(r"[a-z]+\d*", before) is not None
    if _OTHER_QUANTITY.fullmatch(before.removesuffix(":")):
        return None
    if setting["unit"]:
        if before == "from":
            return None
        if word in ("nm", "pm"):
            raise InputError("is not supported, only angstrom and bohr")
        is_of_energy = word == "au" and setting["unit"][0] == "u" and _OTHER_QUANTITY.search(text)
        return None if is_of_energy else as_unit(word)
    if word in _MULTIPLICITIES and not setting["charge"]:
        return _MULTIPLICITIES.index(word)
    number = as_number(re.sub(r"^(\d)([+-])$", r"\2\1", word).removesuffix("/2"))
    if setting["spin"] and number is not None:
        return _spin(geometry, number / 2 if word.endswith("/2") else number)
    if number is None or not number.is_integer() or abs(number) > 2 * geometry.protons:
        if follows_word or setting["spin"] or word in ("neutral", "none"):
            return None
        raise InputError("is not a possible whole number")
    is_local = re.match("(?: e)? on ", text[setting.end() :])
    if setting["charge"] and number and (is_local or _names_an_atom(before, geometry)):
        if _POPULATION.search(text):
            return None
        raise InputError("may belong to one atom or to the molecule")
    return int(number) - bool(setting["multiplicity"])


def _spin(geometry: Geometry, number: float) -> int:
    """``spin`` is 2S here and in PySCF, 2S + 1 in data sets and S in print. Parity tells which."""
    if geometry.spin is not None and geometry.spin in (number, number - 1, 2 * number):
        return geometry.spin
    # With no charge stated, a parity that rules out 2S may be that of an ion.
    readings = [number, number - 1][: 1 + (geometry.charge is not None)]
    for spin in readings if number.is_integer() else [2 * number]:
        if spin.is_integer() and geometry.allows(geometry.charge or 0, int(spin)):
            return int(spin)
    raise InputError("may mean 2S, 2S + 1 or S, and as 2S it does not fit the electrons")


def _names_an_atom(word: str, geometry: Geometry) -> bool:
    """Whether the word is the symbol or the name of one of several elements in the molecule."""
    from pyscf.data.elements import ATOMIC_NAMES

    names = (*geometry.symbols, *(ATOMIC_NAMES[number] for number in geometry.atomic_numbers))
    return len(set(geometry.symbols)) > 1 and word.rstrip("0123456789,:").capitalize() in names


def _inherited(geometry: Geometry, earlier: Geometry) -> Geometry:
    """Often only the first frame of a series has a full comment."""
    if geometry.charge in (None, earlier.charge):
        spin = earlier.spin if geometry.spin is None else geometry.spin
        where = geometry.stated_at or earlier.stated_at
        geometry = replace(geometry, charge=earlier.charge, spin=spin, stated_at=where)
    if geometry.is_unit_stated:
        return geometry
    return replace(geometry, unit=earlier.unit, is_unit_stated=earlier.is_unit_stated)


def _report_prose(geometry: Geometry, comment: Line) -> None:
    """Say where prose may have been meant as a setting."""
    text = _plain(comment.text)
    said = re.search(r"(.*?)\b(charge [+-]?[1-9]|mult\w* [3-9])(?!\.?\d| on )(.*)", text)
    before = said[1].split() if said else []
    if said and not (_POPULATION.search(text) or _names_an_atom("".join(before[-1:]), geometry)):
        option = "charge" if said[2].startswith("charge") else "spin"
        # It stands by itself if no sentence leads up to it, or if only a name does.
        is_apart = re.search("(?:^|[,;:] )(?:total |net )?$", said[1])
        is_alone = is_apart or (len(before) <= 2 and re.fullmatch(r"(,? mult\w* \d)?", said[3]))
        if getattr(geometry, option) is None:
            cause = f"{quoted(said[2])} may be a setting or a remark"
            _ask(comment, option, cause, is_required=bool(is_alone))
    for option, words in _STATE_WORDS.items():
        if getattr(geometry, option) is None and (word := words.search(text)):
            _ask(comment, option, f"{quoted(word[0])} sets no {option}", is_required=False)
    is_atomic = re.search(r"\b(?:in|units? ?[=:]) ?au\b", text) and not re.search(r"\d au\b", text)
    names_bohr = is_atomic or re.search(r"(?<!/)\bbohrs?\b", text)
    may_be_bohr = names_bohr and not (
        geometry.is_unit_stated or re.search("(to|in) angstrom", text)
    )
    if may_be_bohr and bonded(replace(geometry, unit="bohr")).any() and not bonded(geometry).any():
        _ask(comment, "unit", "the comment speaks of bohr, and in angstrom no two atoms are bonded")
