"""A molecule's Hartree-Fock orbitals: on its own, or continuing those of a nearby geometry."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_excited.core.diagnostics import Code
from qiskit_excited.core.errors import SCFError
from qiskit_excited.core.orbitals import MoleculeSpec, OrbitalInfo
from qiskit_excited.io.geometry import Geometry
from qiskit_excited.molecules.basis import molecule_of
from qiskit_excited.molecules.canonical import Orbitals
from qiskit_excited.molecules.choosing import Chooser
from qiskit_excited.molecules.detection import find_symmetry, in_full_group, other_subgroups
from qiskit_excited.molecules.lowdin import carried
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.molecules.point_groups import Symmetry, atom_kinds
from qiskit_excited.molecules.reference import Reference
from qiskit_excited.molecules.scf import (
    CONVERGENCE_HARTREE,
    Solution,
    converge,
    first_guess,
    lowest_solution,
    make_method,
    threads_for,
)
from qiskit_excited.molecules.symmetrisation import has_localised_pair, symmetrised

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.scf.hf import SCF

_CHANGED_CHARACTER = Code(
    "orbitals-change-character",
    "the active orbitals change character between two frames (overlap {overlap:.2f}), so the "
    "curves may jump; take smaller steps or a larger active space",
)


class Settings(NamedTuple):
    """PySCF's settings of these names."""

    conv_tol: float = CONVERGENCE_HARTREE
    max_cycle: int = 50
    init_guess: str = "minao"
    max_memory: int | None = None


def symmetry_weights(spec: MoleculeSpec) -> np.ndarray:
    """About each atom's nuclear charge, and equal for those that a symmetry may exchange."""
    if spec.explicit_basis is not None:
        return atom_kinds(molecule_of(spec))
    return Geometry(spec.symbols, spec.bohr, "bohr").symmetry_weights


def hartree_fock(
    spec: MoleculeSpec,
    options: MoleculeOptions,
    symmetry: Symmetry | None = None,
    previous: Reference | None = None,
    settings: Settings | None = None,
) -> Reference:
    """The lowest RHF or ROHF solution, with orbitals that have the symmetry of the nuclei.

    Args:
        spec: The molecule, whose atoms are moved so that its group holds exactly.
        options: They are checked against it before the SCF runs.
        symmetry: A point group and its axes, in place of the geometry's own.
        previous: The same molecule nearby, with its choice. The SCF starts from its density, and
            the active orbitals are those most like its own.
        settings: Those of the SCF.

    Raises:
        InputError: An option does not fit the molecule.
        SCFError: The SCF did not converge.
    """
    kinds, given = symmetry_weights(spec), settings or Settings()

    def prepared(bohr: np.ndarray, group: Symmetry) -> tuple[MoleculeSpec, SCF]:
        placed = replace(spec, bohr=group.symmetrised(kinds, bohr))
        molecule = molecule_of(placed)
        molecule.max_memory = given.max_memory or molecule.max_memory
        method = make_method(molecule, group.group, group.adapted_basis(molecule))
        method.conv_tol, method.max_cycle = given.conv_tol, given.max_cycle
        return placed, method

    def solve_at(bohr: np.ndarray, here: Reference) -> tuple[Mole, Orbitals]:
        own = find_symmetry(kinds, bohr)
        is_here = np.abs(bohr - here.method.mol.atom_coords()).max() < 1e-9
        if is_here and own.group == here.info.point_group:
            return here.method.mol, here.orbitals
        _, method = prepared(bohr, own)
        return method.mol, lowest_solution(method, first_guess(method, given.init_guess)).orbitals

    def run_in(group: Symmetry) -> Reference:
        placed, method = prepared(in_full_group(kinds, spec.bohr, options), group)
        info = OrbitalInfo((), group.irrep_names, group.group, molecule=placed)
        Chooser(options, method.mol, info.irrep_names).sizes(method.mol.nao)

        def reference_of(solution: Solution) -> Reference:
            found = Reference(method, solution.orbitals, info, options, solution=solution)
            return symmetrised(found, kinds, solve_at)

        with threads_for(method.mol):
            guess = first_guess(method, given.init_guess)
            if previous is None:
                return reference_of(lowest_solution(method, guess))
            return _continued(previous, method, guess, reference_of)

    reference = run_in(symmetry or find_symmetry(kinds, spec.bohr, options))
    if symmetry is None and has_localised_pair(reference):
        others = map(run_in, other_subgroups(kinds, spec.bohr, options))
        return next((other for other in others if not has_localised_pair(other)), reference)
    return reference


def _continued(
    previous: Reference,
    method: SCF,
    guess: Orbitals,
    reference_of: Callable[[Solution], Reference],
    least_cosine: float = 0.5,
) -> Reference:
    """The lowest solution at a new geometry whose active orbitals resemble the previous ones.

    Two active spaces count as the same up to a principal angle of 60 degrees.
    """
    assert previous.solution is not None
    before, choice, overlap = previous.solution.orbitals, previous.chosen(), method.get_ovlp()
    moved, active = (
        overlap @ carried(coefficients, previous.method.mol, method.mol)
        for coefficients in (before.coefficients, choice.active_coefficients)
    )

    def matched(solution: Solution) -> tuple[float, Reference]:
        found = reference_of(solution)
        new = found.chooser.follow(choice, found.orbitals, active.T @ found.orbitals.coefficients)
        cosines = np.linalg.svd(active.T @ new.active_coefficients, compute_uv=False)
        return float(cosines.min()), replace(found, choice=new)

    # The natural orbitals of the moved density have the new geometry's exact symmetry.
    start = guess.refilled(-(moved * before.occupations) @ moved.T)
    try:
        lowest = lowest_solution(method, start)
    except SCFError:
        lowest = lowest_solution(method, guess)
    cosine, reference = matched(lowest)
    if cosine >= least_cosine:
        return reference
    # The lowest solution may have swapped an active orbital for another, so try the nearest one.
    if (nearest := converge(method, start)).converged:
        other_cosine, other = matched(nearest)
        if other_cosine >= least_cosine:
            return other
    return replace(reference, caveats=(_CHANGED_CHARACTER(overlap=cosine), *reference.caveats))
