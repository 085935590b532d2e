"""Molden files of a spectrum's orbitals, and of each state's natural transition orbitals."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.chemistry.assignment.character import transition_orbitals
from qiskit_excited.chemistry.assignment.orbital_shapes import orbital_names
from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import OrbitalInfo, orbital_info
from qiskit_excited.fermions.ci_vector import SpinDensities
from qiskit_excited.molecules.basis import molecule_of
from qiskit_excited.solvers.states import States

if TYPE_CHECKING:
    from pyscf.gto import Mole


def checked_info(problem: object) -> OrbitalInfo:
    """What a problem records of its orbitals, if that is enough for a Molden file."""
    info = orbital_info(problem)
    if info is None or info.coefficients is None:
        raise InputError(
            "a Molden file needs atoms and a basis, which an FCIDUMP, a lattice model or a problem "
            "that load_problem did not make lacks; give the geometry"
        )
    molecule = molecule_of(info)
    if max(map(molecule.bas_angular, range(molecule.nbas))) > 4:
        raise InputError(
            "the Molden format ends at g functions, and this basis has h functions; take one of "
            "at most quadruple-zeta quality, or write no Molden file"
        )
    return info


def molden_texts(
    problem: object, states: States, orbitals: Sequence[ActiveOrbital]
) -> dict[int | None, str]:
    """The file of all orbitals under the key None, and each transition's under its upper state.

    On primitives this measures each state's one-body density matrix, and its transition's.
    """
    info = checked_info(problem)
    molecule, indices = molecule_of(info), range(len(states.summaries))
    electrons = molecule.nelectron - 2 * info.active.start
    occupations = np.array([orbital.occupation for orbital in orbitals], dtype=float)
    if np.isnan(occupations).any():
        measured = [states.densities(i, i, two_body=False).one_body.values.real for i in indices]
        occupations = _physical(np.einsum("ispp->p", measured) / len(indices), electrons)
    every = np.concatenate(([2] * info.active.start, occupations, [0] * len(info.virtual_irreps)))
    texts: dict[int | None, str] = {
        None: _text(molecule, [(info.all_coefficients, orbital_names(info), every)])
    }
    for index in indices[1:]:
        texts[index] = _transition(molecule, info, states.densities(index, 0, two_body=False))
    return texts


def _physical(occupations: np.ndarray, electrons: int) -> np.ndarray:
    """Noisy occupations, brought between 0 and 2 and to their true sum, which tells the charge."""
    clipped = occupations.clip(0, 2)
    missing = electrons - clipped.sum()
    room = 2 - clipped if missing > 0 else clipped
    return np.asarray(clipped + missing * room / (room.sum() or 1))


def _transition(
    molecule: Mole, info: OrbitalInfo, densities: SpinDensities, min_weight: float = 1e-3
) -> str:
    """Each hole and then its particle. With M = 0 both spins have the same, and one set serves."""
    weights, *pairs = transition_orbitals(densities)
    paired, sets = np.stack(pairs, axis=2), []
    for spin, own in enumerate(weights if molecule.spin else [weights.sum(axis=0)]):
        count = max(1, int((own > min_weight).sum()))
        columns = paired[spin, :count].reshape(2 * count, -1).T
        labels = [f"{role}{n + 1}" for n in range(count) for role in ("hole", "particle")]
        sets.append((info.coefficients @ columns, labels, own[:count].repeat(2)))
    return _text(molecule, sets)


def _text(molecule: Mole, sets: Sequence[tuple[np.ndarray, Sequence[str], np.ndarray]]) -> str:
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
