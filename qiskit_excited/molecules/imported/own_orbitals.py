"""Orbitals that come with the source, and the problem that they give without an SCF."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.imported.labelling import labelled
from qiskit_excited.molecules.orbitals.active_space import check_size, warn_of_split_shell
from qiskit_excited.molecules.orbitals.canonical import Orbitals, canonical_orbitals
from qiskit_excited.molecules.orbitals.choice import Choice, choice_of
from qiskit_excited.molecules.orbitals.determinants import aufbau
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.molecules.orbitals.scf import (
    fock_matrix,
    keep_in,
    make_method,
    orthonormal_span,
    threads_for,
)
from qiskit_excited.molecules.problem import chosen_problem
from qiskit_excited.molecules.selection.choosing import Chooser
from qiskit_excited.molecules.selection.named import Indices
from qiskit_excited.molecules.selection.options import SpaceOptions
from qiskit_excited.molecules.symmetry.detection import every_symmetry
from qiskit_excited.molecules.symmetry.options import SymmetryOptions
from qiskit_excited.molecules.symmetry.point_groups import Symmetry, atom_kinds

# The largest error of the orbitals' overlaps. Coefficients with five decimals stay below it.
ORTHONORMAL = 1e-3
# A smaller error is rounding, and the orbitals are then used exactly as they are.
_ROUNDING = 1e-11
# In units of electrons: occupations are printed with four decimals or more.
_WHOLE = 1e-4
# A PySCF SCF drops combinations of basis functions with an overlap eigenvalue up to about this.
# Orbitals that lack only those are complete.
_DROPPED_EIGENVALUE = 1e-5


@dataclass(frozen=True, eq=False)
class OwnOrbitals:
    """A molecule with restricted orbitals.

    Attributes:
        info: The atoms and basis, with the charge and spin in its ``source``.
        coefficients: Orthonormal within ``ORTHONORMAL``. Empty orbitals may be missing.
        origin: Whose they are, as in ``"the CASSCF object"``.
        occupations: The source's own, if they say which orbitals are filled. Otherwise the first
            orbitals are.
        active: The source's own active orbitals, if it has any.
        symmetry: The group and axes in which the source labels its orbitals, if it does.
        irrep: The id, in that group, of the only irrep that the source solves for.
        auxiliary_basis: The shells of each atom label, if the integrals are density-fitted.
    """

    info: OrbitalInfo
    coefficients: np.ndarray
    origin: str
    occupations: np.ndarray | None = None
    active: range | None = None
    symmetry: Symmetry | None = None
    irrep: int | None = None
    auxiliary_basis: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class ImportedSource:
    """Gives the problem in a source's own orbitals."""

    own: OwnOrbitals
    space: SpaceOptions
    wanted: SymmetryOptions

    def problem(self) -> ElectronicStructureProblem:
        """The problem of the active orbitals."""
        method, choice, symmetry = _chosen(self.own, self.space, self.wanted, is_listing=False)
        with threads_for(method.mol):
            return chosen_problem(method, choice, self._info(symmetry))

    def all_orbitals(self) -> tuple[OrbitalInfo, Orbitals]:
        """The atoms and the point group, and the orbitals in the source's order."""
        _, choice, symmetry = _chosen(self.own, self.space, self.wanted, is_listing=True)
        return self._info(symmetry), choice.orbitals

    def _info(self, symmetry: Symmetry) -> OrbitalInfo:
        info, options = self.own.info, self.space.given | self.wanted.given
        source = {**info.source, **options, "orbitals": self.own.origin}
        names = symmetry.irrep_names
        if self.own.irrep is not None and symmetry is self.own.symmetry:
            info = replace(info, irrep=names[self.own.irrep])
        return replace(info, irrep_names=names, point_group=symmetry.group, source=source)


