"""Gives orbitals the symmetry of the nuclei, where the lowest determinant breaks it.

A determinant breaks symmetry if it fills part of a degenerate shell, or if a symmetric solution
is unstable. Its orbitals then split degenerate states in an active space, and they jump as the
geometry passes the symmetric point. They are replaced by those of a symmetric, averaged SCF. Near
such a point the two sets are blended, so that energies change smoothly from one to the other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_excited.core.errors import SCFError
from qiskit_excited.molecules.orbitals.active_space import Partition, split_shell_message
from qiskit_excited.molecules.orbitals.averaged_scf import (
    Configuration,
    Shell,
    configuration_of,
    converge_average,
)
from qiskit_excited.molecules.orbitals.canonical import Orbitals, canonical_orbitals
from qiskit_excited.molecules.orbitals.determinants import DiagonalIntegrals, active_integrals
from qiskit_excited.molecules.orbitals.overlap import overlap_power
from qiskit_excited.molecules.symmetry.full_groups import FullGroup, nearby_groups
from qiskit_excited.molecules.symmetry.point_groups import lowdin_operation

_Average = Callable[[np.ndarray], np.ndarray]

# In bohr: the blend ends where an atom is this far from its symmetric place. That takes in the
# Jahn-Teller distortion of CH3O, and leaves out the rectangle of cyclobutadiene.
_REACH = 0.15
# A bend splits a shell only in second order, so the blend reaches further: to 150 degrees in NH2.
_LINEAR_REACH = 0.35
# In bohr: this close to a symmetric geometry, orbitals still count as the shells they have there.
# That takes in coordinates rounded to two decimals in angstrom.
SHELL_REACH = 0.05
# A converged SCF leaves less asymmetry than this in a density that is meant to be symmetric.
_SYMMETRIC_DENSITY = 1e-4
# A space this close to symmetric splits no states by more than about a microhartree.
_SYMMETRIC_SPACE = 1e-6
# In hartree: the least gap put between shells, so that blending keeps them in order.
_SHELL_GAP = 0.1

_NOT_CONVERGED = (
    "the Hartree-Fock orbitals break the molecule's symmetry, and no symmetric ones were found, so "
    "degenerate states may split and energies may jump between geometries; try another spin or a "
    "larger active space"
)
_DIRECTION_DEPENDENT = (
    "near a fourfold axis, energies in a (2e,2o) active space depend on the point group and may "
    "jump between geometries; a larger active space avoids that"
)


@dataclass(frozen=True, eq=False)
class Symmetrised:
    """The orbitals from which an active space is taken.

    Attributes:
        orbitals: If they are not the SCF's own, their energies only give their order and tell
            which are degenerate.
        doubts: Warnings that apply if any orbital is left out of the active space.
        is_localised_pair: Whether two electrons in a degenerate pair of orbitals were found on one
            side of the molecule. Another subgroup may then have a lower solution.
        shell_energies: Near a symmetric geometry, an energy for each orbital that is equal among
            those that are degenerate there.
    """

    orbitals: Orbitals
    doubts: tuple[str, ...] = ()
    is_localised_pair: bool = False
    shell_energies: np.ndarray | None = None

    @property
    def in_shells(self) -> Orbitals:
        """The orbitals, with one energy for each shell that a small distortion has split."""
        if self.shell_energies is None:
            return self.orbitals
        return replace(self.orbitals, energies=self.shell_energies)


def symmetrised(
    method: Any,
    kinds: np.ndarray,
    found: Orbitals,
    sizes: Partition,
    solve_at: Callable[[np.ndarray], tuple[Any, Orbitals]],
) -> Symmetrised:
    """The SCF's orbitals, or symmetric ones if those are less symmetric than the nuclei.

    Args:
        method: The SCF object.
        kinds: A number for each atom, equal for atoms that a symmetry may exchange.
        found: The SCF's orbitals.
        sizes: The numbers of frozen and active orbitals.
        solve_at: Gives the PySCF molecule and the SCF's orbitals at other positions, in bohr.
    """
    basis = overlap_power(method.mol, 0.5) @ found.coefficients
    densities = _densities(np.eye(len(found.energies)), found.occupations)
    ordering = np.diag(_separated(found.energies, -found.occupations))
    result, is_blended = Symmetrised(found), False
    near_average = None
    for group in nearby_groups(kinds, method.mol.atom_coords(), _REACH, _LINEAR_REACH):
        average = group_average(method.mol, group, found.coefficients)
        if group.distance < SHELL_REACH:
            near_average = average
        if not (weight := _weight(group, densities - average(densities))):
            continue
        try:
            molecule, there = solve_at(group.positions)
        except SCFError:
            start = None
        else:
            # Decided at the symmetric geometry, so that all geometries near it decide alike.
            vectors = basis.T @ overlap_power(molecule, 0.5) @ there.coefficients
            if _splits_no_states(vectors, sizes, average):
                continue
            start = configuration_of(average(_densities(vectors, there.occupations)), found.irreps)
        if start is not None and (doubt := _cut_shell(start, found, sizes)):
            result = replace(result, doubts=(doubt,))
            continue
        if start is not None and _has_no_degenerate_terms(group, start, sizes):
            if _is_delocalised(method, found, sizes):
                continue
            result = replace(result, doubts=(_DIRECTION_DEPENDENT,), is_localised_pair=True)
        if start is None or not (solution := converge_average(method, found, start, average)):
            result = replace(result, doubts=(_NOT_CONVERGED,))
            continue
        densities += weight * (solution[0].densities - densities)
        ordering += weight * (_ordering(*solution) - ordering)
        is_blended = True
    dual = method.get_ovlp() @ found.coefficients
    if is_blended:
        empty, fock = np.zeros_like(found.occupations), dual @ ordering @ dual.T
        ordered = canonical_orbitals(fock, found.coefficients, empty, found.irreps)
        result = replace(result, orbitals=replace(ordered, occupations=found.occupations))
    if near_average is None or result.doubts:
        return result
    vectors = dual.T @ result.orbitals.coefficients
    return replace(result, shell_energies=_nearest_eigenvalues(near_average(ordering), vectors))


def _nearest_eigenvalues(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For each vector, the eigenvalue of the eigenvector that is most like it."""
    values, eigenvectors = np.linalg.eigh(matrix)
    return values[linear_sum_assignment((vectors.T @ eigenvectors) ** 2, maximize=True)[1]]


