"""`load_problem`: the problem of one molecule, from a file or a geometry string."""

from dataclasses import replace
from typing import Any

from qiskit_nature.second_q.problems import ElectronicStructureProblem
from qiskit_nature.units import DistanceUnit

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.basis import basis_key
from qiskit_excited.molecules.driver import MoleculeDriver
from qiskit_excited.molecules.fcidump_problem import fcidump_problem
from qiskit_excited.molecules.formats.fcidump import Fcidump
from qiskit_excited.molecules.formats.source import Source, read_source
from qiskit_excited.molecules.geometry import Geometry, Unit, unit_name
from qiskit_excited.molecules.problem import with_info


def load_problem(
    source: Source,
    *,
    basis: str = "sto-3g",
    charge: int = 0,
    spin: int | None = None,
    active_space: tuple[int, int] | None = None,
    freeze_core: bool = False,
    unit: Unit | DistanceUnit = "angstrom",
    point_group: str | None = None,
    symmetry_tolerance: float | None = None,
) -> ElectronicStructureProblem:
    """Build the qiskit-nature problem of one molecule.

    Args:
        source: The path of an xyz, Z-matrix or FCIDUMP file, which may be gzipped, or a geometry
            string such as ``"H 0 0 0; H 0 0 0.735"``.
        basis: The name of a basis that comes with PySCF.
        charge: The total charge. With 0, a charge stated in the file is used.
        spin: N_alpha - N_beta; by default what the file states, or else the lowest possible.
        active_space: (electrons, orbitals) around the highest occupied orbital.
        freeze_core: Whether to freeze each atom's noble-gas core.
        unit: The unit of lengths, ``"angstrom"`` or ``"bohr"``.
        point_group: The group whose irreps label the states, such as ``"C2v"``, or ``"C1"`` for
            none. By default the largest subgroup of D2h that the geometry has.
        symmetry_tolerance: How far, in angstrom, an atom's image may be from an equivalent atom;
            0.00026 by default. The atoms are moved so that the group holds exactly.

    Returns:
        A restricted problem with the occupied orbitals first. Its ``orbital_info`` holds their
        irreps and coefficients.

    Raises:
        InputError: The source or an option cannot be used.
        ProblemTooLargeError: The input exceeds a limit.
        SCFError: Hartree-Fock did not converge.

    Example:
        >>> problem = load_problem("O; H 1 0.958; H 1 0.958 2 104.5", freeze_core=True)
        >>> problem.num_spatial_orbitals, problem.num_particles
        (6, (4, 4))
    """
    parsed = read_source(source, unit)
    if isinstance(parsed.content, Fcidump):
        for name, given in (
            ("basis", basis_key(str(basis)) != "sto3g"),
            ("unit", unit_name(unit) != "angstrom"),
            ("freeze_core", freeze_core),
            ("point_group", point_group is not None),
            ("symmetry_tolerance", symmetry_tolerance is not None),
        ):
            if given:
                raise InputError(
                    f"{name} does not apply to an FCIDUMP, which holds integrals and no atoms; "
                    "charge, spin and active_space do"
                )
        return fcidump_problem(
            parsed.content, file=parsed.file, charge=charge, spin=spin, active_space=active_space
        )
    if len(parsed.content) > 1:
        raise InputError(
            f"{parsed.file or 'the geometry'} holds {len(parsed.content)} frames; "
            "use scan for a series of geometries"
        )
    driver = driver_for(
        parsed.content[0],
        charge,
        spin,
        basis=basis,
        active_space=active_space,
        freeze_core=freeze_core,
        point_group=point_group,
        symmetry_tolerance=symmetry_tolerance,
    )
    return with_source(driver.run(), file=parsed.file)


def driver_for(geometry: Geometry, charge: int, spin: int | None, **options: Any) -> MoleculeDriver:
    """The driver of a parsed geometry; ``options`` are its other keywords."""
    charge, spin = geometry.charge_and_spin(charge, spin)
    return MoleculeDriver(
        geometry.as_string(), unit=geometry.unit, charge=charge, spin=spin, **options
    )


def with_source(problem: ElectronicStructureProblem, **values: Any) -> ElectronicStructureProblem:
    """The same problem, with more values in its ``orbital_info.source``."""
    info = vars(problem)["orbital_info"]
    return with_info(problem, replace(info, source={**info.source, **values}))
