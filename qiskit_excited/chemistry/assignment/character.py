"""Assigns a spectrum from its CI vectors, and so measures nothing on a device."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from importlib.util import find_spec
from typing import NamedTuple, cast

import numpy as np

from qiskit_excited.chemistry.assignment.orbital_shapes import RYDBERG, OrbitalShapes, orbital_names
from qiskit_excited.chemistry.assignment.terms import FiniteSymmetry, TermSymmetry
from qiskit_excited.core.assignment import ActiveOrbital, Character, Excitation
from qiskit_excited.core.bits import bit_table
from qiskit_excited.core.units import SAME_LEVEL
from qiskit_excited.fermions.ci_vector import (
    CIVector,
    SpinDensities,
    densities_from_vectors,
    fits_whole,
)
from qiskit_excited.fermions.configurations import Start
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.io.geometry import Geometry
from qiskit_excited.molecules.basis import molecule_of
from qiskit_excited.solvers.states import States


class Assignment(NamedTuple):
    """For each state its character and its term without the multiplicity, and the orbitals."""

    characters: Sequence[Character | None]
    symbols: Sequence[str | None]
    orbitals: tuple[ActiveOrbital, ...]


class Configurations(NamedTuple):
    """The configurations of one state, largest weight first.

    Attributes:
        occupations: 0, 1 or 2, with shape (configurations, orbitals).
    """

    occupations: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, vector: CIVector) -> Configurations:
        """Sum over the determinants that differ only in the spins of their open shells."""
        up, down = vector.strings
        size = np.uint64(vector.num_orbitals)
        masks, inverse = np.unique((up | down) << size | (up & down), return_inverse=True)
        weights = np.bincount(inverse, np.abs(vector.amplitudes) ** 2)
        # Rounded, so that a solver's last error cannot reorder equal weights.
        order = np.argsort(-weights.round(3), kind="stable")
        bits = bit_table(masks[order], 2 * vector.num_orbitals).view(np.int8)
        return cls(bits[:, :size] + bits[:, size:], weights[order])

    def double_share(self, reference: np.ndarray) -> float:
        """The weight with two or more electrons moved from a configuration."""
        moved = np.maximum(self.occupations - reference.astype(np.int8), 0).sum(axis=1)
        return float(self.weights[moved > 1].sum())

    def excitations(
        self, reference: np.ndarray, names: Sequence[str], min_weight: float = 0.05, most: int = 4
    ) -> tuple[Excitation, ...]:
        """The leading configurations, and at least one, as excitations of a reference."""

        def repeated(counts: np.ndarray) -> tuple[str, ...]:
            return tuple(np.repeat(names, np.maximum(counts, 0)).tolist())

        count = np.clip((self.weights >= min_weight).sum(), 1, most)
        return tuple(
            Excitation(repeated(-change), repeated(change), float(weight))
            for change, weight in zip(
                self.occupations[:count] - reference, self.weights[:count], strict=True
            )
        )


def transition_orbitals(densities: SpinDensities) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular vectors of ``<state|a^+ i|reference>``, largest weight first.

    The spins are kept apart because they cancel in the sum for a triplet with M = 0.

    Returns:
        The weights, ``[spin, pair]``, which sum to about 1 for a single excitation and to 0 for a
        double; then the holes and the particles, ``[spin, pair, active orbital]``.
    """
    matrices = densities.one_body.values
    largest = matrices.flat[np.abs(matrices).argmax()]
    holes, values, particles = np.linalg.svd((matrices * np.exp(-1j * np.angle(largest))).real)
    return values**2, holes.swapaxes(1, 2), particles


