"""Atoms and their positions."""

import re
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from qiskit_nature.constants import PERIODIC_TABLE

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.io.validation import quoted

ANGSTROM_PER_BOHR = 0.52917721092  # PySCF's value, so that energies agree to the last digit
# About where a minimal basis reaches the limit on basis functions, at five for each heavy atom.
MAX_ATOMS = 200
# Far more than any scan that could be solved; it bounds the time spent reading a wrong file.
MAX_FRAMES = 10_000
# Far below the shortest bond, 0.74 in H2, so that only a mistake comes closer.
MIN_DISTANCE_ANGSTROM = 0.05
# Further out, a double no longer resolves a position to 1e-10.
MAX_COORDINATE = 1e6
# A distance this small is rounding error, and defines no direction.
COINCIDENT = 1e-8
# Relative to the covariance: above its rounding error, and too small to bias a well-defined fit.
_IDENTITY_BIAS = 1e-9

# Atoms are bonded within this multiple of their summed covalent radii: H-H up to 0.8 angstrom.
_BOND_TOLERANCE = 1.3

# A ghost's symbol is this and its element. It has basis functions, but no nucleus or electrons.
GHOST = "ghost-"

Unit = Literal["angstrom", "bohr"]

_LABEL = re.compile(r"([A-Za-z]{1,2})(?:[\d_:'(][\w:'()=-]*)?")
_UNITS: dict[str, Unit] = {
    **dict.fromkeys(("angstrom", "angstroms", "ångström", "angstroem"), "angstrom"),
    **dict.fromkeys(("ang", "angs", "a", "å"), "angstrom"),
    **dict.fromkeys(("bohr", "bohrs", "au", "a.u.", "a.u", "a0", "b"), "bohr"),
}


class Note(NamedTuple):
    """Something that the user must be told about the input, unless they give ``option``.

    Where the option ``is_required``, the input is ambiguous and is refused without it.
    """

    text: str
    option: Literal["charge", "spin", "charge or spin", "unit"] | None = None
    is_required: bool = False


class OpenValences(NamedTuple):
    """How many hydrogens a structure seems to lack, and the sentence that says where."""

    hydrogens: int
    text: str


@dataclass(frozen=True, eq=False)
class Geometry:
    """One arrangement of atoms, as the input gave it.

    Attributes:
        symbols: Element symbols, with `GHOST` before those of ghosts. Dummy atoms are left out.
        positions: Shape (atoms, 3), in ``unit``.
        unit: ``"angstrom"`` or ``"bohr"``.
        comment: The comment line of an xyz frame, or the title in another format.
        charge: The charge that the input states, if any.
        spin: N_alpha - N_beta from the multiplicity that the input states, if any.
        is_unit_stated: Whether the input or its format names the unit.
        locations: How a message refers to the line of each atom.
        stated_at: The same for the line that states the charge or the multiplicity.
        first_dummy: How many atoms precede the first dummy atom, if there is one.
        unused: The parts of the input that would change a calculation, and are not used.
        notes: What else the user must be told.
        open_valences: Hydrogens that are missing, unless the charge or the spin explains them.
    """

    symbols: tuple[str, ...]
    positions: np.ndarray
    unit: Unit = "angstrom"
    comment: str = ""
    charge: int | None = None
    spin: int | None = None
    is_unit_stated: bool = False
    locations: tuple[str, ...] = ()
    stated_at: str = ""
    first_dummy: int | None = None
    unused: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    open_valences: OpenValences | None = None

    @property
    def bohr(self) -> np.ndarray:
        """The positions in bohr."""
        return self.positions if self.unit == "bohr" else self.positions / ANGSTROM_PER_BOHR

    @property
    def atomic_numbers(self) -> np.ndarray:
        """The atomic number of each atom's element, also for a ghost."""
        return np.array([atomic_number(symbol) for symbol in self.symbols])

    @property
    def is_real(self) -> np.ndarray:
        """Which atoms are not ghosts."""
        return np.array([not is_ghost(symbol) for symbol in self.symbols])

    @property
    def symmetry_weights(self) -> np.ndarray:
        """The atomic numbers, less a half for a ghost: no symmetry exchanges it with an atom."""
        return self.atomic_numbers - 0.5 * ~self.is_real

    @property
    def protons(self) -> int:
        """The total nuclear charge."""
        return int(self.atomic_numbers[self.is_real].sum())

    def allows(self, charge: int, spin: int) -> bool:
        """Whether the molecule can have this charge and this N_alpha - N_beta."""
        electrons = self.protons - charge
        return electrons > 0 and 0 <= spin <= electrons and (electrons - spin) % 2 == 0

    def with_notes(self, *notes: Note) -> "Geometry":
        """The same geometry with more notes."""
        return replace(self, notes=self.notes + notes)

    def with_unused(self, *parts: str) -> "Geometry":
        """The same geometry with more parts of the input that are not used."""
        return replace(self, unused=self.unused + parts)

    def in_unit(self, unit: Unit) -> "Geometry":
        """The same geometry with its positions converted."""
        if unit == self.unit:
            return self
        positions = self.bohr if unit == "bohr" else self.positions * ANGSTROM_PER_BOHR
        return replace(self, positions=positions, unit=unit)

    def as_string(self) -> str:
        """A geometry string that reads back to the same positions."""
        rows = zip(self.symbols, self.positions.tolist(), strict=True)
        return "; ".join(f"{symbol} {x!r} {y!r} {z!r}" for symbol, (x, y, z) in rows)

    def check(self) -> None:
        """Raise an ``InputError`` unless integrals can be computed at these positions."""
        if not np.abs(self.positions).max() <= MAX_COORDINATE:
            where = self._line_of(int(np.abs(self.positions).max(axis=1).argmax()))
            raise InputError(
                f"{where}a coordinate exceeds the limit of {MAX_COORDINATE:g} {self.unit}"
            )
        distances = distance_matrix(self.bohr) * ANGSTROM_PER_BOHR
        np.fill_diagonal(distances, np.inf)
        i, j = np.unravel_index(distances.argmin(), distances.shape)
        if distances[i, j] < MIN_DISTANCE_ANGSTROM:
            raise InputError(
                f"{self._line_of(int(j))}atoms {i + 1} ({self.symbols[i]}) and {j + 1} "
                f"({self.symbols[j]}) are on top of each other, "
                f"{distances[i, j]:.3g} angstrom apart"
            )

    def _line_of(self, atom: int) -> str:
        """The start of a message about an atom. In a string of one line, its number is enough."""
        has_line = self.locations and self.locations[atom].startswith("line")
        return f"{self.locations[atom]}: " if has_line else ""


