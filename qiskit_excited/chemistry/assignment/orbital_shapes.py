"""What an orbital is called: its number, its atoms, and whether it is n, pi, sigma or Rydberg."""

from __future__ import annotations

from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.io.geometry import VALENCE_ELECTRONS, Geometry, bonded, is_covalent
from qiskit_excited.molecules.lowdin import overlap_power

if TYPE_CHECKING:
    from pyscf.gto import Mole

RYDBERG = "Rydberg"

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


def orbital_names(info: OrbitalInfo) -> list[str]:
    """Such as ``"2b1"``, for the frozen, the active and the empty orbitals in turn."""
    irreps = [*info.core_irreps, *info.irreps, *info.virtual_irreps]
    frozen = 0 if info.core_coefficients is None else info.core_coefficients.shape[1]
    if frozen and not info.core_irreps:  # a stored problem may lack them
        return [str(frozen + place + 1) for place in range(len(irreps))]
    counts, names = Counter[int](), [""] * len(irreps)
    for place in np.argsort(info.ranks or range(len(irreps))):
        counts[irrep := irreps[place]] += 1
        names[place] = f"{counts[irrep]}{info.irrep_names.get(irrep, '').lower()}"
    return names


class Bonding(NamedTuple):
    """Projectors on each atom's valence orbitals, in the order s, px, py, pz.

    Attributes:
        bonds: Which two atoms are bonded.
        pi: On the p orbitals that are parallel to a neighbour's, with shape (atoms, 4, 4).
        lone: On the hybrids that take part in no bond, with the same shape.
    """

    bonds: np.ndarray
    pi: np.ndarray
    lone: np.ndarray


def bonding_of(geometry: Geometry, normal: float = 0.2, parallel: float = 0.5) -> Bonding:
    """Each atom is judged by its own neighbours, so the molecule need not be planar.

    A direction is perpendicular to an atom's bonds if their squared cosines with it sum to less
    than ``normal``. That passes a slightly pyramidal amide, but not ammonia, which has 0.42. Two
    neighbours' p orbitals form a pi bond if their squared cosine exceeds ``parallel``.
    """
    bonds, positions = bonded(geometry), geometry.bohr
    directions, perpendicular = [], []
    for atom, symbol in enumerate(geometry.symbols):
        arrows = positions[bonds[atom]] - positions[atom]
        arrows /= np.linalg.norm(arrows, axis=1, keepdims=True)
        directions.append(arrows)
        perpendicular.append((np.eye(3) - _span(arrows.T @ arrows, normal)) * (symbol != "H"))
    shared = np.zeros((len(bonds), 3, 3))
    for own, other in np.argwhere(bonds):
        mutual = perpendicular[own] @ perpendicular[other] @ perpendicular[own]
        shared[own] += _span(mutual, parallel)
    pi, lone = np.zeros((2, len(bonds), 4, 4))
    for atom, (symbol, arrows) in enumerate(zip(geometry.symbols, directions, strict=True)):
        pi[atom, 1:, 1:] = _span(shared[atom], parallel)
        electrons = VALENCE_ELECTRONS.get(symbol, 0)
        # Lone pairs begin with nitrogen's group; carbon has one only in a carbene or in CO.
        if electrons >= 5 or electrons - len(arrows) > 1:
            # A bond takes an sp3 hybrid; a halogen, whose s orbital lies deep, bonds with p alone.
            s_share = 0.0 if electrons == 7 else 0.25
            s_parts = np.full(len(arrows), np.sqrt(s_share))
            hybrids = np.column_stack((s_parts, np.sqrt(1 - s_share) * arrows))
            lone[atom] = np.eye(4) - _span(hybrids.T @ hybrids + pi[atom], normal)
    return Bonding(bonds, pi, lone)


