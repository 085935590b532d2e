"""Each kind of source, with its options checked, ready to give a problem or all its orbitals."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.io.fcidump import Fcidump
from qiskit_excited.io.geometry import Geometry
from qiskit_excited.io.molden import Wavefunction
from qiskit_excited.io.source import Source, read_source
from qiskit_excited.io.stated import DEFAULT_BASIS, Given, check_stated_spin, messages, settled
from qiskit_excited.io.validation import errors_naming
from qiskit_excited.molecules.basis import Basis, basis_key, basis_text
from qiskit_excited.molecules.diffuse_basis import diffuse_basis
from qiskit_excited.molecules.driver import MoleculeDriver
from qiskit_excited.molecules.fcidump_problem import FcidumpSource
from qiskit_excited.molecules.imported.molden_file import orbitals_in
from qiskit_excited.molecules.imported.own_orbitals import ImportedSource
from qiskit_excited.molecules.imported.pyscf_molecule import (
    ExplicitBasisDriver,
    described_molecule,
    stated_symmetry,
)
from qiskit_excited.molecules.imported.pyscf_objects import (
    PySCFObject,
    built_molecule,
    is_pyscf_object,
    orbitals_of,
)
from qiskit_excited.molecules.orbitals.active_space import SizeCheck
from qiskit_excited.molecules.orbitals.canonical import Orbitals
from qiskit_excited.molecules.problem import with_info
from qiskit_excited.molecules.selection.options import SpaceOptions, is_auto
from qiskit_excited.molecules.symmetry.options import SymmetryOptions


class OrbitalSource(Protocol):
    """Something that has orbitals, or can make them."""

    def problem(self) -> ElectronicStructureProblem:
        """The problem of the active orbitals."""

    def all_orbitals(self) -> tuple[OrbitalInfo, Orbitals]:
        """The atoms and the point group, and the orbitals that ``active_orbitals`` counts."""


@dataclass(frozen=True)
class Opened:
    """A source, the name of its file if it has one, and what the user must be told about it.

    Attributes:
        marks: Further entries of the problem's ``orbital_info.source``.
    """

    source: OrbitalSource
    file: str | None
    notes: list[str]
    marks: dict[str, bool] = field(default_factory=dict)


@dataclass(frozen=True)
class _SCFSource:
    driver: MoleculeDriver

    def problem(self) -> ElectronicStructureProblem:
        return self.driver.run()

    def all_orbitals(self) -> tuple[OrbitalInfo, Orbitals]:
        return self.driver._all_orbitals()


def opened(
    source: Source | PySCFObject,
    basis: Basis,
    given: Given,
    space: SpaceOptions,
    wanted: SymmetryOptions,
    check_size: SizeCheck | None = None,
) -> Opened:
    """Read the source, and refuse the options that do not apply to it. No SCF is run."""
    # A source with a model of its own keeps it, unless a basis is named.
    own_basis, own_space = DEFAULT_BASIS if is_auto(basis) else basis, space.without_recipe or space
    if is_pyscf_object(source):
        return _opened_object(source, own_basis, given, own_space, wanted)
    parsed = read_source(source, with_orbitals=own_basis is DEFAULT_BASIS)
    if isinstance(parsed.content, Fcidump):
        for name, is_given in (
            ("basis", basis_key(basis_text(own_basis)) != "sto3g"),
            ("unit", given.unit == "bohr"),
            ("freeze_core", space.freeze_core),
            *((name, True) for name in wanted.given),
        ):
            if is_given:
                raise InputError(
                    f"{name} does not apply to an FCIDUMP, which holds integrals and no atoms; "
                    "charge, spin, active_orbitals and active_space do"
                )
        dump = FcidumpSource(parsed.content, given.charge or 0, given.spin, own_space)
        return Opened(dump, parsed.file, [])
    if len(parsed.content) > 1:
        raise InputError(
            f"{parsed.file or 'the geometry'} holds {len(parsed.content)} frames; "
            "use scan for a series of geometries"
        )
    with errors_naming(parsed.file):
        geometry = settled(parsed.content[0], given)
        check_stated_spin(geometry, given)
        geometry.check()
        notes = messages([geometry], given)
        if isinstance(parsed.wavefunction, str) and not is_auto(basis):
            raise InputError(
                f"its basis and orbitals cannot be used, since {parsed.wavefunction}; name a basis "
                'such as "def2-svp", or "auto", to take only the geometry'
            )
        if isinstance(parsed.wavefunction, Wavefunction):
            own, more = orbitals_in(geometry, parsed.wavefunction)
            return Opened(ImportedSource(own, own_space, wanted), parsed.file, notes + more)
    driver = driver_for(geometry, basis=basis, **space.given, **wanted.given)
    if check_size:
        driver._check_size(check_size)
    return Opened(_SCFSource(driver), parsed.file, notes, space.recipe)


def _opened_object(
    source: Any, basis: Basis, given: Given, space: SpaceOptions, wanted: SymmetryOptions
) -> Opened:
    for name, is_given in (("basis", basis is not DEFAULT_BASIS), ("unit", given.unit)):
        if is_given:
            raise InputError(f"{name} does not apply to a PySCF object, which has its own")
    if (molecule := built_molecule(source)) is None:
        own, notes = orbitals_of(source, given)
        return Opened(ImportedSource(own, space, wanted), None, notes)
    info = described_molecule(molecule, given)
    options = {**space.given, **wanted.given, "max_memory": molecule.max_memory}
    driver = ExplicitBasisDriver(info, stated_symmetry(molecule), **options)
    return Opened(_SCFSource(driver), None, [])


def driver_for(geometry: Geometry, **options: Any) -> MoleculeDriver:
    """The driver of a settled geometry; ``options`` are its other keywords."""
    charge, spin = geometry.charge or 0, geometry.spin
    if is_auto(options.get("basis")):
        options["basis"] = diffuse_basis(geometry.symbols)
    return MoleculeDriver(
        geometry.as_string(), unit=geometry.unit, charge=charge, spin=spin, **options
    )


def with_source(
    problem: ElectronicStructureProblem, notes: list[str], **values: Any
) -> ElectronicStructureProblem:
    """The same problem, with more values and any notes in its ``orbital_info.source``."""
    info = vars(problem)["orbital_info"]
    values |= {"notes": notes} if notes else {}
    is_automatic = info.is_automatic or "recipe" in values
    return with_info(
        problem, replace(info, source={**info.source, **values}, is_automatic=is_automatic)
    )
