"""One active space for a series of geometries, from spaces chosen at a few of them.

The states at the end of a bond stretch need other orbitals than those at its start. The spaces of
the key frames are joined, and between two key frames the orbitals change smoothly from the shape
that they have at one to that at the other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import numpy as np

from qiskit_excited.molecules.orbitals.active_space import SAME_SHELL_HARTREE
from qiskit_excited.molecules.orbitals.canonical import TIE_DECIMALS, Orbitals
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.orbitals.overlap import carried
from qiskit_excited.molecules.selection.projection import nearest_choice, projected, rotated_choice
from qiskit_excited.molecules.selection.screening import MAX_MAIN_ORBITALS
from qiskit_excited.molecules.selection.shell_selection import Room, orbital_average

# An orbital with this much weight in a space is one of that space's, in another shape. A carried
# antibonding orbital keeps little more over a whole dissociation.
_SAME_ORBITAL = 0.3
# With less than this, the two shapes both become active if there is room. One orbital that turned
# from the one into the other would have neither shape in between, and put a hump in the curves.
_SAME_SHAPE = 0.9
# A bond's two orbitals come this close at about twice its length.
_SMALL_GAP_HARTREE = 0.45
# At a key frame, its own orbitals outweigh those carried there by this amplitude.
_OWN_AMPLITUDE = 1e3
# Orbitals compete for room by their weight in this many of the lowest screened states.
_RANKED_STATES = 16


@dataclass(frozen=True, eq=False)
class Series:
    """The frames' PySCF molecules and all their orbitals, and how many of those stay frozen."""

    molecules: Sequence[Any]
    orbitals: Sequence[Orbitals]
    frozen: int

    def overlaps(self, frame: int, coefficients: np.ndarray) -> np.ndarray:
        """A row for each given orbital, with its overlaps with the frame's own."""
        overlap = self.molecules[frame].intor_symmetric("int1e_ovlp")
        return coefficients.T @ overlap @ self.orbitals[frame].coefficients

    def rows(self, frame: int, choice: Choice) -> np.ndarray:
        """The same for a choice's active orbitals."""
        return self.overlaps(frame, choice.active_coefficients)

    def nearest(self, frame: int, rows: np.ndarray, like: Choice) -> Choice:
        """An active space of the same size as ``like`` that lies most in the given orbitals."""
        return nearest_choice(
            self.orbitals[frame], rows, self.frozen, like.counts, like.description
        )

    def followed(self, choice: Choice, start: int, stop: int) -> dict[int, Choice]:
        """An active space at each frame from ``start`` to ``stop``, carried step by step."""
        step, found = 1 if stop > start else -1, {start: choice}
        for before, frame in pairwise(range(start, stop + step, step)):
            molecules = self.molecules[before], self.molecules[frame]
            moved = carried(found[before].active_coefficients, *molecules)
            found[frame] = self.nearest(frame, self.overlaps(frame, moved), choice)
        return found

    def everywhere(self, choice: Choice, start: int) -> dict[int, Choice]:
        """The same at all the frames."""
        last = len(self.orbitals) - 1
        return self.followed(choice, start, 0) | self.followed(choice, start, last)


def shared_space(
    series: Series, keys: Mapping[int, Choice], main: Mapping[int, Choice], room: Room
) -> tuple[list[Choice], list[int]]:
    """The active space at every frame, and the key frames whose main orbitals did not fit.

    Args:
        series: The frames.
        keys: The choices at some frames, the most important first. The two ends are among them.
        main: The part of each that its states cannot do without. These get room first.
        room: The most orbitals in the joined space, or exactly how many.
    """
    place, union = next(iter(main.items()))
    near = {frame: _near_the_gap(choice) for frame, choice in keys.items()}
    short_of_room = []
    for spaces, least, frame in product((main, near, keys), (_SAME_ORBITAL, _SAME_SHAPE), keys):
        there, place = series.followed(union, place, frame)[frame], frame
        lacking = _split(series, frame, there, spaces[frame], least)[1]
        is_essential = spaces is main and least == _SAME_ORBITAL
        most = Room(MAX_MAIN_ORBITALS) if is_essential and room.may_grow else room
        union, has_room = _joined(series, frame, there, lacking, spaces[frame], most)
        if is_essential and not has_room:
            short_of_room.append(frame)
    if room.counts is not None:  # what is left of it goes to one key frame's further orbitals
        both = [_OWN_AMPLITUDE * series.rows(place, union), series.rows(place, keys[place])]
        union = series.nearest(place, np.vstack(both), keys[place])
    last = len(series.orbitals) - 1
    everywhere = series.everywhere(union, place)
    # A bent molecule's orbital may be half of a shell where the molecule is linear.
    for frame in range(last + 1):
        there = everywhere[frame]
        whole, _ = _joined(series, frame, there, _rest_of_shells(series, frame, there), there, room)
        if len(whole.active) > len(union.active):
            union, everywhere = whole, series.everywhere(whole, frame)
    at_keys = {}
    for frame, own in keys.items():
        held, _ = _split(series, frame, everywhere[frame], own, _SAME_ORBITAL)
        rows = np.vstack([series.rows(frame, everywhere[frame]), _OWN_AMPLITUDE * held])
        at_keys[frame] = replace(series.nearest(frame, rows, union), screened=own.screened)
    found = dict(at_keys)
    for left, right in pairwise(sorted(keys)):
        ahead = series.followed(at_keys[left], left, right)
        behind = series.followed(at_keys[right], right, left)
        for frame in range(left + 1, right):
            share = _share(frame, left, right)
            parts = (1 - share, ahead[frame]), (share, behind[frame])
            rows = np.vstack([np.sqrt(weight) * series.rows(frame, each) for weight, each in parts])
            found[frame] = series.nearest(frame, rows, union)
    return [found[frame] for frame in range(last + 1)], short_of_room


