"""Molden files of a spectrum's orbitals, and of each state's natural transition orbitals."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_excited.chemistry.assignment.configurations import closed_shell_vector
from qiskit_excited.chemistry.assignment.transition_orbitals import transition_orbitals
from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import OrbitalInfo, orbital_info
from qiskit_excited.fermions.ci_vector import SpinDensities, densities_from_vectors
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.solvers.states import States

# Lighter pairs of transition orbitals are left out, but for the first.
_MIN_PAIR_WEIGHT = 1e-3
_MAX_ANGULAR_MOMENTUM = 4


def checked_info(problem: object) -> OrbitalInfo:
    """What a problem records of its orbitals, if that is enough for a Molden file."""
    info = orbital_info(problem)
    if info is None or info.coefficients is None:
        raise InputError(
            "a Molden file needs atoms and a basis, which an FCIDUMP, a lattice model or a problem "
            "that load_problem did not make lacks; give the geometry"
        )
    molecule = molecule_of(info)
    if max(map(molecule.bas_angular, range(molecule.nbas))) > _MAX_ANGULAR_MOMENTUM:
        raise InputError(
            "the Molden format ends at g functions, and this basis has h functions; take one of "
            "at most quadruple-zeta quality, or write no Molden file"
        )
    return info


def molden_texts(
    problem: Any, states: States, orbitals: Sequence[ActiveOrbital], reference: int | None
) -> dict[int | None, str]:
    """The file of all orbitals under the key None, and each transition's under its state's index.

    On primitives this measures each state's one-body density matrix, and its transition's.

    Args:
        reference: The state from which transitions start; None for the closed-shell determinant.
    """
    info = checked_info(problem)
    molecule, indices = molecule_of(info), range(len(states.summaries))
    occupations = np.array([orbital.occupation for orbital in orbitals], dtype=float)
    if np.isnan(occupations).any():
        measured = [states.densities(i, i, two_body=False).one_body.values.real for i in indices]
        occupations = _physical(
            np.einsum("ispp->p", measured) / len(indices), problem.num_particles
        )
    names = [orbital.name for orbital in orbitals]
    texts: dict[int | None, str] = {None: _all_orbitals(molecule, info, names, occupations)}
    for index in indices:
        if index == reference:
            continue
        if reference is None and (vector := states.ci_vector(index)) is not None:
            origin = closed_shell_vector(np.array([o.reference_occupation for o in orbitals]))
            densities = densities_from_vectors(vector, origin, two_body=False)
        else:
            densities = states.densities(index, reference or 0, two_body=False)
        is_open_shell = len(set(problem.num_particles)) > 1
        texts[index] = _transition(molecule, info, densities, by_spin=is_open_shell)
    return texts


def _physical(occupations: np.ndarray, particles: tuple[int, int]) -> np.ndarray:
    """Noisy occupations, brought between 0 and 2 and to their true sum, which tells the charge."""
    clipped = occupations.clip(0, 2)
    missing = sum(particles) - clipped.sum()
    room = 2 - clipped if missing > 0 else clipped
    return np.asarray(clipped + missing * room / (room.sum() or 1))


def _all_orbitals(
    molecule: Any, info: OrbitalInfo, names: Sequence[str], occupations: np.ndarray
) -> str:
    """The frozen, active and empty orbitals, in this order."""
    core, active, virtual = (
        np.zeros((molecule.nao, 0)) if part is None else part
        for part in (info.core_coefficients, info.coefficients, info.virtual_coefficients)
    )

    def irreps(ids: Sequence[int], part: np.ndarray) -> list[str]:
        return [info.irrep_names.get(i, "A") for i in ids] or ["A"] * part.shape[1]

    labels = [*irreps(info.core_irreps, core), *names, *irreps(info.virtual_irreps, virtual)]
    every = np.concatenate((np.full(core.shape[1], 2), occupations, np.zeros(virtual.shape[1])))
    return _text(molecule, [(np.hstack((core, active, virtual)), labels, every)])


def _transition(
    molecule: Any, info: OrbitalInfo, densities: SpinDensities, *, by_spin: bool
) -> str:
    """Each hole and then its particle. With M = 0 both spins have the same, and one set serves."""
    spins = transition_orbitals(densities)
    sets = []
    for weights, holes, particles in spins if by_spin else spins[:1]:
        weights = weights if by_spin else weights + spins[1].weights
        count = max(1, int((weights > _MIN_PAIR_WEIGHT).sum()))
        paired = np.stack((holes, particles), axis=2)[:, :count].reshape(len(holes), -1)
        labels = [f"{role}{n + 1}" for n in range(count) for role in ("hole", "particle")]
        sets.append((info.coefficients @ paired, labels, weights[:count].repeat(2)))
    return _text(molecule, sets)


def _text(molecule: Any, sets: Sequence[tuple[np.ndarray, Sequence[str], np.ndarray]]) -> str:
    """A file from coefficients, labels and occupations: one set, or one for each spin."""
    from pyscf.tools import molden

    text = io.StringIO()
    # PySCF would drop h functions, which leaves the orbitals neither complete nor orthonormal.
    molden.header(molecule, text, ignore_h=False)
    for spin, (coefficients, labels, occupations) in zip(("Alpha", "Beta"), sets, strict=False):
        molden.orbital_coeff(
            molecule, text, coefficients, spin, labels, occ=occupations, ignore_h=False
        )
    return text.getvalue()
