"""Assigns a spectrum from its CI vectors, and so measures nothing on a device."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit_nature.second_q.problems import ElectronicBasis

from qiskit_excited.chemistry.assignment.configurations import Configurations, closed_shell_vector
from qiskit_excited.chemistry.assignment.orbital_names import orbital_names
from qiskit_excited.chemistry.assignment.orbital_shapes import RYDBERG, OrbitalShapes
from qiskit_excited.chemistry.assignment.reference import Reference, reference_among
from qiskit_excited.chemistry.assignment.terms import TermSymmetry
from qiskit_excited.chemistry.assignment.transition_orbitals import transition_orbitals
from qiskit_excited.core.assignment import ActiveOrbital, Character
from qiskit_excited.core.orbitals import orbital_info
from qiskit_excited.fermions.ci_vector import CIVector, densities_from_vectors, fits_whole
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.io.geometry import Geometry
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.solvers.states import States

# A state with less weight on the problem's own numbers of electrons is not assigned.
_MIN_OWN_ELECTRONS = 0.99
# Where whole vectors are too large, labels come from this many leading determinants.
_LEADING_DETERMINANTS = 5000
# A state with more double excitation is labelled so; one with less than the second may be a single.
_DOUBLE_SHARES = 0.7, 0.5
# A single excitation's transition orbitals weigh about 1 in all, and at least this.
_MIN_SINGLE_WEIGHT = 0.4
# A label must account for this share of that weight.
_MIN_LABEL_SHARE = 0.75
# Lighter pairs of transition orbitals cannot decide a label.
_MIN_PAIR_WEIGHT = 0.005
# In hartree: states this close to the reference belong to its level.
_SAME_LEVEL = 1e-4


class Assignment(NamedTuple):
    """For each state its character and its term without the multiplicity, and the orbitals."""

    characters: Sequence[Character | None]
    symbols: Sequence[str | None]
    orbitals: tuple[ActiveOrbital, ...]


def assign(system: ElectronicSystem, states: States) -> Assignment:
    """What is known of the states and orbitals. Without CI vectors that is the orbitals' shapes."""
    count, info = len(states.summaries), orbital_info(system.problem)
    characters: Sequence[Character | None] = [None] * count
    symbols: Sequence[str | None] = [None] * count
    # The sites of a lattice are no orbitals, and unrestricted ones differ between the spins.
    if system.problem.basis != ElectronicBasis.MO or not system.has_restricted_orbitals:
        return Assignment(characters, symbols, ())
    shapes = symmetry = None
    vectors = _ci_vectors(states, system.particles)
    # On Windows there is no PySCF, but a problem may have come as a pickle.
    if info is not None and info.coefficients is not None and find_spec("pyscf"):
        molecule, active = molecule_of(info), info.coefficients
        geometry = Geometry(tuple(s for s, _ in info.atoms), molecule.atom_coords(), "bohr")
        shapes = OrbitalShapes(molecule, geometry, active)
        core = active[:, :0] if info.core_coefficients is None else info.core_coefficients
        symmetry = TermSymmetry.of(molecule, geometry, core, active) if vectors else None
    names = orbital_names(info, system.num_orbitals)
    reference = Reference(None, cast(Any, system.blocks[0].starts[0]).occupations, True)
    occupations: Sequence[float | None] = [None] * system.num_orbitals
    level_occupations = reference.occupations
    if vectors:
        configurations = [Configurations.of(vector) for vector in vectors]
        reference = reference_among(configurations, reference.occupations)
        occupations = np.mean([each.mean_occupations for each in configurations], axis=0).tolist()
        if not fits_whole(system.particles, system.num_orbitals):
            vectors = [vector.leading(_LEADING_DETERMINANTS) for vector in vectors]
        level = _level_of(reference, states, configurations)
        level_occupations = np.mean([member.occupations for member in level], axis=0)
        characters = _characters(vectors, configurations, level, names, shapes)
        if symmetry is not None:
            symbols = [symmetry.symbol(vector, system.particles) for vector in vectors]
    orbitals = tuple(
        ActiveOrbital(
            name=names[p],
            irrep=system.irrep(system.labels[p]),
            occupation=occupations[p],
            reference_occupation=int(reference.occupations[p]),
            kind=shapes.kind(unit, level_occupations[p]) if shapes else None,
            atoms=shapes.main_atoms(unit) if shapes else (),
        )
        for p, unit in enumerate(np.eye(system.num_orbitals))
    )
    return Assignment(characters, symbols, orbitals)


def _ci_vectors(states: States, particles: tuple[int, int]) -> list[CIVector]:
    """Those of all the states, or none."""
    vectors = []
    for index in range(len(states.summaries)):
        if (vector := states.ci_vector(index)) is None:
            return []
        vectors.append(vector.with_electrons(particles))
        if np.linalg.norm(vectors[-1].amplitudes) ** 2 < _MIN_OWN_ELECTRONS:
            return []
    return vectors


def _level_of(
    reference: Reference, states: States, configurations: Sequence[Configurations]
) -> list[Reference]:
    """The reference, and then the other members of its degenerate level."""
    if reference.state is None:
        return [reference]
    energies, spins = states.energies.values, [each.multiplicity for each in states.summaries]
    return [reference] + [
        reference._replace(state=index, occupations=each.occupations[0])
        for index, each in enumerate(configurations)
        if index != reference.state
        and spins[index] == spins[reference.state]
        and abs(energies[index] - energies[reference.state]) < _SAME_LEVEL
    ]


def _characters(
    vectors: Sequence[CIVector],
    configurations: Sequence[Configurations],
    level: Sequence[Reference],
    names: Sequence[str],
    shapes: OrbitalShapes | None,
) -> list[Character]:
    """A state is as singly excited as it is from the nearest member of the reference's level."""
    reference, characters = level[0], []
    for index, (vector, state) in enumerate(zip(vectors, configurations, strict=True)):
        shares = np.array([state.weight_moved(member.occupations)[2] for member in level])
        share = float(shares.min()) if reference.is_dominant else None
        label = None
        if shapes is not None and share is not None and index != reference.state:
            start, filled, _ = level[int(np.argmax(shares < _DOUBLE_SHARES[1]))]
            if share > _DOUBLE_SHARES[0]:
                label = "double"
            elif share < _DOUBLE_SHARES[1]:
                origin = closed_shell_vector(filled) if start is None else vectors[start]
                label = _single_label(vector, origin, filled, shapes)
        excitations = state.excitations(reference.occupations, names)
        characters.append(Character(label, excitations, share, reference.state))
    return characters


def _single_label(
    state: CIVector, origin: CIVector, occupations: np.ndarray, shapes: OrbitalShapes
) -> str | None:
    """The kinds of hole and particle that most of the transition has, if they are clear."""
    weights: dict[str, float] = defaultdict(float)
    total = 0.0
    for pairs in transition_orbitals(densities_from_vectors(state, origin, two_body=False)):
        total += pairs.weights.sum()
        for weight, *orbitals in zip(pairs.weights, pairs.holes.T, pairs.particles.T, strict=True):
            if weight < _MIN_PAIR_WEIGHT:
                break
            hole, particle = (shapes.kind(each, each**2 @ occupations) for each in orbitals)
            # Electrons that only regroup within an open shell have no label.
            if hole and particle and hole != particle:
                weights[f"{hole} -> {particle}"] += weight
            if particle == RYDBERG:
                weights[RYDBERG] += weight
    clear = [label for label, weight in weights.items() if weight > _MIN_LABEL_SHARE * total]
    return max(clear, key=len) if clear and total > _MIN_SINGLE_WEIGHT else None