def _chosen(
    own: OwnOrbitals, space: SpaceOptions, wanted: SymmetryOptions, *, is_listing: bool
) -> tuple[Any, Choice, Symmetry]:
    """The SCF object that supplies the integrals, the active orbitals, and their point group.

    With ``is_listing`` all orbitals count as active, however many there are.
    """
    if wanted.symmetry_tolerance is not None:
        raise InputError(
            f"symmetry_tolerance would move the atoms from under the orbitals of {own.origin}"
        )
    molecule = molecule_of(own.info)
    overlap = molecule.intor_symmetric("int1e_ovlp")
    given = _orthonormalised(own, overlap)
    coefficients = np.hstack([given, _complement(given, overlap)])
    size = coefficients.shape[1]
    if given.shape[1] < molecule.nelec[0]:
        raise InputError(
            f"{own.origin} has {given.shape[1]} orbitals, too few for {molecule.nelec[0]} alpha "
            "electrons"
        )
    occupations = _occupations(own, size, molecule.nelec)
    if not isinstance(space.named, Indices) and not is_listing:
        # Indices refer to the source's own order; all else expects the occupied orbitals first.
        order = np.argsort(-occupations, kind="stable")
        coefficients, occupations = coefficients[:, order], occupations[order]
    blank = Orbitals(coefficients, occupations, np.zeros(size, dtype=int), np.zeros(size))
    early = (
        choice_of(blank, range(size), None) if is_listing else _early(own, space, molecule, blank)
    )
    with threads_for(molecule):
        method = _method(own, molecule, Symmetry("C1", np.eye(3)))
        fock = fock_matrix(method, coefficients, occupations)
        if given.shape[1] < size:
            added = blank.take(np.arange(given.shape[1], size))
            canonical = canonical_orbitals(
                fock, added.coefficients, added.occupations, added.irreps
            )
            coefficients[:, given.shape[1] :] = canonical.coefficients
        candidates = _candidates(own, molecule, wanted)
        kept = None if early is None or is_listing else early.active
        symmetry, orbitals = labelled(molecule, fock, blank, kept, candidates)
        integrals, method = method._eri, _method(own, molecule, symmetry)
        method._eri = integrals
        keep_in(method, orbitals, 0.0)
        if early is not None:
            choice = replace(early, orbitals=orbitals)
        else:
            choice = Chooser(space, molecule, symmetry.irrep_names).choose(method, orbitals)
    warn_of_split_shell(orbitals, choice)
    return method, choice, symmetry


def _early(own: OwnOrbitals, space: SpaceOptions, molecule: Any, blank: Orbitals) -> Choice | None:
    """The choice, if it needs neither irreps nor energies."""
    chooser = Chooser(space, molecule, {})
    if own.active is None or space.size or space.is_chosen:
        needs_irreps = space.is_chosen and not isinstance(space.named, Indices)
        return None if needs_irreps else chooser.choose(None, blank)
    inner, outer = blank.occupations[: own.active.start], blank.occupations[own.active.stop :]
    if (inner < 2).any() or outer.any() or not blank.occupations[own.active].any():
        raise InputError(f"the charge and spin do not fit the active space of {own.origin}")
    if own.active.start < chooser.frozen:
        raise InputError(f"freeze_core would freeze active orbitals of {own.origin}")
    check_size(len(own.active))
    return choice_of(blank, own.active, f"as in {own.origin}")


def _orthonormalised(own: OwnOrbitals, overlap: np.ndarray) -> np.ndarray:
    metric = own.coefficients.T @ overlap @ own.coefficients
    error = np.abs(metric - np.eye(len(metric))).max()
    if not error < ORTHONORMAL:
        raise InputError(
            f"the orbitals of {own.origin} are not orthonormal in its molecule's basis (their "
            f"overlaps are off by {error:.2g}); has the geometry changed since they were made?"
        )
    if error < _ROUNDING:
        return own.coefficients
    values, vectors = np.linalg.eigh(metric)
    return own.coefficients @ (vectors / np.sqrt(values)) @ vectors.T


def _complement(coefficients: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Orthonormal orbitals for the part of the basis that the given ones leave out."""
    span = orthonormal_span(overlap, _DROPPED_EIGENVALUE)
    missing = span.shape[1] - coefficients.shape[1]
    if missing <= 0:
        return span[:, :0]
    overlaps = coefficients.T @ overlap @ span
    return span @ np.linalg.eigh(overlaps.T @ overlaps)[1][:, :missing]


def _occupations(own: OwnOrbitals, size: int, particles: tuple[int, int]) -> np.ndarray:
    """The source's occupations if they are a determinant's, and else the fullest filled first."""
    filled = aufbau(size, particles)
    if own.occupations is None:
        return filled
    stated = np.pad(own.occupations, (0, size - len(own.occupations)))
    if np.abs(np.sort(stated)[::-1] - filled).max() < _WHOLE:
        return stated.round().astype(int)
    return filled


def _method(own: OwnOrbitals, molecule: Any, symmetry: Symmetry) -> Any:
    method = make_method(molecule, symmetry.group, symmetry.adapted_basis(molecule))
    return method.density_fit(dict(own.auxiliary_basis)) if own.auxiliary_basis else method


def _candidates(own: OwnOrbitals, molecule: Any, wanted: SymmetryOptions) -> list[Symmetry]:
    """The groups and axes in which to try to label the orbitals, the preferred ones first."""
    found = every_symmetry(atom_kinds(molecule), molecule.atom_coords(), wanted)
    if own.symmetry is not None and wanted.point_group in (None, own.symmetry.group):
        return [own.symmetry, *found]
    return found