def _span(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """The projector on the eigenvectors whose eigenvalues lie above a threshold."""
    values, vectors = np.linalg.eigh(matrix)
    kept = vectors[:, values > threshold]
    return np.asarray(kept @ kept.T)


class OrbitalShapes:
    """Judges combinations of one molecule's active orbitals, given as vectors in those orbitals."""

    def __init__(self, molecule: Mole, geometry: Geometry, coefficients: np.ndarray) -> None:
        self._molecule, self._geometry, self._coefficients = molecule, geometry, coefficients
        real = np.flatnonzero(geometry.is_real)
        self._real = Geometry(tuple(geometry.symbols[i] for i in real), geometry.bohr[real], "bohr")
        self._real_indices = real

    def main_atoms(
        self, orbital: np.ndarray, min_share: float = 0.1, most: int = 6
    ) -> tuple[tuple[str, float], ...]:
        """The atoms with the largest shares, each named by its element and its number from 1."""
        shares = self._atom_shares(orbital)
        order = np.argsort(-shares.round(3), kind="stable")[:most].tolist()
        least = min(min_share, shares.max() / 2)
        symbols = self._geometry.symbols
        return tuple(
            (f"{symbols[i]}{i + 1}", float(shares[i])) for i in order if shares[i] >= least
        )

    def kind(self, orbital: np.ndarray, occupation: float) -> str | None:
        """Such as ``"n"`` or ``"pi*"``, if one is safe. The occupation is the ground state's."""
        if self._bonding is None:
            return None
        bonds, pi_projectors, lone_projectors = self._bonding
        part = self._in_minimal @ orbital
        valence = float(part @ part)  # its weight in the orbitals that the free atoms occupy
        on_atoms = np.append(part, 0)[self._valence_functions] / np.sqrt(valence or 1)
        in_pi, in_lone = (
            np.einsum("aij,aj->ai", p, on_atoms) for p in (pi_projectors, lone_projectors)
        )
        parts = on_atoms, in_pi, in_lone, on_atoms[lone_projectors.trace(axis1=1, axis2=2) > 0.5]
        outer, pi, lone, on_lone_atoms = ((each**2).sum() for each in parts)
        # 1 if each pi bond's two ends are in phase, and -1 if none are.
        phases = (in_pi @ in_pi.T)[bonds]
        bonding = phases.sum() / (np.abs(phases).sum() or 1)
        # Its variance in space, less that of the atoms on which it lies.
        moments = self._moments @ orbital @ orbital
        distances = ((self._geometry.bohr - moments[:3]) ** 2).sum(axis=1)
        reach = moments[3] - moments[:3] @ moments[:3] - self._atom_shares(orbital) @ distances

        def is_within(min_valence: float, max_reach: float) -> bool:
            return bool(valence > min_valence and reach < max_reach)

        is_empty, is_full = occupation < 0.5, occupation > 1.5
        is_diffuse = valence < _RYDBERG_LIMITS[0] and reach > _RYDBERG_LIMITS[1]
        if is_diffuse and not is_full and valence * pi < _MAX_RYDBERG_PI:
            return RYDBERG
        if pi > _PI_SHARES[0] and is_within(*_PI_LIMITS):
            return "pi*" if bonding < _CLEARLY_BONDING * (1 if is_empty else -1) else "pi"
        if pi > _PI_SHARES[1] or not is_within(*_LONE_PAIR_LIMITS):
            return None
        if outer < _MAX_CORE_OUTER:
            return "core" if is_full else None
        if lone > _LONE_SHARES[0]:
            is_pure = lone > _MIN_LONE_PURITY * on_lone_atoms
            return "n" if is_pure and not is_empty else None
        if lone < _LONE_SHARES[1] and is_within(*_SIGMA_LIMITS):
            return "sigma*" if is_empty else "sigma" if is_full else None
        return None

    def _atom_shares(self, orbital: np.ndarray, min_valence: float = 0.7) -> np.ndarray:
        """Löwdin populations: in a minimal basis where that will do, as diffuse ones blur them."""
        size = self._molecule.natm
        if self._minimal is not None:
            weights = (self._in_minimal @ orbital) ** 2
            if weights.sum() >= min_valence:
                atoms = self._real_indices[_atom_of_functions(self._minimal)]
                return np.bincount(atoms, weights / weights.sum(), size)
        return np.bincount(
            _atom_of_functions(self._molecule), (self._in_lowdin @ orbital) ** 2, size
        )

    @cached_property
    def _minimal(self) -> Mole | None:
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
        assert self._minimal is not None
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


def _atom_of_functions(molecule: Mole) -> np.ndarray:
    first, stop = molecule.aoslice_by_atom()[:, 2:].T
    return np.repeat(np.arange(molecule.natm), stop - first)
