"""Atoms and their positions."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
from qiskit_nature.constants import PERIODIC_TABLE

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.molecules.validation import quoted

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

Unit = Literal["angstrom", "bohr"]

_LABEL = re.compile(r"([A-Za-z]{1,2})(?:[\d_:'(][\w:'()=-]*)?")
_UNITS: dict[str, Unit] = {
    **dict.fromkeys(("angstrom", "angstroms", "ang", "a", "å"), "angstrom"),
    **dict.fromkeys(("bohr", "au", "a.u.", "b"), "bohr"),
}


@dataclass(frozen=True, eq=False)
class Geometry:
    """One arrangement of atoms, as the input gave it.

    Attributes:
        symbols: Element symbols.
        positions: Shape (atoms, 3), in ``unit``.
        unit: ``"angstrom"`` or ``"bohr"``.
        comment: The comment line of an xyz frame.
        charge: The charge that the input states, if any.
        spin: N_alpha - N_beta from the multiplicity that the input states, if any.
    """

    symbols: tuple[str, ...]
    positions: np.ndarray
    unit: Unit = "angstrom"
    comment: str = ""
    charge: int | None = None
    spin: int | None = None

    @property
    def bohr(self) -> np.ndarray:
        """The positions in bohr."""
        return self.positions if self.unit == "bohr" else self.positions / ANGSTROM_PER_BOHR

    @property
    def atomic_numbers(self) -> np.ndarray:
        """The nuclear charges."""
        return np.array([atomic_number(symbol) for symbol in self.symbols])

    def charge_and_spin(self, charge: int, spin: int | None) -> tuple[int, int | None]:
        """The caller's values, or the input's where the charge is 0 or the spin is None."""
        if charge and charge != self.charge:
            return charge, spin  # the stated spin belongs to another number of electrons
        return self.charge or 0, self.spin if spin is None else spin

    def as_string(self) -> str:
        """A geometry string that reads back to the same positions."""
        rows = zip(self.symbols, self.positions.tolist(), strict=True)
        return "; ".join(f"{symbol} {x!r} {y!r} {z!r}" for symbol, (x, y, z) in rows)

    def check(self) -> None:
        """Raise an ``InputError`` unless integrals can be computed at these positions."""
        if not np.abs(self.positions).max() <= MAX_COORDINATE:
            raise InputError(f"a coordinate exceeds the limit of {MAX_COORDINATE:g} {self.unit}")
        distances = distance_matrix(self.bohr) * ANGSTROM_PER_BOHR
        np.fill_diagonal(distances, np.inf)
        i, j = np.unravel_index(distances.argmin(), distances.shape)
        if distances[i, j] < MIN_DISTANCE_ANGSTROM:
            raise InputError(
                f"atoms {i + 1} ({self.symbols[i]}) and {j + 1} ({self.symbols[j]}) are on top of "
                f"each other, {distances[i, j]:.3g} angstrom apart"
            )


def atomic_number(symbol: str) -> int:
    """The nuclear charge of an element."""
    return PERIODIC_TABLE.index(symbol)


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


def unit_name(unit: object) -> Unit:
    """``"angstrom"`` or ``"bohr"``, from a name or qiskit-nature's ``DistanceUnit``."""
    name = str(getattr(unit, "value", unit)).strip().lower()
    if name not in _UNITS:
        raise InputError(f"unknown unit {quoted(unit)}: use 'angstrom' or 'bohr'")
    return _UNITS[name]


def check_atom_count(count: int) -> None:
    """Raise an error if there are more atoms than the limit."""
    if count > MAX_ATOMS:
        raise ProblemTooLargeError(f"{count} atoms exceed the limit of {MAX_ATOMS}")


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
