"""Orbitals that come with the source: made complete and labelled, without an SCF."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from qiskit_excited.core.diagnostics import Code, Diagnostic
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import MoleculeSpec, OrbitalInfo
from qiskit_excited.molecules.basis import molecule_of
from qiskit_excited.molecules.canonical import (
    Choice,
    Orbitals,
    aufbau,
    block_eigh,
    matrix_power,
    orthonormal_span,
)
from qiskit_excited.molecules.choosing import Chooser, check_size
from qiskit_excited.molecules.detection import every_symmetry
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.molecules.point_groups import Symmetry, atom_kinds, irrep_operator
from qiskit_excited.molecules.reference import Reference
from qiskit_excited.molecules.scf import fock_matrix, make_method, threads_for

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.scf.hf import SCF

# The largest error of the orbitals' overlaps. Coefficients with five decimals stay below it.
ORTHONORMAL = 1e-3

_UNRESTRICTED = Code(
    "unrestricted-orbitals",
    "the orbitals are unrestricted, so the natural orbitals of their density are used, made "
    "canonical among the filled, the open and the empty ones",
)


@dataclass(frozen=True, eq=False)
class OwnOrbitals:
    """A molecule with restricted orbitals.

    Attributes:
        coefficients: Orthonormal within ``ORTHONORMAL``. Empty orbitals may be missing.
        origin: Whose they are, as in ``"the CASSCF object"``.
        notes: What the user must be told about them.
        occupations: The source's own, if they say which orbitals are filled. Otherwise the first
            orbitals are.
        active: The source's own active orbitals, if it has any.
        symmetry: The group and axes in which the source labels its orbitals, if it does.
        irrep: The id, in that group, of the only irrep that the source solves for.
        multiplicity: The only one that it solves for.
        auxiliary_basis: The shells of each atom label, if the integrals are density-fitted.
    """

    spec: MoleculeSpec
    coefficients: np.ndarray
    origin: str
    notes: tuple[Diagnostic, ...] = ()
    occupations: np.ndarray | None = None
    active: range | None = None
    symmetry: Symmetry | None = None
    irrep: int | None = None
    multiplicity: int | None = None
    auxiliary_basis: Mapping[str, object] = field(default_factory=dict)


def quasi_restricted(
    spec: MoleculeSpec, density: np.ndarray, origin: str, span: np.ndarray | None = None
) -> OwnOrbitals:
    """One set of orbitals for an unrestricted density, within orthonormal ones that span it."""
    method = make_method(molecule_of(spec))
    span = orthonormal_span(method.get_ovlp()) if span is None else span
    dual = method.get_ovlp() @ span
    vectors = np.linalg.eigh(-dual.T @ density @ dual)[1]
    natural = Orbitals.of(span @ vectors, aufbau(len(vectors), method.mol.nelec))
    with threads_for(method.mol):
        canonical = natural.canonical(fock_matrix(method, natural))
    return OwnOrbitals(spec, canonical.coefficients, origin, (_UNRESTRICTED(),))


def own_reference(own: OwnOrbitals, options: MoleculeOptions) -> Reference:
    """The source's orbitals, in the first point group that they have."""
    if options.symmetry_tolerance is not None:
        raise InputError(
            f"symmetry_tolerance would move the atoms from under the orbitals of {own.origin}"
        )
    molecule, given = molecule_of(own.spec), own.coefficients.shape[1]
    orbitals = _completed(own, molecule)
    if not (options.indices or options.is_for_listing):
        # Indices refer to the source's own order; all else expects the occupied orbitals first.
        orbitals = orbitals.take(np.argsort(-orbitals.occupations, kind="stable"))

    def method_in(symmetry: Symmetry) -> SCF:
        method = make_method(molecule, symmetry.group, symmetry.adapted_basis(molecule))
        return method.density_fit(dict(own.auxiliary_basis)) if own.auxiliary_basis else method

    plain = method_in(Symmetry("C1", np.eye(3)))
    choice = _early_choice(own, Chooser(options, molecule, {}), plain, orbitals)
    candidates = every_symmetry(atom_kinds(molecule), molecule.atom_coords(), options)
    if own.symmetry is not None and options.point_group in (None, own.symmetry.group):
        candidates.insert(0, own.symmetry)
    with threads_for(molecule):
        fock = fock_matrix(plain, orbitals)
        added = orbitals.take(slice(given, None)).canonical(fock).coefficients
        whole = np.hstack([orbitals.coefficients[:, :given], added])
        symmetry, orbitals = _labelled(
            molecule, fock, replace(orbitals, coefficients=whole), choice, candidates
        )
    method, names = method_in(symmetry), symmetry.irrep_names
    method._eri = plain._eri
    irrep = names[own.irrep] if own.irrep is not None and symmetry is own.symmetry else None
    info = OrbitalInfo((), names, symmetry.group, {"orbitals": own.origin}, own.spec)
    info = replace(info, multiplicity=own.multiplicity, irrep=irrep)
    return Reference(method, orbitals, info, options, choice and replace(choice, orbitals=orbitals))


