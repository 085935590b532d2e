"""``active_space="auto"``: the orbitals that the lowest states empty and fill."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ScreenedState
from qiskit_excited.molecules.orbitals.active_space import core_orbitals
from qiskit_excited.molecules.orbitals.canonical import Orbitals
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.selection.screening_states import screened_states
from qiskit_excited.molecules.selection.shell_selection import Room, ShellSelection
from qiskit_excited.molecules.selection.wanted import Wanted

# A natural orbital of the states' summed holes or particles is essential above this weight.
_MAIN_WEIGHT = 0.1
# Down to this weight it still moves a state by tenths of an eV, and is taken if there is room.
_MINOR_WEIGHT = 0.015
# In hartree, about 0.4 eV: the screening may put a state this far above where it belongs.
_SPARE_WINDOW = 0.015
# The share of such a spare state, so that only its leading orbitals count as essential.
_SPARE_SHARE = 0.3
_MAX_SPARE_STATES = 4
# The most orbitals that a default space takes. With more, an optimisation would run for hours.
MAX_MAIN_ORBITALS = 10
# The ground state, and the singlet and triplet of each single excitation among so many orbitals.
MAX_SERVED_STATES = 1 + 2 * (MAX_MAIN_ORBITALS // 2) ** 2
# An orbital that the states empty by this much gets a partner.
_HOLE_WEIGHT = 0.3
# In hartree. A localised bond and its antibonding orbital have a larger exchange integral, and a
# Rydberg orbital has none so large.
_BOND_EXCHANGE = 0.09
# A bond is split if the share of it that lies outside the space is between these.
_SPLIT_BOND = (0.3, 0.9)


def choose_for_states(
    method: Any, orbitals: Orbitals, wanted: Wanted, room: Room, frozen: int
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

    Raises:
        InputError: Not even the first excited state's orbitals fit, or no single excitation
            is of the kind wanted.
    """
    molecule, total = method.mol, len(orbitals.energies)
    found = screened_states(method, orbitals, wanted.k + _MAX_SPARE_STATES, frozen)
    selection = ShellSelection(method, orbitals, frozen, room)
    core = max(frozen, min(core_orbitals(molecule), min(molecule.nelec) - 1))
    if total - core <= room.orbitals and room.counts is None:
        is_all = total - frozen <= room.orbitals
        selection.take_from(frozen if is_all else core)
        how = f"as all {'that there are' if is_all and not frozen else 'outside the core'}"
        return selection.choice(how, tuple(found))
    states, count = wanted.among(found), _num_excited(wanted, molecule, orbitals)
    if not states:
        raise InputError(
            'active_space="auto" sees only single excitations, and none has this multiplicity and '
            "irrep; give active_orbitals"
        )
    _take_for(selection, states[:count], states[count : count + _MAX_SPARE_STATES], method)
    if room.counts is not None:
        ranked = enumerate(states[: count + _MAX_SPARE_STATES], 1)
        selection.fill(np.sum([selection.density_of(s) / rank for rank, s in ranked], axis=0))
    elif not selection.can_excite:
        raise InputError(
            f"max_orbitals={room.orbitals} is too few for the first excited state, since "
            "shells of degenerate orbitals are kept whole; raise it"
        )
    purpose = "the lowest state" if wanted.k == 1 else f"the {wanted.k} lowest states"
    how = f"for {purpose}, by a classical screening with time-dependent DFT"
    return selection.choice(how, tuple(found))


def main_part(
    method: Any, orbitals: Orbitals, choice: Choice, wanted: Wanted, frozen: int
) -> Choice:
    """The partly filled shells and the states' main orbitals alone, of those chosen for them."""
    if not (states := wanted.among(choice.screened)[: _num_excited(wanted, method.mol, orbitals)]):
        return choice
    selection = ShellSelection(method, orbitals, frozen, Room(len(choice.active)))
    selection.take(np.sum([selection.density_of(state) for state in states], axis=0), _MAIN_WEIGHT)
    return selection.choice(str(choice.description), choice.screened)


