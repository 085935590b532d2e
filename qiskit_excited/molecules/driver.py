"""A PySCF driver with symmetry, repeatable orbitals and active spaces."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypedDict, Unpack

import numpy as np
from qiskit_nature.second_q.drivers import InitialGuess, MethodType, PySCFDriver
from qiskit_nature.second_q.formats.molecule_info import MoleculeInfo
from qiskit_nature.second_q.formats.qcschema import QCSchema
from qiskit_nature.second_q.problems import ElectronicBasis, ElectronicStructureProblem
from qiskit_nature.units import DistanceUnit

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError, SCFError
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.core.text_files import normalise
from qiskit_excited.io.geometry import Geometry, Unit, unit_name
from qiskit_excited.io.stated import DEFAULT_CHARGE, DEFAULT_UNIT, Given, messages, settled, warn_of
from qiskit_excited.io.validation import whole_number
from qiskit_excited.io.xyz import read_geometries
from qiskit_excited.molecules.basis import Basis, basis_text, build_molecule
from qiskit_excited.molecules.orbitals.active_space import (
    Partition,
    SizeCheck,
    core_orbitals,
    count_particles,
    partition,
    splits_shell,
    warn_of_split_shell,
)
from qiskit_excited.molecules.orbitals.canonical import Orbitals
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.orbitals.lowest_scf import lowest_solution
from qiskit_excited.molecules.orbitals.scf import (
    CONVERGENCE_HARTREE,
    first_guess,
    fock_matrix,
    keep_in,
    make_method,
    threads_for,
)
from qiskit_excited.molecules.orbitals.symmetrisation import Symmetrised, symmetrised
from qiskit_excited.molecules.problem import chosen_problem, molecule_info
from qiskit_excited.molecules.selection.choosing import Chooser
from qiskit_excited.molecules.selection.continuation import Reference, continue_from
from qiskit_excited.molecules.selection.named import ActiveOrbitalsOption
from qiskit_excited.molecules.selection.options import (
    DEFAULT_MAX_ORBITALS,
    DEFAULT_STATES,
    ActiveSpace,
    SpaceOptions,
)
from qiskit_excited.molecules.symmetry.detection import (
    find_symmetry,
    in_full_group,
    other_subgroups,
)
from qiskit_excited.molecules.symmetry.options import SymmetryOptions
from qiskit_excited.molecules.symmetry.point_groups import Symmetry

# In bohr. Symmetrising an already symmetric geometry moves its atoms by less than this.
_SAME_POSITIONS = 1e-9


class _PySCFDriverOptions(TypedDict, total=False):
    method: MethodType
    xc_functional: str
    xcf_library: str
    max_cycle: int
    init_guess: InitialGuess
    max_memory: int | None
    chkfile: str | None


class MoleculeDriver(PySCFDriver):
    """qiskit-nature's ``PySCFDriver``, made dependable for excited states.

    It uses the point group, finds the lowest symmetric RHF or ROHF solution, gives the same
    orbitals on every run, and transforms only the integrals of the active space. Where that
    solution would split degenerate states, the orbitals are averaged over the degenerate shell.
    Geometries and basis names are parsed here, and are never evaluated as code or opened as files.

    With another ``method``, or a ``chkfile``, the SCF and the problem are ``PySCFDriver``'s own,
    without symmetry or an active space.

    Args:
        atom: Cartesian or Z-matrix rows, as a list or joined by ``;`` or line ends.
        unit: The unit of lengths.
        charge: The total charge.
        spin: N_alpha - N_beta; by default the lowest possible.
        basis: The name of a basis that comes with PySCF, or one for each element, as in
            ``{"O": "cc-pvdz", "default": "sto-3g"}`` or ``"O=cc-pvdz, sto-3g"``.
        active_space: (electrons, orbitals) around the highest occupied orbital, or ``"auto"`` for
            the orbitals that a classical screening finds in the lowest states.
        active_orbitals: Indices, counts for each irrep or atomic labels, as in ``load_problem``.
        states: For ``"auto"``, how many states the orbitals are for, with the ground state.
        max_orbitals: For ``"auto"``, the most orbitals to take.
        multiplicity: For ``"auto"``, 2S + 1 if only such states count.
        irrep: For ``"auto"``, the irrep if only such states count.
        freeze_core: Whether to freeze each atom's noble-gas core.
        point_group: The group whose irreps label the orbitals and states, such as ``"C2v"``, or
            ``"C1"`` for none. By default the largest subgroup of D2h that the geometry has.
        symmetry_tolerance: How far, in angstrom, an atom's image may be from an equivalent atom;
            0.00026 by default. The atoms are moved so that the group holds exactly.
        conv_tol: The SCF's energy tolerance, in hartree.
        **options: The other keywords of ``PySCFDriver``: ``method``, ``xc_functional``,
            ``xcf_library``, ``max_cycle``, ``init_guess``, ``max_memory`` and ``chkfile``.

    Raises:
        InputError: ``atom``, ``unit``, ``charge``, ``active_space``, ``point_group`` or
            ``symmetry_tolerance`` is not of a valid form. The molecule itself is checked when
            the driver runs.

    Example:
        >>> problem = MoleculeDriver("Li 0 0 0; H 0 0 1.6", freeze_core=True).run()
        >>> problem.num_particles, problem.orbital_info.point_group
        ((1, 1), 'C2v')
    """

    # A driver that an earlier release pickled lacks these.
    active_orbitals: ActiveOrbitalsOption | None = None
    states, max_orbitals = DEFAULT_STATES, DEFAULT_MAX_ORBITALS
    multiplicity: int | None = None
    irrep: str | None = None
    _is_charge_given = False

    def __init__(
        self,
        atom: str | list[str] = "H 0.0 0.0 0.0; H 0.0 0.0 0.735",
        *,
        unit: DistanceUnit | Unit = DistanceUnit.ANGSTROM,
        charge: int = DEFAULT_CHARGE,
        spin: int | None = None,
        basis: Basis = "sto-3g",
        active_space: ActiveSpace | None = None,
        active_orbitals: ActiveOrbitalsOption | None = None,
        states: int = DEFAULT_STATES,
        max_orbitals: int = DEFAULT_MAX_ORBITALS,
        multiplicity: int | None = None,
        irrep: str | None = None,
        freeze_core: bool = False,
        point_group: str | None = None,
        symmetry_tolerance: float | None = None,
        conv_tol: float = CONVERGENCE_HARTREE,
        **options: Unpack[_PySCFDriverOptions],
    ) -> None:
        rows = atom if isinstance(atom, list) else [atom]
        if not all(isinstance(row, str) for row in rows):
            raise InputError("atom must be a geometry string or a list of its rows")
        super().__init__(
            "\n".join(rows),
            unit=DistanceUnit[unit_name(unit).upper()],
            charge=whole_number(charge, "charge"),
            spin=spin,  # type: ignore[arg-type]  # None is resolved once the atoms are known
            basis=basis_text(basis) if isinstance(basis, Mapping) else basis,
            conv_tol=conv_tol,
            **options,
        )
        space = SpaceOptions.of(
            active_space, active_orbitals, freeze_core, states, max_orbitals, multiplicity, irrep
        )
        self.active_space = space.size or ("auto" if space.screening else None)
        self.active_orbitals = active_orbitals
        self.states, self.max_orbitals = states, max_orbitals
        self.multiplicity, self.irrep = multiplicity, irrep
        self.freeze_core, self._is_charge_given = freeze_core, charge is not DEFAULT_CHARGE
        checked = SymmetryOptions.of(point_group, symmetry_tolerance)
        self.point_group, self.symmetry_tolerance = checked.point_group, checked.symmetry_tolerance
        self._symmetry: Symmetry | None = None
        self._reference: Reference | None = None

    @staticmethod
    def from_molecule(
        molecule: MoleculeInfo,
        *,
        basis: Basis = "sto-3g",
        method: MethodType = MethodType.RHF,
        driver_kwargs: dict[str, Any] | None = None,
    ) -> "MoleculeDriver":
        """Make a driver for one of qiskit-nature's molecules.

        Args:
            molecule: The atoms, charge and multiplicity.
            basis: The name of a basis that comes with PySCF, or one for each element.
            method: The kind of SCF.
            driver_kwargs: Further keywords of the constructor, such as ``active_space``.

        Returns:
            A driver that has not yet run.
        """
        atoms = zip(molecule.symbols, molecule.coords, strict=True)
        described: dict[str, Any] = {
            "atom": [" ".join(map(str, (symbol, *position))) for symbol, position in atoms],
            "unit": molecule.units,
            "charge": molecule.charge,
            "spin": molecule.multiplicity - 1,
        }
        options = {**(driver_kwargs or {}), **described, "basis": basis, "method": method}
        return MoleculeDriver(**options)

    def run_pyscf(self) -> None:
        """Run the SCF.

        Raises:
            InputError: The molecule or an option cannot be used.
            SCFError: The SCF did not converge.
        """
        self._run_scf()

    def _check_size(self, check: SizeCheck) -> None:
        """Pass the size of the active space to ``check``, if it is known without an SCF."""
        space = self._space_options
        if space.size or not space.is_chosen:
            molecule = self._molecule_at(self._geometry().bohr)
            frozen = core_orbitals(molecule) * space.freeze_core
            sizes = partition(molecule.nao, molecule.nelec, space.size, frozen)
            check(sizes.active, sizes.particles)

    def _run_scf(
        self, *, symmetry: Symmetry | None = None, previous: "MoleculeDriver | None" = None
    ) -> None:
        """Run the SCF.

        Args:
            symmetry: The point group and axes of a series, in place of the geometry's own.
            previous: A finished driver of the same molecule nearby. The SCF starts from its
                density, and the active orbitals are those most like its own.

        Raises:
            InputError: The molecule or an option cannot be used.
            SCFError: The SCF did not converge.
        """
        self._reference = None
        warn_of(messages([self._geometry()], self._given), None)
        if self.method not in (MethodType.RHF, MethodType.ROHF) or self.chkfile is not None:
            self._run_as_parent()
            return
        geometry = self._geometry()
        kinds, options = self._kinds, self._symmetry_options
        first = symmetry or find_symmetry(kinds, geometry.bohr, options)
        reference = self._run_in(first, previous._reference if previous else None)
        if reference.symmetrised.is_localised_pair and symmetry is None:
            for other in other_subgroups(kinds, geometry.bohr, first, options):
                if not self._run_in(other, None).symmetrised.is_localised_pair:
                    return
            if self._symmetry is not first:
                self._run_in(first, None)

    def _run_in(self, symmetry: Symmetry, previous: Reference | None) -> Reference:
        """Find the orbitals in one point group, and keep them."""
        self._build_molecule(symmetry)
        self._symmetry = symmetry
        chooser = self._chooser
        chooser.sizes(self._mol.nao)  # rejects a bad active space before the SCF runs
        self._calc = method = self._method_for(self._mol, symmetry)
        with threads_for(self._mol):
            guess = first_guess(method, self.init_guess)
            sizes = chooser.sizes(len(guess.energies))
            symmetrise = partial(self._symmetrised, symmetry, sizes)
            if previous is not None:
                reference = continue_from(previous, method, guess, symmetrise, chooser)
            else:
                solution = lowest_solution(method, guess)
                used = symmetrise(solution.orbitals)
                keep_in(method, used.orbitals, solution.energy)
                choice = chooser.choose(method, used.orbitals)
                reference = Reference(self._mol, solution, used, choice)
        self._keep(reference)
        return reference

    def _keep(self, reference: Reference) -> None:
        """Make these the orbitals of the finished SCF."""
        orbitals = reference.choice.orbitals
        if reference.is_averaged:
            with threads_for(self._mol):
                fock = fock_matrix(self._calc, orbitals.coefficients, orbitals.occupations)
            energies = np.diag(orbitals.coefficients.T @ fock @ orbitals.coefficients)
            orbitals = replace(orbitals, energies=energies)
        keep_in(self._calc, orbitals, reference.solution.energy)
        self._reference = reference

    def _fresh_choice(self) -> Choice:
        """The orbitals that the finished SCF would choose if it followed no other."""
        assert self._reference is not None
        orbitals = self._reference.symmetrised.orbitals
        keep_in(self._calc, orbitals, self._reference.solution.energy)
        with threads_for(self._mol):
            return self._chooser.choose(self._calc, orbitals)

    def _forget_integrals(self) -> None:
        """Free the two-electron integrals, which PySCF computes again if they are needed."""
        self._calc._eri = None

    @property
    def _chooser(self) -> Chooser:
        assert self._symmetry is not None
        return Chooser(self._space_options, self._mol, self._symmetry.irrep_names)

    def _method_for(self, molecule: Any, symmetry: Symmetry) -> Any:
        blocks = symmetry.adapted_basis(molecule)
        return make_method(
            molecule, symmetry.group, blocks, conv_tol=self.conv_tol, max_cycle=self.max_cycle
        )

    def _symmetrised(self, symmetry: Symmetry, sizes: Partition, found: Orbitals) -> Symmetrised:
        kinds = self._kinds

        def solve_at(bohr: np.ndarray) -> tuple[Any, Orbitals]:
            own = find_symmetry(kinds, bohr)
            is_here = np.abs(bohr - self._mol.atom_coords()).max() < _SAME_POSITIONS
            if is_here and own.group == symmetry.group:
                return self._mol, found
            method = self._method_for(self._molecule_at(own.symmetrised(kinds, bohr)), own)
            solution = lowest_solution(method, first_guess(method, self.init_guess))
            return method.mol, solution.orbitals

        return symmetrised(self._calc, kinds, found, sizes, solve_at)

    @property
    def _symmetry_options(self) -> SymmetryOptions:
        return SymmetryOptions.of(self.point_group, self.symmetry_tolerance)

    @property
    def _space_options(self) -> SpaceOptions:
        named = self.active_space, self.active_orbitals, self.freeze_core
        return SpaceOptions.of(
            *named, self.states, self.max_orbitals, self.multiplicity, self.irrep
        )

    @property
    def _splits_shell(self) -> bool:
        """Whether the active space of the finished SCF cuts through a degenerate shell."""
        found = self._reference
        return found is not None and splits_shell(found.symmetrised.in_shells, found.choice)

    def to_qcschema(self, *, include_dipole: bool = True) -> QCSchema:
        """The finished calculation, with all its orbitals, in qiskit-nature's ``QCSchema``.

        Args:
            include_dipole: Whether to include the dipole integrals.
        """
        requested, self._spin = self.spin, self._mol.spin  # the parent cannot take None
        try:
            return super().to_qcschema(include_dipole=include_dipole)
        finally:
            self._spin = requested

    def to_problem(
        self, *, basis: ElectronicBasis = ElectronicBasis.MO, include_dipole: bool = True
    ) -> ElectronicStructureProblem:
        """Build the problem of the finished SCF.

        Args:
            basis: Molecular or atomic orbitals.
            include_dipole: Whether to include the dipole operators.

        Returns:
            The problem of the active orbitals or, in the AO basis, of all basis functions.
        """
        if self._reference is None or self._symmetry is None or basis != ElectronicBasis.MO:
            problem = super().to_problem(basis=basis, include_dipole=include_dipole)
            problem.molecule = molecule_info(self._mol)
            return problem
        reference, choice = self._reference, self._reference.choice
        # A screening keeps shells whole, and its orbitals may tie with others by chance.
        if self.active_space != "auto":
            warn_of_split_shell(reference.symmetrised.in_shells, choice)
        if len(choice.active) < len(choice.orbitals.energies):
            for doubt in reference.symmetrised.doubts:
                report(Code("broken-symmetry", "{text}")(text=doubt))
        orbitals = replace(choice.orbitals, energies=self._calc.mo_energy)
        problem = chosen_problem(self._calc, replace(choice, orbitals=orbitals), self._described())
        if reference.is_averaged:
            problem.reference_energy = reference.solution.energy
        if not include_dipole:
            problem.properties.electronic_dipole_moment = None
        return problem

    def _all_orbitals(self) -> tuple[OrbitalInfo, Orbitals]:
        """Run the SCF for the orbitals among which ``active_orbitals`` picks."""
        alpha, beta = self._molecule_at(self._geometry().bohr).nelec
        self.active_orbitals = range(min(beta, alpha - 1), alpha)  # the least that is valid
        self.run_pyscf()
        assert self._reference is not None
        orbitals = replace(self._reference.choice.orbitals, energies=self._calc.mo_energy)
        return self._described(), orbitals

    def _described(self) -> OrbitalInfo:
        """All that is known of the finished SCF but its orbitals."""
        molecule, reference = self._mol, self._reference
        assert reference is not None
        assert self._symmetry is not None
        geometry = self._geometry()
        positions = [(x, y, z) for x, y, z in molecule.atom_coords().tolist()]
        return OrbitalInfo(
            irreps=(),
            irrep_names=self._symmetry.irrep_names,
            point_group=self._symmetry.group,
            source={
                "file": None,
                "geometry": geometry.as_string(),
                "unit": geometry.unit,
                "basis": basis_text(self.basis),
                "charge": molecule.charge,
                "spin": molecule.spin,
                **self._space_options.given,
                **self._symmetry_options.given,
            },
            atoms=tuple(zip(geometry.symbols, positions, strict=True)),
            basis=basis_text(self.basis),
            averaged=reference.is_averaged,
        )

    @property
    def _given(self) -> Given:
        """The parent keeps plain values, so a default cannot be told from one that was given."""
        unit = unit_name(self.unit)
        charge = self.charge if self.charge or self._is_charge_given else DEFAULT_CHARGE
        return Given.of(charge, self.spin, DEFAULT_UNIT if unit == "angstrom" else unit)

    def _geometry(self) -> Geometry:
        geometry, *others = read_geometries(normalise(self.atom))
        if others:
            raise InputError("atom holds several frames; use scan for a series of geometries")
        geometry = settled(geometry, self._given)
        geometry.check()
        return geometry

    def _build_molecule(self, symmetry: Symmetry | None = None) -> None:
        geometry = self._geometry()
        bohr = geometry.bohr
        if symmetry is not None:
            kinds = self._kinds
            bohr = symmetry.symmetrised(kinds, in_full_group(kinds, bohr, self._symmetry_options))
        self._mol = self._molecule_at(bohr)

    @property
    def _kinds(self) -> np.ndarray:
        """A weight for each atom, equal for those that a symmetry may exchange."""
        return self._geometry().symmetry_weights

    def _neutral_molecule(self, bohr: np.ndarray) -> Any:
        return build_molecule(self._geometry().symbols, bohr, self.basis)

    def _molecule_at(self, bohr: np.ndarray) -> Any:
        geometry = self._geometry()
        molecule = self._neutral_molecule(bohr)
        charge, spin = geometry.charge or 0, geometry.spin
        alpha, beta = count_particles(int(molecule.nelectron), charge, spin, molecule.nao)
        molecule.charge, molecule.spin = int(charge), alpha - beta
        if self.max_memory is not None:
            molecule.max_memory = self.max_memory
        return molecule

    def _run_as_parent(self) -> None:
        if self._space_options != SpaceOptions():
            raise InputError(
                "active_orbitals, active_space and freeze_core need RHF or ROHF, and no chkfile"
            )
        if self._symmetry_options.given not in ({}, {"point_group": "C1"}):
            raise InputError("point_group and symmetry_tolerance need RHF or ROHF, and no chkfile")
        super().run_pyscf()
        if self.chkfile is None and not self._calc.converged:
            self._calc = self._calc.newton().run()
            if not self._calc.converged:
                raise SCFError("the SCF did not converge, even with the second-order solver")
