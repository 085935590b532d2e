"""One active space for a series of geometries, from spaces chosen at a few of them.

The states at the end of a bond stretch need other orbitals than those at its start. The spaces of
the key frames are joined, and between two key frames the orbitals change smoothly from the shape
that they have at one to that at the other.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from qiskit_excited.core.diagnostics import Code, Diagnostic
from qiskit_excited.core.errors import InputError, SCFError
from qiskit_excited.core.units import SAME_LEVEL
from qiskit_excited.molecules.avas import atomic_targets, nearest_choice, projected
from qiskit_excited.molecules.canonical import TIE_DECIMALS, Choice, descending
from qiskit_excited.molecules.lowdin import carried, full_group, group_average
from qiskit_excited.molecules.reference import Reference
from qiskit_excited.molecules.screening import MAX_MAIN_ORBITALS, Room, main_part

# An orbital with this much weight in a space is one of that space's, in another shape. A carried
# antibonding orbital keeps little more over a whole dissociation.
_SAME_ORBITAL = 0.3

_NOT_SCREENED = Code(
    "frame-not-screened", "frame {frame} could not be screened, and may lack orbitals: {cause}"
)
_SHORT_OF_ROOM = Code(
    "frame-lacks-orbitals",
    "the low states of frame {frame} need orbitals that do not fit in the {size} active ones "
    "beside those of the other frames; raise max_orbitals, or the size of active_space",
)


def shared_choices(frames: Mapping[int, Reference]) -> tuple[list[Choice], list[Diagnostic]]:
    """For the frames of one molecule, by their numbers, the orbitals that any of them needs.

    The first has made its choice already, and the others have followed it.
    """
    references, numbers = list(frames.values()), list(frames)
    first, chooser = references[0].chosen(), references[0].chooser
    if len(references) == 1:
        return [first], []
    if labels := chooser.options.labels:
        # Each frame's own AVAS, with as many filled and empty orbitals as any frame has.
        counts, choices = first.counts, []
        for each in references[1:]:
            with suppress(InputError):  # the orbitals of the other frames will have to do
                counts = np.maximum(counts, replace(each, choice=None).chosen().counts).tolist()
        for each in references:
            rows = atomic_targets(each.method.mol, labels) @ each.orbitals.coefficients
            found = nearest_choice(each.orbitals, rows, chooser.frozen, counts, first.description)
            choices.append(found)
        return choices, []
    keys, main, diagnostics = {}, {}, []
    for frame in _key_frames([each.solution.energy for each in references if each.solution]):
        there = references[frame]
        try:
            keys[frame] = replace(there, choice=None).chosen() if frame else first
        except (InputError, SCFError) as error:
            diagnostics.append(_NOT_SCREENED(frame=numbers[frame], cause=str(error)))
            keys[frame] = there.chosen()
        main[frame] = main_part(
            there.method, there.orbitals, keys[frame], chooser.wanted, chooser.frozen
        )
    choices, short = _joined_spaces(_Series(references, chooser.frozen), keys, main, chooser.room)
    diagnostics += [_SHORT_OF_ROOM(frame=numbers[n], size=len(choices[0].active)) for n in short]
    *earlier, final = (str(numbers[frame]) for frame in sorted(keys))
    description = f"{first.description}, at frames {', '.join(earlier)} and {final}"
    return [replace(choice, description=description) for choice in choices], diagnostics


def _key_frames(energies: list[float]) -> list[int]:
    """The frame of lowest energy, the two ends, and the middle of the longer stretch between."""
    lowest, last = int(np.round(energies, TIE_DECIMALS).argmin()), len(energies) - 1
    farthest = 0 if lowest > last - lowest else last
    return list(dict.fromkeys((lowest, 0, last, (lowest + farthest) // 2)))


@dataclass(frozen=True, eq=False)
class _Series:
    """The frames, and how many of their orbitals stay frozen."""

    frames: Sequence[Reference]
    frozen: int

    def overlaps(self, frame: int, coefficients: np.ndarray) -> np.ndarray:
        """A row for each given orbital, with its overlaps with the frame's own."""
        overlap = self.frames[frame].method.mol.intor_symmetric("int1e_ovlp")
        return coefficients.T @ overlap @ self.frames[frame].orbitals.coefficients

    def rows(self, frame: int, choice: Choice) -> np.ndarray:
        """The same for a choice's active orbitals."""
        return self.overlaps(frame, choice.active_coefficients)

    def nearest(self, frame: int, rows: np.ndarray, like: Choice) -> Choice:
        """An active space of the same size as ``like`` that lies most in the given orbitals."""
        return nearest_choice(
            self.frames[frame].orbitals, rows, self.frozen, like.counts, like.description
        )

    def followed(self, choice: Choice, start: int, stop: int) -> dict[int, Choice]:
        """An active space at each frame from ``start`` to ``stop``, carried step by step."""
        step, found = 1 if stop > start else -1, {start: choice}
        for before, frame in pairwise(range(start, stop + step, step)):
            molecules = self.frames[before].method.mol, self.frames[frame].method.mol
            moved = carried(found[before].active_coefficients, *molecules)
            found[frame] = self.nearest(frame, self.overlaps(frame, moved), choice)
        return found

    def everywhere(self, choice: Choice, start: int) -> dict[int, Choice]:
        """The same at all the frames."""
        last = len(self.frames) - 1
        return self.followed(choice, start, 0) | self.followed(choice, start, last)