def _num_excited(wanted: Wanted, molecule: Any, orbitals: Orbitals) -> int:
    """At least one, so that even a ground state's space has more than one configuration."""
    return max(1, wanted.num_excited(molecule.spin, orbitals.state_irrep))


def _take_for(
    selection: ShellSelection,
    states: Sequence[ScreenedState],
    above: Sequence[ScreenedState],
    method: Any,
) -> None:
    densities = np.cumsum([selection.density_of(state) for state in states], axis=0)
    if (room := selection.room).may_grow:
        selection.room = Room(MAX_MAIN_ORBITALS)
    # Where room is short, it is better to serve the lower states whole than all of them in part.
    if (
        main := next((d for d in densities[::-1] if selection.fits(d, _MAIN_WEIGHT)), None)
    ) is None:
        selection.take_leading_pair(densities[0])
    else:
        selection.take(main, _MAIN_WEIGHT)
    selection.room = room._replace(orbitals=max(room.orbitals, selection.size))
    highest = states[-1].excitation_energy + _SPARE_WINDOW
    spares = [selection.density_of(s) for s in above if s.excitation_energy < highest]
    for spare in spares:
        if selection.fits(_SPARE_SHARE * spare, _MAIN_WEIGHT):
            selection.take(_SPARE_SHARE * spare, _MAIN_WEIGHT)
    for rest in _rests_of_bonds(selection, densities[-1], method):
        selection.take(rest, _MAIN_WEIGHT)
    for partner in _partners(selection, densities[-1], method):
        selection.take(partner, _MAIN_WEIGHT)
    selection.take(densities[-1], _MINOR_WEIGHT)


def _exchanges(selection: ShellSelection, orbitals: np.ndarray, method: Any) -> np.ndarray:
    """The exchange operator of each of these orbitals."""
    in_basis = selection.coefficients @ orbitals
    exchanges = method.get_k(method.mol, np.einsum("pi,qi->ipq", in_basis, in_basis))
    return np.asarray(selection.coefficients.T @ exchanges @ selection.coefficients)


def _rests_of_bonds(
    selection: ShellSelection, density: np.ndarray, method: Any
) -> Iterable[np.ndarray]:
    """The projector on what the space lacks of a bond, whose antibonding orbital the states fill.

    In an amide the states empty a pi orbital that is half nitrogen's lone pair, and half the C=O
    bond. Optimised alone, it turns into the bond, and those states end an eV too high.
    """
    particles = selection.natural_orbitals(density, _HOLE_WEIGHT, 0)[0]
    for exchange in _exchanges(selection, particles, method) if particles.size else ():
        inside, outside = selection.inside_and_outside(2)
        filled = np.hstack([inside, outside])
        values, rotation = np.linalg.eigh(filled.T @ exchange @ filled)
        if not values.size or values[-1] < _BOND_EXCHANGE:
            continue
        rest = outside @ rotation[inside.shape[1] :, -1]
        if _SPLIT_BOND[0] < rest @ rest < _SPLIT_BOND[1]:
            yield np.outer(rest, rest) / (rest @ rest)


def _partners(selection: ShellSelection, density: np.ndarray, method: Any) -> Iterable[np.ndarray]:
    """For each orbital that the states empty, the projectors on those that best correlate it.

    They are the empty orbitals with which it has the largest exchange integral. The best of any
    irrep is pi* for pi. The best of its own irrep may be a second shell, which lets the hole's size
    differ from state to state. Without that, averaged orbitals suit the excited states far better
    than the ground state.
    """
    holes, irreps = selection.natural_orbitals(density, _HOLE_WEIGHT, 2)
    if not len(irreps):
        return
    exchanges = _exchanges(selection, holes, method)
    for exchange, irrep in zip([*exchanges] * 2, [None] * len(irreps) + [*irreps], strict=True):
        best = []
        for vectors in selection.inside_and_outside(0, irrep):
            values, rotation = np.linalg.eigh(vectors.T @ exchange @ vectors)
            best.append((values.max(initial=0), vectors @ rotation[:, -1:]))
        (inside, _), (outside, partner) = best
        if outside > inside:
            yield partner @ partner.T
