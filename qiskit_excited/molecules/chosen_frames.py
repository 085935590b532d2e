"""Gives a series one active space, where a screening or atomic labels would give several."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError, SCFError
from qiskit_excited.molecules.driver import MoleculeDriver
from qiskit_excited.molecules.orbitals.canonical import TIE_DECIMALS
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.selection.avas import atomic_targets
from qiskit_excited.molecules.selection.continuation import Reference
from qiskit_excited.molecules.selection.named import AtomicLabels
from qiskit_excited.molecules.selection.options import SpaceOptions
from qiskit_excited.molecules.selection.projection import nearest_choice
from qiskit_excited.molecules.selection.screening import main_part
from qiskit_excited.molecules.selection.shared_space import Series, shared_space


def share_active_space(drivers: Mapping[int, MoleculeDriver], space: SpaceOptions) -> None:
    """Give the finished drivers of one molecule the orbitals that any of its frames needs.

    The first frame's driver has made its choice already, and the others have followed it.

    Args:
        drivers: By the index of their frames, in order.
        space: The options.
    """
    if len(drivers) < 2:
        return
    runs = list(drivers.values())
    references = [run._reference for run in runs if run._reference is not None]
    if isinstance(space.named, AtomicLabels):
        choices = _by_character(runs, references, space.named)
    else:
        choices = _screened(runs, references, [index + 1 for index in drivers])
    for run, reference, choice in zip(runs, references, choices, strict=True):
        run._keep(replace(reference, choice=choice))
        run._forget_integrals()


def _by_character(
    runs: list[MoleculeDriver], references: list[Reference], labels: AtomicLabels
) -> list[Choice]:
    """Each frame's own AVAS, with as many filled and empty orbitals as any frame has."""
    counts = np.array(references[0].choice.counts)
    for run in runs[1:]:
        with suppress(InputError):  # the orbitals of the other frames will have to do
            counts = np.maximum(counts, run._fresh_choice().counts)
    frozen, description, choices = runs[0]._chooser.frozen, references[0].choice.description, []
    for reference in references:
        orbitals = reference.symmetrised.orbitals
        overlaps = atomic_targets(reference.molecule, labels.values).T @ orbitals.coefficients
        choices.append(nearest_choice(orbitals, overlaps, frozen, counts.tolist(), description))
    return choices


def _screened(
    runs: list[MoleculeDriver], references: list[Reference], numbers: list[int]
) -> list[Choice]:
    """The joined spaces of up to four screened frames, whose numbers count from 1."""
    keys = {}
    for frame in _key_frames([reference.solution.energy for reference in references]):
        try:
            keys[frame] = runs[frame]._fresh_choice() if frame else references[0].choice
        except (InputError, SCFError) as error:
            _warn(f"frame {numbers[frame]} could not be screened, and may lack orbitals: {error}")
            keys[frame] = references[frame].choice
    molecules = [reference.molecule for reference in references]
    orbitals = [reference.symmetrised.orbitals for reference in references]
    series = Series(molecules, orbitals, runs[0]._chooser.frozen)
    wanted = runs[0]._chooser.wanted
    main = {
        frame: main_part(runs[frame]._calc, orbitals[frame], choice, wanted, series.frozen)
        for frame, choice in keys.items()
    }
    choices, short_of_room = shared_space(series, keys, main, runs[0]._chooser.room)
    for frame in short_of_room:
        _warn(
            f"the low states of frame {numbers[frame]} need orbitals that do not fit in the "
            f"{len(choices[0].active)} active ones beside those of the other frames; raise "
            "max_orbitals, or the size of active_space"
        )
    *earlier, final = (str(numbers[frame]) for frame in sorted(keys))
    description = f"{references[0].choice.description}, at frames {', '.join(earlier)} and {final}"
    return [replace(choice, description=description) for choice in choices]


def _key_frames(energies: list[float]) -> list[int]:
    """The frame of lowest energy, the two ends, and the middle of the longer stretch between."""
    lowest, last = int(np.round(energies, TIE_DECIMALS).argmin()), len(energies) - 1
    farthest = 0 if lowest > last - lowest else last
    return list(dict.fromkeys((lowest, 0, last, (lowest + farthest) // 2)))


def _warn(message: str) -> None:
    report(Code("frame-lacks-orbitals", "{text}")(text=message))
