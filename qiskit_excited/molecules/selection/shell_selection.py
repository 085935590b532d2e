"""Builds an active space from the natural orbitals of given densities, in whole shells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ScreenedState
from qiskit_excited.molecules.orbitals.canonical import TIE_DECIMALS, Orbitals, canonical_orbitals
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.orbitals.symmetrisation import SHELL_REACH, group_average
from qiskit_excited.molecules.symmetry.full_groups import FullGroup, nearby_groups
from qiskit_excited.molecules.symmetry.point_groups import atom_kinds

# Natural orbitals whose weights agree to this share form a shell. A slight distortion leaves less.
_SAME_WEIGHT = 5e-3
# An orbital is in a partly filled shell if averaging over the group moves its occupation this far.
_PARTLY_FILLED = 0.1


class Room(NamedTuple):
    """How many orbitals an active space may have.

    Attributes:
        may_grow: Whether it may exceed that for the states' main orbitals.
        counts: How many are to be empty, singly occupied and doubly occupied, if that is fixed.
    """

    orbitals: int
    may_grow: bool = False
    counts: tuple[int, int, int] | None = None

    @classmethod
    def exactly(cls, electrons: int, orbitals: int, spin: int) -> "Room":
        """That of an active space of this size."""
        filled = (electrons - spin) // 2
        return cls(orbitals, counts=(orbitals - spin - filled, spin, filled))

    def holds(self, occupations: np.ndarray) -> bool:
        """Whether orbitals with these occupations fit."""
        if self.counts is None:
            return len(occupations) <= self.orbitals
        return bool((np.bincount(occupations, minlength=3) <= self.counts).all())


def full_group(molecule: Any) -> FullGroup | None:
    """The largest group that a PySCF molecule has, or nearly has."""
    groups = nearby_groups(atom_kinds(molecule), molecule.atom_coords(), SHELL_REACH, SHELL_REACH)
    return groups[-1] if groups else None


def orbital_average(molecule: Any, coefficients: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that averages matrices, written in these orbitals, over that group."""
    if (group := full_group(molecule)) is None:
        return lambda matrix: matrix
    return group_average(molecule, group, coefficients)