def _near_the_gap(choice: Choice) -> Choice:
    """The active orbitals between which a pair of electrons moves cheaply, as in a broken bond."""
    energies, occupations = choice.orbitals.energies, choice.orbitals.occupations
    highest = energies[occupations > 0].max()
    lowest = energies[occupations < 2].min(initial=np.inf)
    gaps = np.where(occupations == 2, lowest - energies, energies - highest)
    return replace(choice, active=choice.active[gaps[choice.active] < _SMALL_GAP_HARTREE])


def _rest_of_shells(series: Series, frame: int, space: Choice) -> np.ndarray:
    """The orbitals outside a space into which the frame's full point group turns its own."""
    rows = series.rows(frame, space)
    inside = rows.T @ rows
    outside = np.eye(len(inside)) - inside
    average = orbital_average(series.molecules[frame], series.orbitals[frame].coefficients)
    weights, vectors = np.linalg.eigh(outside @ average(inside) @ outside)
    return np.asarray(vectors[:, weights > _SAME_ORBITAL].T)


def _share(frame: int, left: int, right: int) -> float:
    """The right key frame's share. It leaves 0 and reaches 1 with no slope, so leaves no kink."""
    x = (frame - left) / (right - left)
    return x**2 * (3 - 2 * x)


def _split(
    series: Series, frame: int, space: Choice, own: Choice, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """The orbitals of ``own`` with more than the least weight in ``space``, and the others."""
    active, rows = own.orbitals.take(own.active), series.rows(frame, own)
    rotation, weights = projected(active, series.rows(frame, space) @ rows.T)
    rotated = rotation.T @ rows
    return rotated[weights > least], rotated[weights <= least]


def _joined(
    series: Series, frame: int, space: Choice, lacking: np.ndarray, own: Choice, room: Room
) -> tuple[Choice, bool]:
    """``space`` with as many whole shells of what it lacks as fit, and whether all did."""
    orbitals = series.orbitals[frame]
    if not len(lacking):
        return space, True
    # Canonical combinations, so that the members of a shell have one energy.
    rotation, weights = projected(orbitals, lacking, series.frozen)
    extra = rotated_choice(orbitals, rotation, np.flatnonzero(weights > 0.5), None)
    added, rows = extra.orbitals.take(extra.active), series.rows(frame, extra)
    is_taken, occupations = np.zeros(len(rows), bool), space.orbitals.occupations[space.active]
    for index in np.argsort(-_importance(series, frame, own, rows), kind="stable"):
        shell = np.abs(added.energies - added.energies[index]) < SAME_SHELL_HARTREE
        if room.holds(np.concatenate([occupations, added.occupations[is_taken | shell]])):
            is_taken |= shell
    rotation, weights = projected(
        orbitals, np.vstack([series.rows(frame, space), rows[is_taken]]), series.frozen
    )
    active = np.sort(np.argsort(-weights)[: len(space.active) + is_taken.sum()])
    return rotated_choice(orbitals, rotation, active, space.description), bool(is_taken.all())


def _importance(series: Series, frame: int, own: Choice, rows: np.ndarray) -> np.ndarray:
    """Each orbital's weight in the screened states, of which the lower count for more."""
    total = np.zeros(len(rows))
    for rank, state in enumerate(own.screened[:_RANKED_STATES], 1):
        for vectors in (state.holes, state.particles):
            total += (rows @ series.overlaps(frame, vectors).T) ** 2 @ state.weights / rank
    return total.round(TIE_DECIMALS)
