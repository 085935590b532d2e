"""``active_space="auto"``: the orbitals that the lowest states empty and fill."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.progress import report_stage
from qiskit_excited.molecules.orbitals.canonical import Orbitals, canonical_orbitals
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.orbitals.overlap import overlap_power
from qiskit_excited.molecules.orbitals.screening_states import screened_states
from qiskit_excited.molecules.orbitals.symmetrisation import SHELL_REACH, group_average
from qiskit_excited.molecules.symmetry.full_groups import nearby_groups
from qiskit_excited.molecules.symmetry.point_groups import atomic_charge

_SPARE_STATES = 4
_SPARE_WINDOW = 0.015
_SPARE_WEIGHT = 0.3
_MIN_WEIGHT = 0.1
_SAME_WEIGHT = 1e-3
_PARTLY_FILLED = 0.1


def choose_for_states(
    method: Any,
    orbitals: Orbitals,
    *,
    states: int,
    max_orbitals: int,
    frozen: int,
    multiplicity: int | None = None,
) -> Choice:
    """Choose the active orbitals for the lowest states."""
    report_stage("Screening the low states")
    found = screened_states(method, orbitals, states + _SPARE_STATES, frozen)
    return select(method, orbitals, found, states, max_orbitals, frozen, multiplicity)


def select(
    method: Any,
    orbitals: Orbitals,
    found: Any,
    states: int,
    max_orbitals: int,
    frozen: int,
    multiplicity: int | None,
) -> Choice:
    found = [s for s in found if multiplicity is None or s.multiplicity in (None, multiplicity)]
    needed = max(1, states - (multiplicity in (None, method.mol.spin + 1)))
    found = found[: needed + _SPARE_STATES]
    highest = found[:needed][-1].excitation_energy
    shares = [
        1.0 if n < needed else _SPARE_WEIGHT * (s.excitation_energy < highest + _SPARE_WINDOW)
        for n, s in enumerate(found)
    ]
    average = _symmetry_average(method.mol, orbitals)
    dual = method.get_ovlp() @ orbitals.coefficients
    occupations = orbitals.occupations
    is_open = (occupations == 1) | (
        np.abs(np.diag(average(np.diag(occupations * 1.0))) - occupations) > _PARTLY_FILLED
    )
    kinds = np.where(is_open, 3, occupations)
    kinds[:frozen] = 4
    density = np.zeros((len(kinds), len(kinds)))
    for share, state in zip(shares, found, strict=True):
        for vectors, kind in ((state.holes, 2), (state.particles, 0)):
            part = (dual.T @ vectors) * (kinds == kind)[:, None]
            density += share * (part * state.weights) @ part.T
    density = average(density)
    rotation, weights = np.eye(len(kinds)), np.where(is_open, np.inf, 0.0)
    for kind in (0, 2):
        for irrep in np.unique(orbitals.irreps):
            members = np.flatnonzero((kinds == kind) & (orbitals.irreps == irrep))
            block = np.ix_(members, members)
            weights[members], rotation[block] = np.linalg.eigh(density[block])
    is_active = is_open.copy()
    for index in np.argsort(-weights, kind="stable"):
        shell = (kinds == kinds[index]) & np.isclose(
            weights, weights[index], rtol=_SAME_WEIGHT, atol=0
        )
        if weights[index] > _MIN_WEIGHT and (is_active | shell).sum() <= max_orbitals:
            is_active |= shell
    if is_active.sum() > max_orbitals:
        raise InputError("max_orbitals is too small for the partly filled shells")
    natural, fock = orbitals.coefficients @ rotation, (dual * orbitals.energies) @ dual.T
    groups = (~is_active & (occupations == 2), is_active, ~is_active & (occupations == 0))
    parts = [
        canonical_orbitals(fock, natural[:, g], occupations[g], orbitals.irreps[g])
        for g in groups
        if g.any()
    ]
    joined = Orbitals(
        *(np.concatenate([vars(p)[name] for p in parts], axis=-1) for name in vars(orbitals))
    )
    core = int(groups[0].sum())
    return Choice(
        joined,
        np.arange(core),
        core + np.arange(is_active.sum()),
        f"for the {states} lowest states, from a classical screening by time-dependent DFT",
        tuple(found),
    )


def _symmetry_average(molecule: Any, orbitals: Orbitals) -> Callable[[np.ndarray], np.ndarray]:
    """Averages a matrix over the full point group, so that its shells are degenerate."""
    kinds = np.array([atomic_charge(molecule, atom) for atom in range(molecule.natm)])
    groups = nearby_groups(kinds, molecule.atom_coords(), SHELL_REACH, SHELL_REACH)
    if not groups:
        return lambda matrix: matrix
    return group_average(molecule, groups[-1], overlap_power(molecule, 0.5) @ orbitals.coefficients)