def _densities(vectors: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    return np.array([(vectors * (occupations > spin)) @ vectors.T for spin in (0, 1)])


def group_average(molecule: Any, group: FullGroup, coefficients: np.ndarray) -> _Average:
    """A function that averages matrices, written in these orbitals, over the group.

    It acts on Löwdin's atomic orbitals, on which even a nearby geometry's group acts exactly.
    """
    basis = overlap_power(molecule, 0.5) @ coefficients
    factors = [
        [basis.T @ lowdin_operation(molecule, *operation) @ basis for operation in factor]
        for factor in group.factors
    ]

    def average(matrices: np.ndarray) -> np.ndarray:
        for factor in factors * group.rounds:
            matrices = np.asarray(sum(u @ matrices @ u.T for u in factor)) / len(factor)
        return matrices

    return average


def _weight(group: FullGroup, asymmetric_part: np.ndarray) -> float:
    """The share of the symmetric orbitals: 1 at the symmetric geometry, falling smoothly to 0.

    The reach shrinks with the density's asymmetry. An ordinary molecule's is of the order of its
    distortion, which is then always out of reach, so that its orbitals stay the SCF's own.
    """
    asymmetry = min(1.0, 2 * np.abs(np.linalg.eigvalsh(asymmetric_part)).max())
    if asymmetry < _SYMMETRIC_DENSITY:
        return 0.0
    x = min(1.0, group.distance / (asymmetry * (_LINEAR_REACH if group.is_continuous else _REACH)))
    return 1 - x**3 * (10 - 15 * x + 6 * x**2)


def _splits_no_states(vectors: np.ndarray, sizes: Partition, average: _Average) -> bool:
    """Whether the frozen and active spaces are symmetric already, as a minimal basis often forces.

    With all orbitals active, a transformer may still choose any of them. Each must then be one
    member of a degenerate set, so that the average of a diagonal matrix is diagonal.
    """
    size = vectors.shape[1]
    spaces = np.digitize(np.arange(size), [sizes.core, sizes.core + sizes.active])
    labels = spaces if sizes.active < size else np.sqrt(np.arange(size))
    averaged = vectors.T @ average((vectors * labels) @ vectors.T) @ vectors
    expected = labels if sizes.active < size else np.diag(averaged)
    return bool(np.abs(averaged - np.diag(expected)).max() < _SYMMETRIC_SPACE)


def _cut_shell(configuration: Configuration, found: Orbitals, sizes: Partition) -> str | None:
    """A warning if only a part of a partly filled shell is active. Averaging cannot help then."""
    indices = configuration.shell_indices
    active = np.arange(sizes.core, sizes.core + sizes.active)
    is_open = np.array([shell.is_partly_filled for shell in configuration.shells])[indices]
    whole = np.union1d(active, np.flatnonzero(is_open))
    if len(whole) == len(active):
        return None
    return split_shell_message(found.occupations[whole[0] : whole[-1] + 1])


def _has_no_degenerate_terms(group: FullGroup, start: Configuration, sizes: Partition) -> bool:
    """Whether the active space is two electrons in a pair of orbitals about a fourfold axis.

    All its states are then distinct, as in twisted ethylene, and a closed shell splits none.
    """
    is_pair = (sizes.active, sizes.particles) == (2, (1, 1)) and Shell(2, 1, 1) in start.shells
    return is_pair and group.is_at_most_fourfold


def _is_delocalised(method: Any, found: Orbitals, sizes: Partition) -> bool:
    """Whether the filled orbital of the pair repels itself less than its mixture with the other.

    That is the lower of the two closed shells, and the one that a twist or a rectangle leads to.
    """
    pair = found.coefficients[:, sizes.core : sizes.core + 2]
    integrals = DiagonalIntegrals.from_integrals(*active_integrals(method, pair[:, :0], pair)[1:])
    coulomb = integrals.coulomb
    return bool(4 * integrals.exchange[0, 1] > np.trace(coulomb) - 2 * coulomb[0, 1])


def _ordering(configuration: Configuration, fock: np.ndarray) -> np.ndarray:
    """A matrix whose eigenvectors are the canonical orbitals of each shell, shell after shell."""
    indices = configuration.shell_indices
    energies, vectors = np.zeros(len(indices)), configuration.vectors.copy()
    for index in range(len(configuration.shells)):
        block = vectors[:, indices == index]
        energies[indices == index], rotation = np.linalg.eigh(block.T @ fock @ block)
        vectors[:, indices == index] = block @ rotation
    return (vectors * _separated(energies, indices)) @ vectors.T


def _separated(energies: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """Sorted orbitals' energies, with each shell raised to lie above the one before."""
    shortfall = np.maximum(0, _SHELL_GAP - np.diff(energies)) * (np.diff(shells) > 0)
    return energies + np.concatenate([[0], np.cumsum(shortfall)])
