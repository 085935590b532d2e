"""What an orbital looks like: its atoms, and whether it is n, pi, sigma or Rydberg."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.chemistry.assignment.bonding import Bonding, bonding_of
from qiskit_excited.io.geometry import Geometry
from qiskit_excited.io.structures.bonds import is_covalent
from qiskit_excited.molecules.orbitals.overlap import overlap_power

RYDBERG = "Rydberg"

# An orbital's main atoms are those with this share or more, up to this many.
_MIN_ATOM_SHARE, _MAX_ATOMS = 0.1, 6
# An orbital's atoms are read from the minimal basis if it has this weight there.
_MOSTLY_VALENCE = 0.7
# For each kind, the least or greatest weight in the free atoms' orbitals, and reach in bohr^2. They
# leave gaps, in which an orbital has no name. A pi* orbital can be diffuse, as in ethylene's V
# state, whereas a sigma* orbital that is at all diffuse is partly Rydberg.
_PI_LIMITS, _LONE_PAIR_LIMITS, _SIGMA_LIMITS = (0.6, 20.0), (0.85, 12.0), (0.85, 6.0)
_RYDBERG_LIMITS = 0.75, 12.0
# With more weight in the pi bonds, a diffuse orbital is partly pi*.
_MAX_RYDBERG_PI = 0.25
# Shares of the valence part: above the first it is pi, or a lone pair, and below the second not.
_PI_SHARES, _LONE_SHARES = (0.7, 0.3), (0.5, 0.3)
# Of what an n orbital has on its own atoms, this much avoids their bonds. That in O2 falls short.
_MIN_LONE_PURITY = 0.75
# With a smaller share in the atoms' outermost shells, an orbital belongs to the core.
_MAX_CORE_OUTER = 0.3
# An orbital whose bonding index passes this has its star, or none, whatever its occupation.
_CLEARLY_BONDING = 0.5


class Shape(NamedTuple):
    """The measures by which an orbital is named.

    Attributes:
        valence: Its weight in the orbitals that the free atoms occupy.
        reach: Its variance in space less that of the atoms on which it lies, in bohr^2.
        outer: The share of the valence part that lies in the outermost s and p shells.
        pi: The share in pi bonds.
        lone: The share in lone pairs.
        on_lone_atoms: The share on the atoms that have any.
        bonding: 1 if each pi bond's two ends are in phase, and -1 if none are.
    """

    valence: float
    reach: float
    outer: float
    pi: float
    lone: float
    on_lone_atoms: float
    bonding: float

    def kind(self, occupation: float) -> str | None:
        """The name, if one is safe. ``occupation`` is that in the ground state."""
        is_empty, is_full = occupation < 0.5, occupation > 1.5
        is_diffuse = self.valence < _RYDBERG_LIMITS[0] and self.reach > _RYDBERG_LIMITS[1]
        if is_diffuse and not is_full and self.valence * self.pi < _MAX_RYDBERG_PI:
            return RYDBERG
        if self.pi > _PI_SHARES[0] and self._is_within(_PI_LIMITS):
            return "pi*" if self.bonding < _CLEARLY_BONDING * (1 if is_empty else -1) else "pi"
        if self.pi > _PI_SHARES[1] or not self._is_within(_LONE_PAIR_LIMITS):
            return None
        if self.outer < _MAX_CORE_OUTER:
            return "core" if is_full else None
        if self.lone > _LONE_SHARES[0]:
            is_pure = self.lone > _MIN_LONE_PURITY * self.on_lone_atoms
            return "n" if is_pure and not is_empty else None
        if self.lone < _LONE_SHARES[1] and self._is_within(_SIGMA_LIMITS):
            return "sigma*" if is_empty else "sigma" if is_full else None
        return None

    def _is_within(self, limits: tuple[float, float]) -> bool:
        return self.valence > limits[0] and self.reach < limits[1]


class OrbitalShapes:
    """Judges combinations of one molecule's active orbitals, given as vectors in those orbitals."""

    def __init__(self, molecule: Any, geometry: Geometry, coefficients: np.ndarray) -> None:
        self._molecule, self._geometry, self._coefficients = molecule, geometry, coefficients
        real = np.flatnonzero(geometry.is_real)
        self._real = Geometry(tuple(geometry.symbols[i] for i in real), geometry.bohr[real], "bohr")
        self._real_indices = real

    def kind(self, orbital: np.ndarray, occupation: float) -> str | None:
        """Such as ``"n"`` or ``"pi*"``; None where no name is safe."""
        return None if self._bonding is None else self.shape(orbital).kind(occupation)

    def main_atoms(self, orbital: np.ndarray) -> tuple[tuple[str, float], ...]:
        """The atoms with the largest shares, each named by its element and its number from 1."""
        shares = self._atom_shares(orbital)
        order = np.argsort(-shares.round(3), kind="stable")[:_MAX_ATOMS].tolist()
        least = min(_MIN_ATOM_SHARE, shares.max() / 2)
        symbols = self._geometry.symbols
        return tuple(
            (f"{symbols[i]}{i + 1}", float(shares[i])) for i in order if shares[i] >= least
        )

    def shape(self, orbital: np.ndarray) -> Shape:
        """The measures of an orbital, in a molecule whose bonds are known."""
        assert self._bonding is not None
        bonds, pi_projectors, lone_projectors = self._bonding
        part = self._in_minimal @ orbital
        valence = float(part @ part)
        on_atoms = np.append(part, 0)[self._valence_functions] / np.sqrt(valence or 1)
        pi, lone = (np.einsum("aij,aj->ai", p, on_atoms) for p in (pi_projectors, lone_projectors))
        phases = (pi @ pi.T)[bonds]
        moments = self._moments @ orbital @ orbital
        distances = ((self._geometry.bohr - moments[:3]) ** 2).sum(axis=1)
        reach = moments[3] - moments[:3] @ moments[:3] - self._atom_shares(orbital) @ distances
        bonding = phases.sum() / (np.abs(phases).sum() or 1)
        parts = on_atoms, pi, lone, on_atoms[lone_projectors.trace(axis1=1, axis2=2) > 0.5]
        outer, in_pi, in_lone, on_lone_atoms = ((each**2).sum() for each in parts)
        return Shape(valence, reach, outer, in_pi, in_lone, on_lone_atoms, bonding)

    def _atom_shares(self, orbital: np.ndarray) -> np.ndarray:
        """Löwdin populations: in a minimal basis where that will do, as diffuse ones blur them."""
        size = self._molecule.natm
        if self._minimal is not None:
            weights = (self._in_minimal @ orbital) ** 2
            if weights.sum() >= _MOSTLY_VALENCE:
                atoms = self._real_indices[_atom_of_functions(self._minimal)]
                return np.bincount(atoms, weights / weights.sum(), size)
        return np.bincount(
            _atom_of_functions(self._molecule), (self._in_lowdin @ orbital) ** 2, size
        )

    @cached_property
    def _minimal(self) -> Any:
        """The molecule in the orbitals that its free atoms occupy; None if PySCF lacks them."""
        from pyscf import gto
        from pyscf.gto.basis import minao

        # Not `build_molecule`, which refuses this basis beyond krypton, where it has no core.
        basis = {symbol: getattr(minao, symbol, None) for symbol in self._real.symbols}
        if None in basis.values():
            return None
        atoms = list(zip(self._real.symbols, self._real.bohr.tolist(), strict=True))
        minimal = gto.Mole(atom=atoms, unit="Bohr", basis=basis, verbose=0)
        minimal.spin = None  # PySCF then takes the lowest
        return minimal.build(dump_input=False, parse_arg=False)

    @cached_property
    def _bonding(self) -> Bonding | None:
        """None with a metal or an unbound atom, where these names do not apply."""
        if self._minimal is None or not all(map(is_covalent, self._real.symbols)):
            return None
        bonding = bonding_of(self._real)
        return bonding if bonding.bonds.any(axis=1).all() else None

    @cached_property
    def _in_minimal(self) -> np.ndarray:
        from pyscf import gto

        overlap = gto.intor_cross("int1e_ovlp", self._minimal, self._molecule)
        return np.asarray(overlap_power(self._minimal, -0.5) @ overlap @ self._coefficients)

    @cached_property
    def _in_lowdin(self) -> np.ndarray:
        return np.asarray(overlap_power(self._molecule, 0.5) @ self._coefficients)

    @cached_property
    def _valence_functions(self) -> np.ndarray:
        """Each atom's outermost s, px, py and pz in the minimal basis; -1 for one that it lacks."""
        indices = np.full((self._minimal.natm, 4), -1)
        for shell, end in enumerate(self._minimal.ao_loc_nr()[1:]):
            atom, momentum = self._minimal.bas_atom(shell), self._minimal.bas_angular(shell)
            if momentum == 0:
                indices[atom, 0] = end - 1
            elif momentum == 1:
                indices[atom, 1:] = range(end - 3, end)
        return indices

    @cached_property
    def _moments(self) -> np.ndarray:
        """x, y, z and r^2 between the active orbitals."""
        parts = (
            *self._molecule.intor_symmetric("int1e_r"),
            self._molecule.intor_symmetric("int1e_r2"),
        )
        return np.asarray(self._coefficients.T @ np.array(parts) @ self._coefficients)


def _atom_of_functions(molecule: Any) -> np.ndarray:
    first, stop = molecule.aoslice_by_atom()[:, 2:].T
    return np.repeat(np.arange(molecule.natm), stop - first)