def atomic_number(symbol: str) -> int:
    """The atomic number of an element, or of a ghost's element."""
    return PERIODIC_TABLE.index(symbol.removeprefix(GHOST))


def is_ghost(symbol: str) -> bool:
    """Whether a symbol is that of a ghost atom."""
    return symbol.startswith(GHOST)


def as_element(label: str) -> str | None:
    """The element meant by ``c``, ``C1``, ``6`` or ``D``; None if there is none."""
    if re.fullmatch(r"[0-9]{1,3}(\.0*)?", label):
        number = int(float(label))
        return PERIODIC_TABLE[number] if 0 < number < len(PERIODIC_TABLE) else None
    match = _LABEL.fullmatch(label)
    symbol = match[1].capitalize() if match else None
    if symbol in ("D", "T"):
        return "H"
    return symbol if symbol in PERIODIC_TABLE[1:] else None


def element(label: str, location: str) -> str:
    """The element that a label means, or an error that starts with ``location``."""
    symbol = as_element(label)
    if symbol is None:
        raise InputError(f"{location}: unknown element {quoted(label)}")
    return symbol


def as_unit(word: str) -> Unit | None:
    """The unit of length meant by ``Angs``, ``Å`` or ``a.u.``; None if there is none."""
    return _UNITS.get(word.strip().lower())


def unit_name(unit: object) -> Unit:
    """``"angstrom"`` or ``"bohr"``, from a name or qiskit-nature's ``DistanceUnit``."""
    name = as_unit(str(getattr(unit, "value", unit)))
    if name is None:
        raise InputError(f"unknown unit {quoted(unit)}: use 'angstrom' or 'bohr'")
    return name


def check_atom_count(count: int, location: str) -> None:
    """Raise an error if there are more atoms than the limit."""
    if count > MAX_ATOMS:
        raise ProblemTooLargeError(f"{location}: {count} atoms exceed the limit of {MAX_ATOMS}")


def check_frame_count(count: int, location: str) -> None:
    """Raise an error if there are more frames than the limit."""
    if count > MAX_FRAMES:
        raise ProblemTooLargeError(
            f"{location}: the input has more than the limit of {MAX_FRAMES} frames"
        )


def covalent_radii(geometry: Geometry) -> np.ndarray:
    """Each atom's covalent radius, in bohr."""
    from pyscf.data.radii import COVALENT

    return COVALENT[np.minimum(geometry.atomic_numbers, len(COVALENT) - 1)]


def bonded(geometry: Geometry) -> np.ndarray:
    """Which two atoms are close enough to be bonded."""
    radii = covalent_radii(geometry)
    close = distance_matrix(geometry.bohr) < _BOND_TOLERANCE * (radii[:, None] + radii)
    return close & ~np.eye(len(radii), dtype=bool)


def distance_matrix(positions: np.ndarray) -> np.ndarray:
    """The distance between every two atoms."""
    return np.linalg.norm(positions[:, None] - positions[None], axis=-1)


def best_rotation(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The rotation R that brings ``moving @ R.T`` closest to ``fixed``, both centred (Kabsch)."""
    covariance = (fixed - fixed.mean(axis=0)).T @ (moving - moving.mean(axis=0))
    # A linear molecule can spin freely about its axis; the bias picks the smallest rotation.
    bias = _IDENTITY_BIAS * (1 + np.abs(covariance).max()) * np.eye(3)
    left, _, right = np.linalg.svd(covariance + bias)
    return left @ np.diag([1, 1, np.sign(np.linalg.det(left @ right))]) @ right
