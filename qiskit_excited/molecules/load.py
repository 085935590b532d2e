"""The active space, or the problem, of one molecule from a file, a string or a PySCF object."""

from __future__ import annotations

from typing import TYPE_CHECKING

from qiskit_excited.core.diagnostics import report
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.options import takes
from qiskit_excited.core.orbitals import ActiveSpace
from qiskit_excited.io.fcidump import Fcidump
from qiskit_excited.io.geometry import Geometry
from qiskit_excited.io.lines import errors_naming
from qiskit_excited.io.source import Source, read_source
from qiskit_excited.molecules.basis import molecule_spec
from qiskit_excited.molecules.choosing import SizeCheck, check_size_early
from qiskit_excited.molecules.fcidump_orbitals import fcidump_reference, fcidump_space
from qiskit_excited.molecules.hartree_fock import Settings, hartree_fock
from qiskit_excited.molecules.molden_orbitals import orbitals_in
from qiskit_excited.molecules.nature import problem_of
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.molecules.own_orbitals import own_reference
from qiskit_excited.molecules.pyscf_objects import (
    PySCFObject,
    built_molecule,
    is_pyscf_object,
    orbitals_of,
    spec_of,
    stated_symmetry,
)
from qiskit_excited.molecules.reference import Reference

if TYPE_CHECKING:
    from qiskit_nature.second_q.problems import ElectronicStructureProblem


@takes(MoleculeOptions)
def load_problem(source: Source | PySCFObject, **options: object) -> ElectronicStructureProblem:
    """Build the qiskit-nature problem of one molecule.

    Args:
        source: A geometry string such as ``"H 0 0 0; H 0 0 0.735"``, or the path of a file,
            which may be gzipped: xyz, Z-matrix, Gaussian or ORCA input, the output of those or
            of Q-Chem or Psi4, mol, SDF, PDB, Molden, fchk or FCIDUMP. Or a PySCF ``Mole``, or an
            SCF, CASCI or CASSCF object, whose own orbitals and active space are used.
        options: Those above. ``active_orbitals`` may also be a list or a dict, and ``basis`` a
            dict such as ``{"O": "cc-pvdz", "default": "sto-3g"}``. With ``"auto"``, `solve`
            optimises the orbitals and adds a correction.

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
    return problem_of(load_space(source, MoleculeOptions.of(options)))


def load_space(
    source: Source | PySCFObject, options: MoleculeOptions, check_size: SizeCheck | None = None
) -> ActiveSpace:
    """The active space of one molecule. ``check_size`` gets its size, if known before the SCF."""
    reference, dump = load_reference(source, options, check_size)
    choice = reference.chosen()
    if dump is None:
        space, diagnostics = reference.space(choice), reference.diagnostics(choice)
    else:
        space, diagnostics = fcidump_space(dump, reference, choice)
    report(*diagnostics)
    return space


def load_reference(
    source: Source | PySCFObject, options: MoleculeOptions, check_size: SizeCheck | None = None
) -> tuple[Reference, Fcidump | None]:
    """All the orbitals of a source, and its integrals if it is an FCIDUMP.

    A source with a model of its own keeps it, unless a basis is named.
    """
    own_options = options.without_recipe()
    if is_pyscf_object(source):
        return _of_object(source, own_options), None
    file, content, wavefunction, notes = read_source(
        source,
        charge=options.charge,
        spin=options.spin,
        unit=options.unit,
        with_orbitals=own_options.basis is None,
    )
    if isinstance(content, Fcidump):
        return fcidump_reference(content, own_options).recorded(None, file, notes), content
    if len(content) > 1:
        raise InputError(
            f"{file or 'the geometry'} holds {len(content)} frames; "
            "use scan for a series of geometries"
        )
    with errors_naming(file):
        (geometry := content[0]).check()
        if isinstance(wavefunction, str) and not options.is_recipe:
            raise InputError(
                f"its basis and orbitals cannot be used, since {wavefunction}; name a basis "
                'such as "def2-svp", or "auto", to take only the geometry'
            )
        own = None if isinstance(wavefunction, str | None) else orbitals_in(geometry, wavefunction)
    if own is not None:
        report(*(notes := (*notes, *own.notes)))
        return own_reference(own, own_options).recorded(geometry, file, notes), None
    spec = molecule_spec(geometry, options.basis)
    if check_size:
        check_size_early(spec, options, check_size)
    report(*notes)
    return hartree_fock(spec, options).recorded(geometry, file, notes), None


def _of_object(source: PySCFObject, options: MoleculeOptions) -> Reference:
    for name in sorted({"basis", "unit"} & options.given().keys()):
        raise InputError(f"{name} does not apply to a PySCF object, which has its own")
    if (molecule := built_molecule(source)) is None:
        own = orbitals_of(source, options.charge, options.spin)
        report(*(notes := own.notes))
        spec, reference = own.spec, own_reference(own, options)
    else:
        spec, stated = spec_of(molecule, options.charge, options.spin), stated_symmetry(molecule)
        # PySCF's axes are kept, unless an option asks for another group.
        is_kept = stated and options.point_group in (None, stated.group)
        symmetry = stated if is_kept and options.symmetry_tolerance is None else None
        settings = Settings(max_memory=molecule.max_memory)
        notes, reference = (), hartree_fock(spec, options, symmetry, settings=settings)
    return reference.recorded(Geometry(spec.symbols, spec.bohr, "bohr"), None, notes)
