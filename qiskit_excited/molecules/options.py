"""The options that say which molecule is meant, and in which model."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, cast

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.core.options import COUNT, SWITCH, Kind, Options, option
from qiskit_excited.io.lines import quoted

if TYPE_CHECKING:
    from qiskit_excited.io.geometry import Unit

# Twice what the solvers can take on 64 qubits; it bounds the integral transformation.
MAX_ACTIVE_ORBITALS = 64

# Indices from 0, a count for each irrep, or atomic labels.
NamedOrbitals = tuple[int, ...] | dict[str, int] | tuple[str, ...]

_FORMS = "indices such as 3,4,6-8, counts such as A1:2,B1:2, or atomic labels such as 'C 2pz'"
_SCHOENFLIES = r"c[1si]|c([2-9]|\d\d)[vh]?|d([2-9]|\d\d)[dh]?|s\d\d?|t[dh]?|[oi]h?|coov|dooh"
_SYNONYMS = {"mm2": "c2v", "mmm": "d2h", "vh": "d2h", "2/m": "c2h", "c1h": "cs", "s2": "ci"}


def _is_auto(value: object) -> bool:
    """Whether an option leaves the choice to the program."""
    return isinstance(value, str) and value.strip().lower() == "auto"


def whole_number(value: object, name: str) -> int:
    """The value as an ``int``, or an error that names the option."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {quoted(value)}")
    return int(value)


def _basis(name: str, value: object) -> str:
    from qiskit_excited.molecules.basis import basis_text

    return "auto" if _is_auto(value) else basis_text(value)


def _joined_basis(values: tuple[str, ...]) -> str:
    """Each ``--basis`` for an element counts. Of those without an element, the last one does."""
    for_elements = [value for value in values if "=" in value or ":" in value]
    for_all = [value for value in values if value not in for_elements]
    return ",".join(for_all[-1:] + for_elements)


def _unit(name: str, value: object) -> str:
    from qiskit_excited.io.geometry import unit_name

    return unit_name(value)


def _point_group(name: str, value: object) -> str | None:
    """A Schoenflies symbol as PySCF writes it."""
    text = unicodedata.normalize("NFKC", value).lower() if isinstance(value, str) else ""
    key = re.sub(r"∞|\*|infinity|infty|inf|00", "oo", re.sub(r"[\s_(){}$\\]|(?<=\w)-", "", text))
    if key in ("auto", "so3", "kh"):
        return None if key == "auto" else "SO3"
    if not re.fullmatch(_SCHOENFLIES, key := _SYNONYMS.get(key, key)):
        raise InputError(
            f"unknown point group {quoted(value)}: use one of D2h, C2v, C2h, D2, Cs, C2, Ci, C1"
        )
    return key.capitalize()