def _joined_spaces(
    series: _Series,
    keys: Mapping[int, Choice],
    main: Mapping[int, Choice],
    room: Room,
    same_shape: float = 0.9,
    own_amplitude: float = 1e3,
) -> tuple[list[Choice], list[int]]:
    """The active space at every frame, and the key frames whose main orbitals did not fit.

    Args:
        series: The frames.
        keys: The choices at some frames, the most important first. The two ends are among them.
        main: The part of each that its states cannot do without. These get room first.
        room: The most orbitals in the joined space, or exactly how many.
        same_shape: With less weight than this, both shapes of an orbital are taken if there is
            room. One that turned from the one into the other would put a hump in the curves.
        own_amplitude: By this a key frame's own orbitals outweigh those carried there.
    """
    place, union = next(iter(main.items()))
    near = {frame: _near_the_gap(choice) for frame, choice in keys.items()}
    short_of_room = []
    for spaces, least, frame in product((main, near, keys), (_SAME_ORBITAL, same_shape), keys):
        there, place = series.followed(union, place, frame)[frame], frame
        lacking = _split(series, frame, there, spaces[frame], least)[1]
        is_essential = spaces is main and least == _SAME_ORBITAL
        most = Room(MAX_MAIN_ORBITALS) if is_essential and room.may_grow else room
        union, has_room = _joined(series, frame, there, lacking, spaces[frame], most)
        if is_essential and not has_room:
            short_of_room.append(frame)
    if room.counts is not None:  # what is left of it goes to one key frame's further orbitals
        both = [own_amplitude * series.rows(place, union), series.rows(place, keys[place])]
        union = series.nearest(place, np.vstack(both), keys[place])
    last = len(series.frames) - 1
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
        rows = np.vstack([series.rows(frame, everywhere[frame]), own_amplitude * held])
        at_keys[frame] = replace(series.nearest(frame, rows, union), screened=own.screened)
    found = dict(at_keys)
    for left, right in pairwise(sorted(keys)):
        ahead = series.followed(at_keys[left], left, right)
        behind = series.followed(at_keys[right], right, left)
        for frame in range(left + 1, right):
            x = (frame - left) / (right - left)
            share = x**2 * (3 - 2 * x)  # it has no slope at either end, so leaves no kink
            parts = (1 - share, ahead[frame]), (share, behind[frame])
            rows = np.vstack([np.sqrt(weight) * series.rows(frame, each) for weight, each in parts])
            found[frame] = series.nearest(frame, rows, union)
    return [found[frame] for frame in range(last + 1)], short_of_room


def _near_the_gap(choice: Choice, gap: float = 0.45) -> Choice:
    """The active orbitals within a gap, in hartree, that a bond has at about twice its length."""
    energies, occupations = choice.orbitals.energies, choice.orbitals.occupations
    highest = energies[occupations > 0].max()
    lowest = energies[occupations < 2].min(initial=np.inf)
    gaps = np.where(occupations == 2, lowest - energies, energies - highest)
    return replace(choice, active=choice.active[gaps[choice.active] < gap])


def _rest_of_shells(series: _Series, frame: int, space: Choice) -> np.ndarray:
    """The orbitals outside a space into which the frame's full point group turns its own."""
    rows = series.rows(frame, space)
    inside = rows.T @ rows
    outside = np.eye(len(inside)) - inside
    molecule, orbitals = series.frames[frame].method.mol, series.frames[frame].orbitals
    average = group_average(molecule, full_group(molecule), orbitals.coefficients)
    weights, vectors = np.linalg.eigh(outside @ average(inside) @ outside)
    return np.asarray(vectors[:, weights > _SAME_ORBITAL].T)


def _split(
    series: _Series, frame: int, space: Choice, own: Choice, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """The orbitals of ``own`` with more than the least weight in ``space``, and the others."""
    active, rows = own.orbitals.take(own.active), series.rows(frame, own)
    weights, rotation = projected(active, series.rows(frame, space) @ rows.T)
    rotated = rotation.T @ rows
    return rotated[weights > least], rotated[weights <= least]


def _joined(
    series: _Series, frame: int, space: Choice, lacking: np.ndarray, own: Choice, room: Room
) -> tuple[Choice, bool]:
    """``space`` with as many whole shells of what it lacks as fit, and whether all did."""
    orbitals = series.frames[frame].orbitals
    if not len(lacking):
        return space, True
    # Canonical combinations, so that the members of a shell have one energy.
    weights, rotation = projected(orbitals, lacking, series.frozen)
    extra = Choice.rotated(orbitals, rotation, np.flatnonzero(weights > 0.5), None)
    added, rows = extra.orbitals.take(extra.active), series.rows(frame, extra)
    is_taken, occupations = np.zeros(len(rows), bool), space.orbitals.occupations[space.active]
    for index in descending(_importance(series, frame, own, rows)):
        shell = np.abs(added.energies - added.energies[index]) < SAME_LEVEL
        if room.holds(np.concatenate([occupations, added.occupations[is_taken | shell]])):
            is_taken |= shell
    weights, rotation = projected(
        orbitals, np.vstack([series.rows(frame, space), rows[is_taken]]), series.frozen
    )
    active = np.sort(np.argsort(-weights)[: len(space.active) + is_taken.sum()])
    return Choice.rotated(orbitals, rotation, active, space.description), bool(is_taken.all())


def _importance(
    series: _Series, frame: int, own: Choice, rows: np.ndarray, most: int = 16
) -> np.ndarray:
    """Each orbital's weight in the lowest screened states, of which the lower count for more."""
    total = np.zeros(len(rows))
    for rank, state in enumerate(own.screened[:most], 1):
        for vectors in (state.holes, state.particles):
            total += (rows @ series.overlaps(frame, vectors).T) ** 2 @ state.weights / rank
    return total