def assign(system: ElectronicSystem, states: States) -> Assignment:
    """What is known of the states and orbitals. Without CI vectors that is the orbitals' shapes."""
    count, info = len(states.summaries), system.active_space.orbital_info
    characters: Sequence[Character | None] = [None] * count
    symbols: Sequence[str | None] = [None] * count
    # The sites of a lattice are no orbitals, and unrestricted ones differ between the spins.
    if not system.active_space.is_molecular or not system.has_restricted_orbitals:
        return Assignment(characters, symbols, ())
    vectors, shapes = _ci_vectors(states, system.particles), None
    configurations = [Configurations.of(vector) for vector in vectors]
    if not fits_whole(system.particles, system.num_orbitals):
        vectors = [vector.leading(5000) for vector in vectors]
    # On Windows there is no PySCF, but a problem may have come as a pickle.
    if info is not None and info.coefficients is not None and find_spec("pyscf"):
        molecule, active = molecule_of(info), info.coefficients
        geometry = Geometry(tuple(s for s, _ in info.atoms), molecule.atom_coords(), "bohr")
        shapes = OrbitalShapes(molecule, geometry, active)
        core = active[:, :0] if info.core_coefficients is None else info.core_coefficients
        if vectors and (
            symmetry := TermSymmetry.of(molecule, core, active)
            or FiniteSymmetry.of(molecule, core, active, len(info.irrep_names))
        ):
            symbols = [symmetry.symbol(vector, system.particles) for vector in vectors]
    names = [str(number + 1) for number in range(system.num_orbitals)]
    if info is not None and info.coefficients is not None:
        names = orbital_names(info)[info.active]
    references = [cast(Start, system.blocks[0].starts[0]).occupations]
    occupations: Sequence[float | None] = [None] * system.num_orbitals
    if vectors:
        # Excitations count from the first state, which may be one member of a degenerate level.
        gaps, spins = (
            states.energies.values - states.energies.values[0],
            [s.multiplicity for s in states.summaries],
        )
        level = [i for i in range(count) if spins[i] == spins[0] and abs(gaps[i]) < SAME_LEVEL]
        references = [configurations[i].occupations[0] for i in level]
        characters = _characters(vectors, configurations, level, names, shapes)
        own = [np.einsum("c,cp->p", each.weights, each.occupations) for each in configurations]
        occupations = np.mean(own, axis=0).tolist()
    orbitals = tuple(
        ActiveOrbital(
            name=names[p],
            irrep=system.irrep(system.labels[p]),
            occupation=occupations[p],
            reference_occupation=int(references[0][p]),
            kind=shapes.kind(unit, np.mean(references, axis=0)[p]) if shapes else None,
            atoms=shapes.main_atoms(unit) if shapes else (),
        )
        for p, unit in enumerate(np.eye(system.num_orbitals))
    )
    return Assignment(characters, symbols, orbitals)


def _ci_vectors(
    states: States, particles: tuple[int, int], min_weight: float = 0.99
) -> list[CIVector]:
    """Those of all the states, or none. Each needs this weight on the problem's own electrons."""
    vectors = []
    for index in range(len(states.summaries)):
        if (vector := states.ci_vector(index)) is None:
            return []
        vectors.append(vector.with_electrons(particles))
        if np.linalg.norm(vectors[-1].amplitudes) ** 2 < min_weight:
            return []
    return vectors


def _characters(
    vectors: Sequence[CIVector],
    configurations: Sequence[Configurations],
    level: Sequence[int],
    names: Sequence[str],
    shapes: OrbitalShapes | None,
    double: float = 0.7,
    single: float = 0.5,
) -> list[Character]:
    """A state is as singly excited as it is from the nearest member of the first one's ``level``.

    A share of doubles above ``double`` makes it a double, and one below ``single`` a single.
    """
    references, characters = [configurations[i].occupations[0] for i in level], []
    for index, (vector, state) in enumerate(zip(vectors, configurations, strict=True)):
        shares = np.array([state.double_share(each) for each in references])
        # With less weight, the leading configuration does not describe the first state.
        share, label = float(shares.min()) if configurations[0].weights[0] > 0.5 else None, None
        if shapes is not None and share is not None and index:
            if share > double:
                label = "double"
            elif share < single:
                nearest = int(np.argmax(shares < single))
                label = _single_label(vector, vectors[level[nearest]], references[nearest], shapes)
        characters.append(Character(label, state.excitations(references[0], names), share, 0))
    return characters


def _single_label(
    state: CIVector,
    origin: CIVector,
    occupations: np.ndarray,
    shapes: OrbitalShapes,
    min_share: float = 0.75,
    min_weight: float = 0.4,
) -> str | None:
    """The kinds of hole and particle that have ``min_share`` of the transition orbitals' weight.

    For a single excitation that weight is about 1, and at least ``min_weight``.
    """
    weights, *pairs = transition_orbitals(densities_from_vectors(state, origin, two_body=False))
    labels: dict[str, float] = defaultdict(float)
    for at in zip(*np.nonzero(weights > 0.005), strict=True):  # lighter pairs decide nothing
        hole, particle = (shapes.kind(each[at], each[at] ** 2 @ occupations) for each in pairs)
        # Electrons that only regroup within an open shell have no label.
        if hole and particle and hole != particle:
            labels[f"{hole} -> {particle}"] += weights[at]
        if particle == RYDBERG:
            labels[RYDBERG] += weights[at]
    clear = [label for label, weight in labels.items() if weight > min_share * weights.sum()]
    return max(clear, key=len) if clear and weights.sum() > min_weight else None
