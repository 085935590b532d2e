"""`load_problem`: the problem of one molecule, from a file, a string or a PySCF object."""

from typing import Any

from qiskit_nature.second_q.problems import ElectronicStructureProblem
from qiskit_nature.units import DistanceUnit

from qiskit_excited.core.orbitals import ActiveSpace as ActiveSpace_
from qiskit_excited.io.geometry import Unit
from qiskit_excited.io.source import Source
from qiskit_excited.io.stated import DEFAULT_BASIS, DEFAULT_CHARGE, DEFAULT_UNIT, Given, warn_of
from qiskit_excited.molecules.basis import Basis
from qiskit_excited.molecules.imported.pyscf_objects import PySCFObject
from qiskit_excited.molecules.nature import space_of
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.molecules.orbitals.active_space import SizeCheck
from qiskit_excited.molecules.selection.named import ActiveOrbitalsOption
from qiskit_excited.molecules.selection.options import (
    DEFAULT_MAX_ORBITALS,
    DEFAULT_STATES,
    ActiveSpace,
    ForChip,
    SpaceOptions,
)
from qiskit_excited.molecules.sources import opened, with_source
from qiskit_excited.molecules.symmetry.options import SymmetryOptions


def load_problem(
    source: Source | PySCFObject,
    *,
    basis: Basis = DEFAULT_BASIS,
    charge: int = DEFAULT_CHARGE,
    spin: int | None = None,
    active_space: ActiveSpace | None = None,
    active_orbitals: ActiveOrbitalsOption | None = None,
    states: int = DEFAULT_STATES,
    max_orbitals: int = DEFAULT_MAX_ORBITALS,
    multiplicity: int | None = None,
    irrep: str | None = None,
    freeze_core: bool = False,
    unit: Unit | DistanceUnit = DEFAULT_UNIT,
    point_group: str | None = None,
    symmetry_tolerance: float | None = None,
    _check_size: SizeCheck | None = None,
) -> ElectronicStructureProblem:
    """Build the qiskit-nature problem of one molecule.

    Args:
        source: A geometry string such as ``"H 0 0 0; H 0 0 0.735"``, or the path of a file,
            which may be gzipped: xyz, Z-matrix, Gaussian or ORCA input, the output of those or
            of Q-Chem or Psi4, mol, SDF, PDB, Molden, fchk or FCIDUMP. Or a PySCF ``Mole``, or an
            SCF, CASCI or CASSCF object, whose own orbitals and active space are used.
        basis: The name of a basis that comes with PySCF, or one for each element, as in
            ``{"O": "cc-pvdz", "default": "sto-3g"}`` or ``"O=cc-pvdz, sto-3g"``. Without it,
            a Molden file gives its own basis and orbitals. ``"auto"`` is the accurate recipe: a
            diffuse basis and an automatic active space, of which ``active_space`` may set the
            size. An FCIDUMP, a Molden file and a PySCF object keep their own model.
        charge: The total charge; by default what the file states, or else 0.
        spin: N_alpha - N_beta; by default what the file states, or else the lowest possible.
        active_space: (electrons, orbitals) around the highest occupied orbital, or ``"auto"`` for
            the orbitals that a classical screening finds in the lowest states. `solve` then
            optimises the orbitals and adds a correction.
        active_orbitals: Which orbitals are active: indices from 0, as in ``[3, 4, 7]``; a count for
            each irrep, as in ``{"A1": 2, "B1": 2}``; atomic orbitals, as in ``"C 2pz"``; or
            ``"auto"``, for the screening's choice in the size of ``active_space``.
        states: For ``"auto"``, how many states the orbitals are for, with the ground state.
        max_orbitals: For ``"auto"``, the most orbitals to take. By default 8, and up to 10 if
            the states' main orbitals need more.
        multiplicity: For ``"auto"``, 2S + 1 if only such states count.
        irrep: For ``"auto"``, the irrep if only such states count.
        freeze_core: Whether to freeze each atom's noble-gas core.
        unit: The unit of lengths, ``"angstrom"`` or ``"bohr"``; by default what the file states,
            or else angstrom.
        point_group: The group whose irreps label the states, such as ``"C2v"``, or ``"C1"`` for
            none. By default the largest subgroup of D2h that the geometry has.
        symmetry_tolerance: How far, in angstrom, an atom's image may be from an equivalent atom;
            0.00026 by default. The atoms are moved so that the group holds exactly.
        _check_size: Private: what `solve` asks of the active space's size before the SCF.

    Returns:
        A restricted problem with the occupied orbitals first. Its ``orbital_info`` holds their
        irreps and coefficients.

    Raises:
        InputError: The source or an option cannot be used.
        ProblemTooLargeError: The input exceeds a limit.
        SCFError: Hartree-Fock did not converge.

    Warns:
        ExcitedStatesWarning: The file is ambiguous or at odds with an option, or has a part that
            is not used, such as its method.

    Example:
        >>> problem = load_problem("O; H 1 0.958; H 1 0.958 2 104.5", freeze_core=True)
        >>> problem.num_spatial_orbitals, problem.num_particles
        (6, (4, 4))
    """
    given = Given.of(charge, spin, unit)
    space = SpaceOptions.of(
        active_space, active_orbitals, freeze_core, states, max_orbitals, multiplicity, irrep, basis
    )
    wanted = SymmetryOptions.of(point_group, symmetry_tolerance)
    found = opened(source, basis, given, space, wanted, _check_size)
    warn_of(found.notes, found.file)
    return with_source(found.source.problem(), found.notes, file=found.file, **found.marks)


def legacy(options: MoleculeOptions) -> dict[str, Any]:
    given = options.given()
    return given | ({"max_orbitals": ForChip(given["max_orbitals"])} if options.is_for_chip else {})


def load_space(
    source: Source | PySCFObject, options: MoleculeOptions, check_size: SizeCheck | None = None
) -> ActiveSpace_:
    """The active space of one molecule."""
    return space_of(load_problem(source, **legacy(options), _check_size=check_size))