def _tolerance(name: str, value: object, most: float = 0.5) -> float:
    """``most`` is below the shortest bond, so that an atom is not taken for its neighbour."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= most:
        raise InputError(f"{name} must be a length from 0 to {most} angstrom, not {quoted(value)}")
    return float(value)


def _size_in(text: str) -> tuple[int, int] | str:
    if _is_auto(text):
        return "auto"
    electrons, orbitals = map(int, text.split(","))
    return electrons, orbitals


def _plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else value


def _size(name: str, value: object) -> tuple[int, int] | str:
    if _is_auto(value):
        return "auto"
    if not isinstance(pair := _plain(value), tuple | list) or len(pair) != 2:
        raise InputError(f'{name} must be (electrons, orbitals) or "auto", not {quoted(value)}')
    electrons, orbitals = (whole_number(n, f"each size in {name}") for n in pair)
    if min(electrons, orbitals) < 1:
        raise InputError("an active space needs at least one electron and one orbital")
    return electrons, orbitals


def _orbitals(name: str, value: object, most: int = 1001) -> NamedOrbitals | str:
    """``active_orbitals`` in one of its forms. A range is cut off beyond any basis, at ``most``.

    >>> [_orbitals("", text) for text in ("3, 5-7", "A1:2,B1=1", "C 2p, O 2p")]
    [(3, 5, 6, 7), {'A1': 2, 'B1': 1}, ('C 2p', 'O 2p')]
    """
    if _is_auto(value := _plain(value)):
        return "auto"
    if isinstance(value, Mapping):
        return _counts(value.items())
    if isinstance(value, list | tuple | range | set | frozenset):
        items: list[Any] = list(value[:most] if isinstance(value, range) else value)
        if not items or not all(isinstance(item, str) for item in items):
            return _indices([whole_number(item, f"each index in {name}") for item in items])
        value = ",".join(items if isinstance(value, list | tuple) else sorted(items))
    if isinstance(value, str):
        entries = [e.strip() for e in re.split("[,;]", value.strip().strip("[]{}")) if e.strip()]
        counts = [re.fullmatch(r"([^\s:=]+)\s*[:=]\s*(\d{1,9})", entry) for entry in entries]
        spans = [re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", w) for w in " ".join(entries).split()]
        if all(spans):
            ends = [(int(span[1]), int(span[2] or span[1])) for span in spans if span]
            for first, last in ends:
                if last < first:
                    raise InputError(f"the range {first}-{last} in {name} runs backwards")
            return _indices([n for first, last in ends for n in range(first, last + 1)[:most]])
        if all(counts):
            return _counts((count[1], int(count[2])) for count in counts if count)
        if re.search("[A-Za-z]", value) and not re.search("[:=]", value):
            return tuple(dict.fromkeys(" ".join(entry.split()) for entry in entries))
    raise InputError(f"{name} must be {_FORMS}, not {quoted(value)}")


def _indices(indices: list[int]) -> tuple[int, ...]:
    if not indices:
        raise InputError("active_orbitals names no orbital")
    if min(indices) < 0:
        raise InputError(f"orbital {min(indices)} is out of range: indices count from 0")
    index, times = Counter(indices).most_common(1)[0]
    if times > 1:
        raise InputError(f"active_orbitals names orbital {index} more than once")
    return tuple(sorted(indices))


def _counts(entries: Iterable[tuple[object, object]]) -> dict[str, int]:
    counts: dict[str, int] = {}
    for key, value in entries:
        irrep = key.strip() if isinstance(key, str) else str(whole_number(key, "an irrep's id"))
        if irrep in counts:
            raise InputError(f"active_orbitals gives two counts for the irrep {quoted(irrep)}")
        counts[irrep] = whole_number(value, f"the count for the irrep {quoted(irrep)}")
        if counts[irrep] < 0:
            raise InputError(f"the count for the irrep {quoted(irrep)} is negative")
    if not any(counts.values()):
        raise InputError("active_orbitals names no orbital")
    return counts


_WHOLE = Kind("N", int, lambda name, value: whole_number(value, name))


@dataclass(frozen=True, kw_only=True)
class SCFOptions(Options):
    """The options that settle the orbitals. None means that one was not given."""

    charge: int | None = option(
        None, "The total charge.", _WHOLE, group="Molecule", by_default="the file's, or 0"
    )
    spin: int | None = option(
        None, "N_alpha - N_beta.", _WHOLE, group="Molecule", by_default="the file's, or the lowest"
    )
    unit: Unit | None = option(
        None,
        "The unit of lengths, angstrom or bohr.",
        Kind("U", check=_unit),
        group="Molecule",
        by_default="the file's, or angstrom",
    )
    point_group: str | None = option(
        None,
        "The group whose irreps label the states, such as C2v, or C1 for none.",
        Kind("G", check=_point_group),
        group="Molecule",
        by_default="the largest subgroup of D2h",
    )
    symmetry_tolerance: float | None = option(
        None,
        "How far from symmetric the geometry may be, in angstrom. It is then made symmetric.",
        Kind("D", float, _tolerance),
        group="Molecule",
        by_default="0.00026",
    )
    basis: str | Mapping[str, str] | None = option(
        None,
        "A basis of PySCF; one for each element, as in O=cc-pvdz,H=sto-3g; or auto, for the "
        "accurate recipe in a diffuse basis. An FCIDUMP keeps its own, and so does a Molden file "
        "unless one is named.",
        Kind("B", check=_basis, join=_joined_basis),
        group="Model",
        by_default="auto; in Python's loaders, sto-3g",
    )


@dataclass(frozen=True, kw_only=True)
class MoleculeOptions(SCFOptions):
    """Those, and the options that say which orbitals are active.

    Attributes:
        is_for_chip: Whether ``max_orbitals`` is what a chip can measure, and not the user's.
        is_for_listing: Whether the orbitals are only to be shown, so that none is chosen.
    """

    active_space: tuple[int, int] | Literal["auto"] | None = option(
        None,
        "E electrons in O orbitals; or auto, for the orbitals that the lowest states need.",
        Kind("E,O", _size_in, _size),
        group="Model",
        by_default="auto, or in a named basis all that fit",
    )
    max_orbitals: int | None = option(
        None,
        "The most orbitals in an automatic active space. On its own it implies auto.",
        COUNT,
        group="Model",
        by_default="8 to 10, or on a device 4 or 5",
    )
    active_orbitals: str | Sequence[int] | Sequence[str] | Mapping[str, int] | None = option(
        None,
        "Indices from 0 (3,4,6-8), counts by irrep (A1:2,B1:2), atomic orbitals ('C 2pz,O 2p'), "
        "or auto.",
        Kind("LIST", check=_orbitals, join=",".join),
        group="Model",
        by_default="auto, or in a named basis those around the gap",
    )
    freeze_core: bool = option(False, "Freeze each atom's noble-gas core.", SWITCH, group="Model")
    states: int | None = option(
        None, "How many states auto picks for, with the ground state.", COUNT, by_default="4"
    )
    multiplicity: int | None = option(
        None, "The only 2S+1 that auto picks for.", COUNT, by_default="any"
    )
    irrep: str | None = option(
        None,
        "The only irrep that auto picks for.",
        Kind("NAME", check=lambda name, value: str(value)),
        by_default="any",
    )
    is_for_chip: bool = False
    is_for_listing: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        is_unchosen = self.active_space is None and self.active_orbitals is None
        if is_unchosen and self.max_orbitals and not self.is_for_chip:
            object.__setattr__(self, "active_space", "auto")
        if self.named and self.active_space == "auto":
            raise InputError('give active_space="auto" or active_orbitals, not both')
        if self.max_orbitals and self.max_orbitals > MAX_ACTIVE_ORBITALS:
            raise ProblemTooLargeError(
                f"max_orbitals={self.max_orbitals} exceeds the limit of "
                f"{MAX_ACTIVE_ORBITALS} active orbitals"
            )
        unused = [] if self.is_screened and not self.size else ["max_orbitals"]
        if not (self.is_screened or self.is_recipe):
            unused += ["states", "multiplicity", "irrep"]
        for name in unused:
            if getattr(self, name) is not None:
                raise InputError(f'{name} applies only to active_space="auto"')

    @property
    def size(self) -> tuple[int, int] | None:
        """(electrons, orbitals), if that was given."""
        return self.active_space if isinstance(self.active_space, tuple) else None

    @property
    def named(self) -> NamedOrbitals | None:
        """The value of ``active_orbitals``, if it names them."""
        return None if self.active_orbitals == "auto" else cast(NamedOrbitals, self.active_orbitals)

    @property
    def indices(self) -> tuple[int, ...]:
        """Those that ``active_orbitals`` lists."""
        return tuple(each for each in self.named or () if isinstance(each, int))

    @property
    def labels(self) -> tuple[str, ...]:
        """The atomic orbitals that ``active_orbitals`` lists."""
        listed = self.named if isinstance(self.named, tuple) else ()
        return tuple(each for each in listed if isinstance(each, str))

    @property
    def is_recipe(self) -> bool:
        """Whether the program chooses the basis."""
        return self.basis == "auto"

    @property
    def is_screened(self) -> bool:
        """Whether a TDA screening chooses the orbitals."""
        is_asked = "auto" in (self.active_space, self.active_orbitals)
        return is_asked or (self.is_recipe and not (self.named or self.is_for_listing))

    @property
    def is_by_energy(self) -> bool:
        """Whether the active orbitals are simply those around the gap."""
        return not (self.is_screened or self.named or self.is_for_listing)

    @property
    def num_states(self) -> int:
        """How many states a screening picks for."""
        return self.states or 4

    @property
    def orbital_limit(self) -> int:
        """The most orbitals that it takes, unless by default the states' main ones need more."""
        return self.max_orbitals or 8

    def recorded(self) -> dict[str, object]:
        """JSON values that choose the same orbitals again in the same basis."""
        values: dict[str, object] = {}
        if self.is_screened:
            values = {"active_orbitals" if self.size else "active_space": "auto"}
            values["states"] = self.num_states
            values["max_orbitals"] = None if self.size else self.orbital_limit
            values |= {"multiplicity": self.multiplicity, "irrep": self.irrep}
        elif named := self.named:
            values = {"active_orbitals": named if isinstance(named, dict) else list(named)}
        values |= {"point_group": self.point_group, "symmetry_tolerance": self.symmetry_tolerance}
        always = {"active_space": self.size and list(self.size), "freeze_core": self.freeze_core}
        return always | {name: value for name, value in values.items() if value is not None}

    def without_recipe(self) -> MoleculeOptions:
        """The options for a source that has its own model, which ``basis="auto"`` leaves alone."""
        if not self.is_recipe:
            return self
        if "auto" in (self.active_space, self.active_orbitals):
            return replace(self, basis=None)
        return replace(
            self, basis=None, states=None, max_orbitals=None, multiplicity=None, irrep=None
        )