class ShellSelection:
    """An active space as it grows. It begins with the partly filled shells.

    Densities and vectors are written in the SCF's orbitals. Those are only ever rotated among
    their own irrep and occupation, so the SCF's determinant stays as it is.

    Raises:
        InputError: The partly filled shells alone exceed the room.
    """

    def __init__(self, method: Any, orbitals: Orbitals, frozen: int, room: Room) -> None:
        self.coefficients, self.room = orbitals.coefficients, room
        self._orbitals, self._dual = orbitals, method.get_ovlp() @ orbitals.coefficients
        self._average = orbital_average(method.mol, orbitals.coefficients)
        occupations = orbitals.occupations
        averaged = np.diag(self._average(np.diag(occupations.astype(float))))
        self._is_open = (occupations == 1) | (np.abs(averaged - occupations) > _PARTLY_FILLED)
        self._is_frozen = np.arange(len(occupations)) < frozen
        self._is_active, self._vectors = self._is_open.copy(), np.eye(len(occupations))
        if not self._has_room([]):
            raise InputError(
                f"the active space is too small: the partly filled shells alone have {self.size} "
                f"orbitals, with {occupations[self._is_open].sum()} electrons"
            )

    @property
    def size(self) -> int:
        """How many orbitals are active."""
        return int(self._is_active.sum())

    @property
    def can_excite(self) -> bool:
        """Whether the space has more than the SCF's own configuration."""
        return len(set(self._orbitals.occupations[self._is_active])) > 1 or self._is_open.any()

    def density_of(self, state: ScreenedState) -> np.ndarray:
        """A state's hole among the filled orbitals, plus its particle among the empty ones."""
        density = np.zeros_like(self._vectors)
        for orbitals, occupation in ((state.holes, 2), (state.particles, 0)):
            part = (self._dual.T @ orbitals) * (self._orbitals.occupations == occupation)[:, None]
            density += (part * state.weights) @ part.T
        return self._average(density)

    def fits(self, density: np.ndarray, threshold: float) -> bool:
        """Whether there is room for all that `take` would want."""
        return self._has_room(self._shells(density, threshold)[0])

    def take(self, density: np.ndarray, threshold: float) -> None:
        """Add the further natural orbitals above a weight, heaviest first, as far as they fit."""
        shells, self._vectors = self._shells(density, threshold)
        for shell in shells:
            if self._has_room([shell]):
                self._is_active[shell] = True

    def take_leading_pair(self, density: np.ndarray) -> None:
        """Add the heaviest filled shell and the heaviest empty one, if both fit."""
        shells, self._vectors = self._shells(density, 0.0)
        leading = {self._orbitals.occupations[shell[0]]: shell for shell in reversed(shells)}
        if self._has_room(list(leading.values())):
            self._is_active[np.concatenate(list(leading.values()))] = True

    def fill(self, density: np.ndarray) -> None:
        """Use up the room: by weight, then by nearness to the gap, and last by splitting shells."""
        energies, occupations = self._orbitals.energies, self._orbitals.occupations
        distances = np.abs(energies - energies[occupations > 0].max())
        self.take(density, _SAME_WEIGHT)
        shells, self._vectors = self._shells(np.diag((1 + distances) ** -4), 0.0)
        for shell in [*shells, *(one[None] for each in shells for one in each)]:
            if not self._is_active[shell].any() and self._has_room([shell]):
                self._is_active[shell] = True

    def take_from(self, first: int) -> None:
        """Add every orbital from this index on."""
        self._is_active[first:] = True

    def natural_orbitals(
        self, density: np.ndarray, threshold: float, occupation: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The filled or the empty active ones above a weight, heaviest first, and their irreps."""
        among = self._is_active & ~self._is_open & (self._orbitals.occupations == occupation)
        weights, vectors = self._natural(density, among)
        order = _heaviest_first(weights, threshold)
        return vectors[:, order], self._orbitals.irreps[order]

    def inside_and_outside(
        self, occupation: int, irrep: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The filled or the empty orbitals, of an irrep or of any: those active, and the rest."""
        among = (self._orbitals.occupations == occupation) & ~self._is_frozen
        if irrep is not None:
            among &= self._orbitals.irreps == irrep
        inside, outside = among & self._is_active, among & ~self._is_active
        return self._vectors[:, inside], self._vectors[:, outside]

    def choice(self, description: str, screened: tuple[ScreenedState, ...]) -> Choice:
        """The space so far, with canonical frozen, active and empty orbitals."""
        orbitals, is_active = self._orbitals, self._is_active
        is_core = ~is_active & (orbitals.occupations == 2)
        rotated, fock = (
            self.coefficients @ self._vectors,
            (self._dual * orbitals.energies) @ self._dual.T,
        )
        parts = [
            canonical_orbitals(
                fock, rotated[:, part], orbitals.occupations[part], orbitals.irreps[part]
            )
            for part in (is_core, is_active, ~is_core & ~is_active)
            if part.any()
        ]
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        joined = Orbitals(*(np.concatenate(field, axis=-1) for field in fields))
        core = np.arange(is_core.sum())
        return Choice(joined, core, len(core) + np.arange(is_active.sum()), description, screened)

    def _has_room(self, shells: list[np.ndarray]) -> bool:
        indices = np.concatenate([np.flatnonzero(self._is_active), *shells])
        return self.room.holds(self._orbitals.occupations[indices])

    def _shells(self, density: np.ndarray, threshold: float) -> tuple[list[np.ndarray], np.ndarray]:
        """The shells of natural orbitals outside the space, and the vectors that they index."""
        is_free = ~self._is_active & ~self._is_frozen
        weights, vectors = self._natural(self._average(density), is_free)
        occupations = self._orbitals.occupations
        shells = []
        for index in _heaviest_first(weights, threshold):
            if is_free[index]:
                is_alike = np.isclose(weights, weights[index], rtol=_SAME_WEIGHT, atol=0)
                shells.append(
                    np.flatnonzero(is_free & is_alike & (occupations == occupations[index]))
                )
                is_free[shells[-1]] = False
        return shells, vectors

    def _natural(self, density: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each orbital's weight, and the vectors with these ones rotated into natural orbitals."""
        occupations, irreps = self._orbitals.occupations, self._orbitals.irreps
        weights, vectors = np.zeros(len(irreps)), self._vectors.copy()
        for occupation, irrep in set(zip(occupations[among], irreps[among], strict=True)):
            members = among & (occupations == occupation) & (irreps == irrep)
            block = vectors[:, members]
            weights[members], rotation = np.linalg.eigh(block.T @ density @ block)
            vectors[:, members] = block @ rotation
        return weights, vectors


def _heaviest_first(weights: np.ndarray, threshold: float) -> np.ndarray:
    order = np.argsort(-weights.round(TIE_DECIMALS), kind="stable")
    return order[weights[order] > threshold]
