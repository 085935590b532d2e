"""``active_space="auto"``: the orbitals that the lowest states empty and fill, in whole shells."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ScreenedState
from qiskit_excited.molecules.basis import core_orbitals
from qiskit_excited.molecules.canonical import Choice, Orbitals, block_eigh, descending
from qiskit_excited.molecules.lowdin import full_group, group_average
from qiskit_excited.molecules.tda import Wanted, screened_states

if TYPE_CHECKING:
    from pyscf.scf.hf import SCF

# The most orbitals that a default space takes. With more, an optimisation would run for hours.
MAX_MAIN_ORBITALS = 10
# A natural orbital of the states' summed holes or particles is essential above this weight.
_MAIN_WEIGHT = 0.1


class Room(NamedTuple):
    """How many orbitals an active space may have.

    Attributes:
        may_grow: Whether it may exceed that for the states' main orbitals.
        counts: How many are to be empty, singly occupied and doubly occupied, if that is fixed.
    """

    orbitals: int
    may_grow: bool = False
    counts: tuple[int, int, int] | None = None

    def holds(self, occupations: np.ndarray) -> bool:
        """Whether orbitals with these occupations fit."""
        if self.counts is None:
            return len(occupations) <= self.orbitals
        return bool((np.bincount(occupations, minlength=3) <= self.counts).all())


class _Selection:
    """An active space as it grows. It begins with the partly filled shells.

    Densities and vectors are written in the SCF's orbitals. Those are only ever rotated among
    their own irrep and occupation, so the SCF's determinant stays as it is.

    Raises:
        InputError: The partly filled shells alone exceed the room.
    """

    def __init__(self, method: SCF, orbitals: Orbitals, frozen: int, room: Room) -> None:
        self.room, self._method, self._orbitals = room, method, orbitals
        self._dual = method.get_ovlp() @ orbitals.coefficients
        self._average = group_average(method.mol, full_group(method.mol), orbitals.coefficients)
        occupations = orbitals.occupations
        # Averaging over the group moves the occupations within a partly filled shell.
        averaged = np.diag(self._average(np.diag(occupations.astype(float))))
        self._is_open = (occupations == 1) | (np.abs(averaged - occupations) > 0.1)
        self._is_frozen = np.arange(len(occupations)) < frozen
        self.is_active, self._vectors = self._is_open.copy(), np.eye(len(occupations))
        if not self._has_room([]):
            raise InputError(
                f"the active space is too small: the partly filled shells alone have "
                f"{self._is_open.sum()} orbitals, with {occupations[self._is_open].sum()} electrons"
            )

    def can_excite(self) -> bool:
        """Whether the space has more than the SCF's own configuration."""
        return len(set(self._orbitals.occupations[self.is_active])) > 1 or self._is_open.any()

    def density_of(self, state: ScreenedState) -> np.ndarray:
        """A state's hole among the filled orbitals, plus its particle among the empty ones."""
        density = np.zeros_like(self._vectors)
        for orbitals, occupation in ((state.holes, 2), (state.particles, 0)):
            part = (self._dual.T @ orbitals) * (self._orbitals.occupations == occupation)[:, None]
            density += (part * state.weights) @ part.T
        return self._average(density)

    def fits(self, density: np.ndarray) -> bool:
        """Whether there is room for all that `take` would want."""
        return self._has_room(self._shells(density, _MAIN_WEIGHT)[0])

    def take(self, density: np.ndarray, threshold: float = _MAIN_WEIGHT) -> None:
        """Add the further natural orbitals above a weight, heaviest first, as far as they fit."""
        shells, self._vectors = self._shells(density, threshold)
        for shell in shells:
            if self._has_room([shell]):
                self.is_active[shell] = True

    def take_leading_pair(self, density: np.ndarray) -> None:
        """Add the heaviest filled shell and the heaviest empty one, if both fit."""
        shells, self._vectors = self._shells(density, 0.0)
        leading = {self._orbitals.occupations[shell[0]]: shell for shell in reversed(shells)}
        if self._has_room(list(leading.values())):
            self.is_active[np.concatenate(list(leading.values()))] = True

    def fill(self, density: np.ndarray, threshold: float = 5e-3) -> None:
        """Use up the room: by weight, then by nearness to the gap, and last by splitting shells."""
        energies, occupations = self._orbitals.energies, self._orbitals.occupations
        distances = np.abs(energies - energies[occupations > 0].max())
        self.take(density, threshold)
        shells, self._vectors = self._shells(np.diag((1 + distances) ** -4), 0.0)
        for shell in [*shells, *(one[None] for each in shells for one in each)]:
            if not self.is_active[shell].any() and self._has_room([shell]):
                self.is_active[shell] = True

    def exchanges(
        self, density: np.ndarray, occupation: int, threshold: float = 0.3
    ) -> list[tuple[np.ndarray, int]]:
        """The exchange operator and the irrep of each filled, or empty, active natural orbital.

        They are those above a weight, heaviest first.
        """
        orbitals, method = self._orbitals, self._method
        among = self.is_active & ~self._is_open & (orbitals.occupations == occupation)
        order, _, vectors = self._natural(density, among, threshold)
        if not order.size:
            return []
        in_basis = orbitals.coefficients @ vectors[:, order]
        operators = method.get_k(method.mol, np.einsum("pi,qi->ipq", in_basis, in_basis))
        operators = np.asarray(orbitals.coefficients.T @ operators @ orbitals.coefficients)
        return list(zip(operators, orbitals.irreps[order], strict=True))

    def inside_and_outside(
        self, occupation: int, irrep: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The filled or the empty orbitals, of an irrep or of any: those active, and the rest."""
        among = (self._orbitals.occupations == occupation) & ~self._is_frozen
        if irrep is not None:
            among &= self._orbitals.irreps == irrep
        inside, outside = among & self.is_active, among & ~self.is_active
        return self._vectors[:, inside], self._vectors[:, outside]

    def choice(self, description: str, screened: tuple[ScreenedState, ...]) -> Choice:
        """The space so far, with canonical frozen, active and empty orbitals."""
        active = np.flatnonzero(self.is_active)
        found = Choice.rotated(self._orbitals, self._vectors, active, description)
        return replace(found, screened=screened)

    def _has_room(self, shells: list[np.ndarray]) -> bool:
        indices = np.concatenate([np.flatnonzero(self.is_active), *shells])
        return self.room.holds(self._orbitals.occupations[indices])

    def _shells(
        self, density: np.ndarray, threshold: float, alike: float = 5e-3
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The shells of natural orbitals outside the space, and the vectors that they index.

        A slight distortion makes the weights of a shell differ by less than the share ``alike``.
        """
        is_free, occupations = ~self.is_active & ~self._is_frozen, self._orbitals.occupations
        order, weights, vectors = self._natural(self._average(density), is_free, threshold)
        shells = []
        for index in order:
            if is_free[index]:
                is_alike = is_free & np.isclose(weights, weights[index], rtol=alike, atol=0)
                shells.append(np.flatnonzero(is_alike & (occupations == occupations[index])))
                is_free[shells[-1]] = False
        return shells, vectors

    def _natural(
        self, density: np.ndarray, among: np.ndarray, threshold: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices above a weight, heaviest first; all weights; and the rotated vectors."""
        blocks = np.where(among, self._orbitals.blocks, -1)
        weights, rotation = block_eigh(self._vectors.T @ density @ self._vectors, blocks)
        order = descending(weights)
        return order[weights[order] > threshold], weights, self._vectors @ rotation


def choose_for_states(
    method: SCF, orbitals: Orbitals, wanted: Wanted, room: Room, frozen: int, spares: int = 4
) -> Choice:
    """Choose the active orbitals for the lowest states.

    In this order, and while there is room, it takes the partly filled shells, the states' main
    orbitals, those of states just above them, the rest of a bond that those hold in part, a partner
    for each hole, and the minor orbitals.

    Args:
        method: An SCF object, whose molecule has its symmetry set.
        orbitals: All its orbitals.
        wanted: The states, with the ground state.
        room: The most orbitals to take, or exactly how many.
        frozen: How many of the lowest orbitals may not be taken.
        spares: How many further states to look at.

    Raises:
        InputError: Not even the first excited state's orbitals fit, or no single excitation
            is of the kind wanted.
    """
    molecule, total = method.mol, len(orbitals)
    found = screened_states(molecule, orbitals, wanted.k + spares, frozen)
    core = max(frozen, min(core_orbitals(molecule), min(molecule.nelec) - 1))
    if total - core <= room.orbitals and room.counts is None:
        is_all = total - frozen <= room.orbitals
        how = f"as all {'that there are' if is_all and not frozen else 'outside the core'}"
        active = np.arange(frozen if is_all else core, total)
        return replace(Choice.rotated(orbitals, np.eye(total), active, how), screened=tuple(found))
    selection = _Selection(method, orbitals, frozen, room)
    states, count = wanted.among(found), _num_excited(wanted, orbitals)
    if not states:
        raise InputError(
            'active_space="auto" sees only single excitations, and none has this multiplicity and '
            "irrep; give active_orbitals"
        )
    _take_for(selection, states[:count], states[count : count + spares])
    if room.counts is not None:
        ranked = enumerate(states[: count + spares], 1)
        selection.fill(np.sum([selection.density_of(s) / rank for rank, s in ranked], axis=0))
    elif not selection.can_excite():
        raise InputError(
            f"max_orbitals={room.orbitals} is too few for the first excited state, since "
            "shells of degenerate orbitals are kept whole; raise it"
        )
    purpose = "the lowest state" if wanted.k == 1 else f"the {wanted.k} lowest states"
    how = f"for {purpose}, by a classical screening with time-dependent DFT"
    return selection.choice(how, tuple(found))


def main_part(
    method: SCF, orbitals: Orbitals, choice: Choice, wanted: Wanted, frozen: int
) -> Choice:
    """The partly filled shells and the states' main orbitals alone, of those chosen for them."""
    if not (states := wanted.among(choice.screened)[: _num_excited(wanted, orbitals)]):
        return choice
    selection = _Selection(method, orbitals, frozen, Room(len(choice.active)))
    selection.take(np.sum([selection.density_of(state) for state in states], axis=0))
    return selection.choice(str(choice.description), choice.screened)


def _num_excited(wanted: Wanted, orbitals: Orbitals) -> int:
    """At least one, so that even a ground state's space has more than one configuration."""
    return max(1, wanted.num_excited(int((orbitals.occupations == 1).sum()), orbitals.state_irrep))


def _take_for(
    selection: _Selection,
    states: Sequence[ScreenedState],
    above: Sequence[ScreenedState],
    window: float = 0.015,
    spare_share: float = 0.3,
    minor_weight: float = 0.015,
) -> None:
    """Add the orbitals of these states.

    Args:
        selection: The space so far.
        states: Those that are asked for.
        above: The next ones.
        window: In hartree, about 0.4 eV: the screening may put a state this far too high.
        spare_share: The share of such a state, so that only its leading orbitals are essential.
        minor_weight: Down to this an orbital still moves a state by tenths of an eV.
    """
    densities = np.cumsum([selection.density_of(state) for state in states], axis=0)
    if (room := selection.room).may_grow:
        selection.room = Room(MAX_MAIN_ORBITALS)
    # Where room is short, it is better to serve the lower states whole than all of them in part.
    if (main := next(filter(selection.fits, densities[::-1]), None)) is None:
        selection.take_leading_pair(densities[0])
    else:
        selection.take(main)
    selection.room = room._replace(orbitals=max(room.orbitals, int(selection.is_active.sum())))
    for state in (s for s in above if s.excitation_energy < states[-1].excitation_energy + window):
        if selection.fits(spare := spare_share * selection.density_of(state)):
            selection.take(spare)
    for further in _rests_of_bonds, _partners:
        for projector in further(selection, densities[-1]):
            selection.take(projector)
    selection.take(densities[-1], minor_weight)


def _rests_of_bonds(
    selection: _Selection,
    density: np.ndarray,
    bond_exchange: float = 0.09,
    split: tuple[float, float] = (0.3, 0.9),
) -> Iterable[np.ndarray]:
    """The projector on what the space lacks of a bond, whose antibonding orbital the states fill.

    In an amide the states empty a pi orbital that is half nitrogen's lone pair, and half the C=O
    bond. Optimised alone, it turns into the bond, and those states end an eV too high.

    A localised bond has more than ``bond_exchange`` hartree of exchange with its antibonding
    orbital, and none has with a Rydberg orbital. ``split`` bounds its share outside the space.
    """
    for exchange, _ in selection.exchanges(density, 0):
        inside, outside = selection.inside_and_outside(2)
        filled = np.hstack([inside, outside])
        values, rotation = np.linalg.eigh(filled.T @ exchange @ filled)
        if not values.size or values[-1] < bond_exchange:
            continue
        rest = outside @ rotation[inside.shape[1] :, -1]
        if split[0] < rest @ rest < split[1]:
            yield np.outer(rest, rest) / (rest @ rest)


def _partners(selection: _Selection, density: np.ndarray) -> Iterable[np.ndarray]:
    """For each orbital that the states empty, the projectors on those that best correlate it.

    They are the empty orbitals with which it has the largest exchange integral. The best of any
    irrep is pi* for pi. The best of its own irrep may be a second shell, which lets the hole's size
    differ from state to state. Without that, averaged orbitals suit the excited states far better
    than the ground state.
    """
    holes = selection.exchanges(density, 2)
    for exchange, irrep in [*((operator, None) for operator, _ in holes), *holes]:
        best = []
        for vectors in selection.inside_and_outside(0, irrep):
            values, rotation = np.linalg.eigh(vectors.T @ exchange @ vectors)
            best.append((values.max(initial=0), vectors @ rotation[:, -1:]))
        (inside, _), (outside, partner) = best
        if outside > inside:
            yield partner @ partner.T