def _completed(own: OwnOrbitals, molecule: Mole, dropped: float = 1e-5) -> Orbitals:
    """The orbitals made exactly orthonormal, and then those of the rest of the basis.

    A PySCF SCF drops functions with an overlap eigenvalue up to about ``dropped``. Orbitals that
    lack only those are complete.
    """
    given, overlap = own.coefficients, molecule.intor_symmetric("int1e_ovlp")
    metric = given.T @ overlap @ given
    if not (error := np.abs(metric - np.eye(len(metric))).max()) < ORTHONORMAL:
        raise InputError(
            f"the orbitals of {own.origin} are not orthonormal in its molecule's basis (their "
            f"overlaps are off by {error:.2g}); has the geometry changed since they were made?"
        )
    if len(metric) < (alpha := molecule.nelec[0]):
        raise InputError(
            f"{own.origin} has {len(metric)} orbitals, too few for {alpha} alpha electrons"
        )
    if error > 1e-11:  # less is rounding, and the orbitals are then used exactly as they are
        given = given @ matrix_power(metric, -0.5)
    span = orthonormal_span(overlap, dropped)
    overlaps, missing = given.T @ overlap @ span, max(0, span.shape[1] - len(metric))
    whole = np.hstack([given, span @ np.linalg.eigh(overlaps.T @ overlaps)[1][:, :missing]])
    filled = aufbau(whole.shape[1], molecule.nelec)
    # The source's occupations count if they are a determinant's, to the digits that are printed.
    stated = filled if own.occupations is None else np.pad(own.occupations, (0, missing))
    is_determinant = np.abs(np.sort(stated)[::-1] - filled).max() < 1e-4
    return Orbitals.of(whole, stated.round() if is_determinant else filled)


def _early_choice(
    own: OwnOrbitals, chooser: Chooser, method: SCF, orbitals: Orbitals
) -> Choice | None:
    """The active orbitals, if choosing them needs neither irreps nor energies."""
    options, active, occupations = chooser.options, own.active, orbitals.occupations
    if active is None or options.size or not options.is_by_energy:
        return chooser.choose(method, orbitals) if options.is_by_energy or options.indices else None
    inner, outer = occupations[: active.start], occupations[active.stop :]
    if (inner < 2).any() or outer.any() or not occupations[active].any():
        raise InputError(f"the charge and spin do not fit the active space of {own.origin}")
    if active.start < chooser.frozen:
        raise InputError(f"freeze_core would freeze active orbitals of {own.origin}")
    check_size(occupations[active], is_final=False)
    return Choice.of(orbitals, active, f"as in {own.origin}")


def _labelled(
    molecule: Mole,
    fock: np.ndarray,
    orbitals: Orbitals,
    choice: Choice | None,
    candidates: Sequence[Symmetry],
    mixing: float = 3e-4,
    coupling: float = 1e-3,
) -> tuple[Symmetry, Orbitals]:
    """The first of the groups that the orbitals have, and the orbitals with irreps and energies.

    A program that knows no symmetry mixes the members of a degenerate level. They are unmixed
    here, and so are frozen orbitals and empty ones, which changes no energy of the active space.

    Args:
        molecule: The PySCF molecule.
        fock: The Fock matrix of the determinant, over basis functions.
        orbitals: All orbitals, without irreps.
        choice: The active ones, if they are known.
        candidates: The groups to try.
        mixing: An orbital has an irrep if no operation mixes more of another into it. That moves
            energies by about its square. A CASSCF without symmetry leaves up to a third of it.
        coupling: Active orbitals may be mixed if their energies and their Fock element are within
            this many hartree, as another program's convergence leaves those of a level.
    """
    coefficients, sets = orbitals.coefficients.copy(), orbitals.occupations.copy()
    if choice is not None:
        active = coefficients[:, choice.active]
        energies, filling = np.diag(block := active.T @ fock @ active), sets[choice.active]
        gaps = np.hypot(energies[:, None] - energies, block - np.diag(energies))
        is_level = (gaps < coupling) & (filling[:, None] == filling)
        sets[choice.active] = 3 + connected_components(is_level)[1]
    dual = molecule.intor_symmetric("int1e_ovlp") @ coefficients
    for symmetry in candidates:
        operations = [dual.T @ each @ coefficients for each in symmetry.ao_generators(molecule)]
        if all(np.abs(each[sets[:, None] != sets]).max(initial=0) < mixing for each in operations):
            break
    else:
        raise InputError(
            f"the orbitals do not have the point group {candidates[0].group}; leave out point_group"
        )
    label = irrep_operator(operations, len(sets))
    irreps, (ids, rotation) = np.rint(np.diag(label)).astype(int), block_eigh(label, sets)
    pure = Orbitals.of(coefficients @ rotation, orbitals.occupations, np.rint(ids).astype(int))
    for members in (np.flatnonzero(sets == each) for each in np.unique(sets)):
        within = np.abs([each[np.ix_(members, members)] for each in operations])
        if operations and np.abs(within - np.eye(len(members))).max() >= mixing:
            found = pure.take(members).canonical(fock)
            # Each takes the place of the orbital most like it, so indices keep their meaning.
            overlaps = dual[:, members].T @ found.coefficients
            found = found.take(linear_sum_assignment(overlaps**2, maximize=True)[1])
            coefficients[:, members], irreps[members] = found.coefficients, found.irreps
    return symmetry, Orbitals.of(coefficients, orbitals.occupations, irreps).with_energies(fock)
