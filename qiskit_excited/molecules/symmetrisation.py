"""Gives orbitals the symmetry of the nuclei, where the lowest determinant breaks it.

A determinant breaks symmetry if it fills part of a degenerate shell, or if a symmetric solution
is unstable. Its orbitals then split degenerate states in an active space, and they jump as the
geometry passes the symmetric point. They are replaced by those of a symmetric, averaged SCF. Near
such a point the two sets are blended, so that energies change smoothly from one to the other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_excited.core.diagnostics import Code, Diagnostic
from qiskit_excited.core.errors import SCFError
from qiskit_excited.molecules.averaged_scf import (
    Configuration,
    Shell,
    configuration_of,
    converge_average,
)
from qiskit_excited.molecules.canonical import Orbitals, block_eigh
from qiskit_excited.molecules.choosing import Partition
from qiskit_excited.molecules.full_groups import SHELL_REACH, nearby_groups
from qiskit_excited.molecules.lowdin import Average, group_average, overlap_power
from qiskit_excited.molecules.reference import Reference, shell_is_held_by
from qiskit_excited.molecules.scf import DiagonalIntegrals, active_integrals

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.scf.hf import SCF

_NOT_CONVERGED = Code(
    "no-symmetric-orbitals",
    "the Hartree-Fock orbitals break the molecule's symmetry, and no symmetric ones were found, so "
    "degenerate states may split and energies may jump between geometries; try another spin or a "
    "larger active space",
)
_LOCALISED_PAIR = Code(
    "fourfold-axis",
    "near a fourfold axis, energies in a (2e,2o) active space depend on the point group and may "
    "jump between geometries; a larger active space avoids that",
)


def symmetrised(
    reference: Reference,
    kinds: np.ndarray,
    solve_at: Callable[[np.ndarray, Reference], tuple[Mole, Orbitals]],
    reach: float = 0.15,
    linear_reach: float = 0.35,
) -> Reference:
    """The SCF's orbitals, or symmetric ones if those are less symmetric than the nuclei.

    Args:
        reference: The SCF's orbitals.
        kinds: A number for each atom, equal for atoms that a symmetry may exchange.
        solve_at: Gives the PySCF molecule and the SCF's orbitals at other positions.
        reach: The blend ends where an atom is this many bohr from its symmetric place. That takes
            in the Jahn-Teller distortion of CH3O, and leaves out the rectangle of cyclobutadiene.
        linear_reach: The same for a bend, which splits a shell only in second order. It reaches
            150 degrees in NH2.
    """
    method, found, result = reference.method, reference.orbitals, reference.orbitals
    sizes = reference.chooser.sizes(len(found))
    basis = overlap_power(method.mol, 0.5) @ found.coefficients
    dual = method.get_ovlp() @ found.coefficients
    densities = _densities(np.eye(len(found)), found.occupations)
    ordering = np.diag(_separated(found.energies, -found.occupations))
    near_average, caveats = None, list[Diagnostic]()
    for group in nearby_groups(kinds, method.mol.atom_coords(), reach, linear_reach):
        average = group_average(method.mol, group, found.coefficients)
        if group.distance < SHELL_REACH:
            near_average = average
        distance = group.distance / (linear_reach if group.is_continuous else reach)
        if not (weight := _weight(distance, densities - average(densities))):
            continue
        try:
            molecule, there = solve_at(group.positions, reference)
        except SCFError:
            start = None
        else:
            # Decided at the symmetric geometry, so that all geometries near it decide alike.
            vectors = basis.T @ overlap_power(molecule, 0.5) @ there.coefficients
            if _splits_no_states(vectors, sizes, average):
                continue
            start = configuration_of(average(_densities(vectors, there.occupations)), found.irreps)
        if start is not None and (cut := _cut_shell(start, found, sizes)):
            caveats = [cut]
            continue
        # Two electrons in a pair of orbitals about a fourfold axis, as in twisted ethylene, have
        # no degenerate terms that a closed shell could split.
        is_pair = (sizes.active, sizes.particles) == (2, (1, 1)) and group.has_order(4)
        if start is not None and is_pair and Shell(2, 1, 1) in start.shells:
            if _is_delocalised(method, found.coefficients[:, sizes.core : sizes.core + 2]):
                continue
            caveats = [_LOCALISED_PAIR()]
        if start is None or not (solution := converge_average(method, found, start, average)):
            caveats = [each for each in caveats if each.kind is _LOCALISED_PAIR]
            caveats.append(_NOT_CONVERGED())
            continue
        densities += weight * (solution[0].densities - densities)
        ordering += weight * (_ordering(*solution) - ordering)
        result = found.refilled(dual @ ordering @ dual.T)
    info = replace(reference.info, averaged=result is not found)
    reference = replace(reference, orbitals=result, info=info, caveats=tuple(caveats))
    if near_average is None or caveats:
        return reference
    energies = _nearest_eigenvalues(near_average(ordering), dual.T @ result.coefficients)
    return replace(reference, shell_energies=energies)


def has_localised_pair(reference: Reference) -> bool:
    """Whether such a pair lies on one side of the molecule. Another subgroup may then do better."""
    return any(each.kind is _LOCALISED_PAIR for each in reference.caveats)


def _nearest_eigenvalues(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For each vector, the eigenvalue of the eigenvector that is most like it."""
    values, eigenvectors = np.linalg.eigh(matrix)
    return values[linear_sum_assignment((vectors.T @ eigenvectors) ** 2, maximize=True)[1]]


