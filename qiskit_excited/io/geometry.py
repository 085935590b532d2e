"""Atoms and their positions."""

import re
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.lines import quoted

ANGSTROM_PER_BOHR = 0.52917721092  # PySCF's value, so that energies agree to the last digit
# The most in any molecule, whether a file or a name gives its basis.
MAX_BASIS_FUNCTIONS = 1000
# About where a minimal basis reaches that limit, at five functions for each heavy atom.
MAX_ATOMS = 200
# Far more than any scan that could be solved; it bounds the time spent reading a wrong file.
MAX_FRAMES = 10_000
# Further out, a double no longer resolves a position to 1e-10.
MAX_COORDINATE = 1e6
# A distance this small is rounding error, and defines no direction.
COINCIDENT = 1e-8

# A ghost's symbol is this and its element. It has basis functions, but no nucleus or electrons.
GHOST = "ghost-"

# Of the elements whose bonds follow the octet rule.
VALENCE_ELECTRONS = {
    symbol: electrons
    for electrons, group in enumerate(("B", "C Si Ge", "N P As", "O S Se Te", "F Cl Br I"), 3)
    for symbol in group.split()
}

Unit = Literal["angstrom", "bohr"]

_LABEL = re.compile(r"([A-Za-z]{1,2})(?:[\d_:'(][\w:'()=-]*)?")
_UNITS: dict[str, Unit] = {
    **dict.fromkeys(("angstrom", "angstroms", "ångström", "angstroem"), "angstrom"),
    **dict.fromkeys(("ang", "angs", "a", "å"), "angstrom"),
    **dict.fromkeys(("bohr", "bohrs", "au", "a.u.", "a.u", "a0", "b"), "bohr"),
}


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

    def check_extent(self) -> None:
        """Raise an ``InputError`` if an atom is too far from the origin."""
        if not np.abs(self.positions).max() <= MAX_COORDINATE:
            where = self._line_of(int(np.abs(self.positions).max(axis=1).argmax()))
            raise InputError(f"{where}a coordinate exceeds the limit of {MAX_COORDINATE:g}")

    def check(self, *, min_distance: float = 0.05) -> None:
        """Raise an ``InputError`` unless integrals can be computed at these positions.

        Only a mistake brings atoms closer than ``min_distance``, in angstrom.
        """
        self.check_extent()
        distances = distance_matrix(self.bohr) * ANGSTROM_PER_BOHR
        np.fill_diagonal(distances, np.inf)
        i, j = np.unravel_index(distances.argmin(), distances.shape)
        if distances[i, j] < min_distance:
            raise InputError(
                f"{self._line_of(int(j))}atoms {i + 1} ({self.symbols[i]}) and {j + 1} "
                f"({self.symbols[j]}) are on top of each other, "
                f"{distances[i, j]:.3g} angstrom apart"
            )

    def _line_of(self, atom: int) -> str:
        """The start of a message about an atom. In a string of one line, its number is enough."""
        has_line = self.locations and self.locations[atom].startswith("line")
        return f"{self.locations[atom]}: " if has_line else ""


@cache
def _elements() -> list[str]:
    """The symbols by atomic number, from a dummy atom's on. Solvers run without PySCF."""
    from pyscf.data.elements import ELEMENTS

    return list(ELEMENTS)


def atomic_number(symbol: str) -> int:
    """The atomic number of an element, or of a ghost's element."""
    return _elements().index(symbol.removeprefix(GHOST))


def is_ghost(symbol: str) -> bool:
    """Whether a symbol is that of a ghost atom."""
    return symbol.startswith(GHOST)


def is_covalent(symbol: str) -> bool:
    """Whether the element is hydrogen or follows the octet rule."""
    return symbol == "H" or symbol in VALENCE_ELECTRONS


def as_element(label: str) -> str | None:
    """The element meant by ``c``, ``C1``, ``6`` or ``D``; None if there is none."""
    if re.fullmatch(r"[0-9]{1,3}(\.0*)?", label):
        number = int(float(label))
        return _elements()[number] if 0 < number < len(_elements()) else None
    match = _LABEL.fullmatch(label)
    symbol = match[1].capitalize() if match else None
    if symbol in ("D", "T"):
        return "H"
    return symbol if symbol in _elements()[1:] else None


def as_unit(word: str) -> Unit | None:
    """The unit of length meant by ``Angs``, ``Å`` or ``a.u.``; None if there is none."""
    return _UNITS.get(word.strip().lower())


def unit_name(unit: object) -> Unit:
    """``"angstrom"`` or ``"bohr"``, from a name or qiskit-nature's ``DistanceUnit``."""
    name = as_unit(str(getattr(unit, "value", unit)))
    if name is None:
        raise InputError(f"unknown unit {quoted(unit)}: use 'angstrom' or 'bohr'")
    return name


def covalent_radii(geometry: Geometry) -> np.ndarray:
    """Each atom's covalent radius, in bohr."""
    from pyscf.data.radii import COVALENT

    return COVALENT[np.minimum(geometry.atomic_numbers, len(COVALENT) - 1)]


def bonded(geometry: Geometry, *, tolerance: float = 1.3) -> np.ndarray:
    """Which two atoms are within this multiple of their covalent radii: H-H up to 0.8 angstrom."""
    radii = covalent_radii(geometry)
    close = distance_matrix(geometry.bohr) < tolerance * (radii[:, None] + radii)
    return close & ~np.eye(len(radii), dtype=bool)


def distance_matrix(positions: np.ndarray) -> np.ndarray:
    """The distance between every two atoms."""
    return np.linalg.norm(positions[:, None] - positions[None], axis=-1)


def best_rotation(moving: np.ndarray, fixed: np.ndarray, *, bias: float = 1e-9) -> np.ndarray:
    """The rotation R that brings ``moving @ R.T`` closest to ``fixed``, both centred (Kabsch)."""
    covariance = (fixed - fixed.mean(axis=0)).T @ (moving - moving.mean(axis=0))
    # A linear molecule can spin freely about its axis; the bias picks the smallest rotation.
    left, _, right = np.linalg.svd(covariance + bias * (1 + np.abs(covariance).max()) * np.eye(3))
    return left @ np.diag([1, 1, np.sign(np.linalg.det(left @ right))]) @ right