def _densities(vectors: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    return np.array([(vectors * (occupations > spin)) @ vectors.T for spin in (0, 1)])


def _weight(distance: float, asymmetric_part: np.ndarray, symmetric: float = 1e-4) -> float:
    """The share of the symmetric orbitals: 1 at the symmetric geometry, and 0 at a distance of 1.

    The reach shrinks with the density's asymmetry. An ordinary molecule's is of the order of its
    distortion, which is then always out of reach, so that its orbitals stay the SCF's own. A
    converged SCF leaves less than ``symmetric`` in a density that is meant to have none.
    """
    asymmetry = min(1.0, 2 * np.abs(np.linalg.eigvalsh(asymmetric_part)).max())
    x = min(1.0, distance / asymmetry) if asymmetry >= symmetric else 1.0
    return 1 - x**3 * (10 - 15 * x + 6 * x**2)


def _splits_no_states(
    vectors: np.ndarray, sizes: Partition, average: Average, tolerance: float = 1e-6
) -> bool:
    """Whether the frozen and active spaces are symmetric already, as a minimal basis often forces.

    With all orbitals active, a transformer may still choose any of them. Each must then be one
    member of a degenerate set, so that the average of a diagonal matrix is diagonal. Within the
    tolerance, states split by about a microhartree at most.
    """
    size = vectors.shape[1]
    spaces = np.digitize(np.arange(size), [sizes.core, sizes.core + sizes.active])
    labels = spaces if sizes.active < size else np.sqrt(np.arange(size))
    averaged = vectors.T @ average((vectors * labels) @ vectors.T) @ vectors
    expected = labels if sizes.active < size else np.diag(averaged)
    return bool(np.abs(averaged - np.diag(expected)).max() < tolerance)


def _cut_shell(
    configuration: Configuration, found: Orbitals, sizes: Partition
) -> Diagnostic | None:
    """A warning if only a part of a partly filled shell is active. Averaging cannot help then."""
    indices = configuration.shell_indices
    active = np.arange(sizes.core, sizes.core + sizes.active)
    is_open = np.array([shell.is_partly_filled for shell in configuration.shells])[indices]
    whole = np.union1d(active, np.flatnonzero(is_open))
    if len(whole) == len(active):
        return None
    return shell_is_held_by(found.occupations[whole[0] : whole[-1] + 1])


def _is_delocalised(method: SCF, pair: np.ndarray) -> bool:
    """Whether the filled orbital of the pair repels itself less than its mixture with the other.

    That is the lower of the two closed shells, and the one that a twist or a rectangle leads to.
    """
    _, coulomb, exchange = DiagonalIntegrals.of(*active_integrals(method, pair[:, :0], pair)[1:])
    return bool(4 * exchange[0, 1] > np.trace(coulomb) - 2 * coulomb[0, 1])


def _ordering(configuration: Configuration, fock: np.ndarray) -> np.ndarray:
    """A matrix whose eigenvectors are the canonical orbitals of each shell, shell after shell."""
    indices, vectors = configuration.shell_indices, configuration.vectors
    energies, rotation = block_eigh(vectors.T @ fock @ vectors, indices)
    return (vectors @ rotation * _separated(energies, indices)) @ (vectors @ rotation).T


def _separated(energies: np.ndarray, shells: np.ndarray, gap: float = 0.1) -> np.ndarray:
    """Sorted orbitals' energies, with a gap between shells so that blending keeps their order."""
    shortfall = np.maximum(0, gap - np.diff(energies)) * (np.diff(shells) > 0)
    return energies + np.concatenate([[0], np.cumsum(shortfall)])
