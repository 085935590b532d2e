"""qiskit-nature's driver interface to our SCF and active spaces."""

from dataclasses import replace
from typing import Any

from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.formats.molecule_info import MoleculeInfo
from qiskit_nature.second_q.formats.qcschema import QCSchema
from qiskit_nature.second_q.problems import ElectronicBasis, ElectronicStructureProblem
from qiskit_nature.units import DistanceUnit

from qiskit_excited.core.diagnostics import report
from qiskit_excited.core.errors import InputError, SCFError
from qiskit_excited.core.options import takes
from qiskit_excited.io.source import read_geometry_string
from qiskit_excited.molecules.basis import molecule_of, molecule_spec
from qiskit_excited.molecules.hartree_fock import Settings, hartree_fock
from qiskit_excited.molecules.nature import adopted, problem_of
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.molecules.reference import Reference
from qiskit_excited.molecules.scf import CONVERGENCE_HARTREE, keep_in

# The options for which the parent has no attribute.
_OWN = {each.name for each in MoleculeOptions.declared()} - {"basis", "charge", "spin", "unit"}


@takes(MoleculeOptions)
class MoleculeDriver(PySCFDriver):
    """qiskit-nature's ``PySCFDriver``, made dependable for excited states.

    It uses the point group, finds the lowest symmetric RHF or ROHF solution, gives the same
    orbitals on every run, and transforms only the integrals of the active space. Where that
    solution would split degenerate states, the orbitals are averaged over the degenerate shell.
    Geometries and basis names are parsed here, and are never evaluated as code or opened as files.

    With another ``method``, or a ``chkfile``, the SCF and the problem are ``PySCFDriver``'s own,
    without symmetry or an active space. Each option is an attribute, and may be set between runs.

    Args:
        atom: Cartesian or Z-matrix rows, as a list or joined by ``;`` or line ends.
        conv_tol: The SCF's energy tolerance, in hartree.
        options: Those above, and the other keywords of ``PySCFDriver``: ``method``,
            ``xc_functional``, ``xcf_library``, ``max_cycle``, ``init_guess``, ``max_memory`` and
            ``chkfile``.

    Raises:
        InputError: ``atom`` or an option is not of a valid form. The molecule itself is checked
            when the driver runs.

    Example:
        >>> problem = MoleculeDriver("Li 0 0 0; H 0 0 1.6", freeze_core=True).run()
        >>> problem.num_particles, problem.orbital_info.point_group
        ((1, 1), 'C2v')
    """

    def __init__(
        self,
        atom: str | list[str] = "H 0.0 0.0 0.0; H 0.0 0.0 0.735",
        *,
        conv_tol: float = CONVERGENCE_HARTREE,
        **options: Any,
    ) -> None:
        rows = atom if isinstance(atom, list) else [atom]
        if not all(isinstance(row, str) for row in rows):
            raise InputError("atom must be a geometry string or a list of its rows")
        own = MoleculeOptions.among(options)
        given = MoleculeOptions(**own)
        vars(self).update({name: getattr(given, name) for name in _OWN})
        self._is_charge_given = given.charge is not None
        super().__init__(
            "\n".join(rows),
            unit=DistanceUnit[(given.unit or "angstrom").upper()],
            charge=given.charge or 0,
            spin=given.spin,  # type: ignore[arg-type]  # None is resolved once the atoms are known
            basis=str(given.basis or "sto-3g"),
            conv_tol=conv_tol,
            **{name: value for name, value in options.items() if name not in own},
        )
        self._reference: Reference | None = None

    @staticmethod
    def from_molecule(
        molecule: MoleculeInfo,
        *,
        basis: str | dict[str, str] = "sto-3g",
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
        rows = [" ".join(map(str, (symbol, *position))) for symbol, position in atoms]
        options = dict(driver_kwargs or {})
        options.update(atom=rows, basis=basis, method=method)
        options.update(unit=molecule.units, charge=molecule.charge, spin=molecule.multiplicity - 1)
        return MoleculeDriver(**options)

    def run_pyscf(self) -> None:
        """Run the SCF.

        Raises:
            InputError: The molecule or an option cannot be used.
            SCFError: The SCF did not converge.
        """
        # The attributes can be set at any time, and the parent's defaults overrule no input.
        options = MoleculeOptions(
            **{name: getattr(self, name) for name in _OWN},
            basis=self.basis,
            spin=self.spin,
            charge=self.charge if self.charge or self._is_charge_given else None,
            unit="bohr" if self.unit == DistanceUnit.BOHR else None,
        )
        _, geometries, _, notes = read_geometry_string(
            self.atom, charge=options.charge, spin=options.spin, unit=options.unit
        )
        if not isinstance(geometries, list) or len(geometries) > 1:
            raise InputError("atom must be one geometry; use scan for a series of geometries")
        report(*notes)
        self._reference, self._spec = None, molecule_spec(geometries[0], options.basis)
        if self.method not in (MethodType.RHF, MethodType.ROHF) or self.chkfile is not None:
            self._run_as_parent(options)
            return
        settings = Settings(self.conv_tol, self.max_cycle, self.init_guess, self.max_memory)
        reference = hartree_fock(self._spec, options, settings=settings)
        choice, self._calc, self._mol = reference.chosen(), reference.method, reference.method.mol
        keep_in(self._calc, reference.with_true_energies(choice.orbitals))
        self._calc.e_tot = reference.solution and reference.solution.energy
        self._reference = replace(reference.recorded(geometries[0], None, notes), choice=choice)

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
        if (reference := self._reference) is None or basis != ElectronicBasis.MO:
            problem = super().to_problem(basis=basis, include_dipole=include_dipole)
            return adopted(problem, self._mol)
        report(*reference.diagnostics(reference.chosen()))
        space = reference.space(reference.chosen())
        return problem_of(space if include_dipole else replace(space, dipoles=()))

    def _build_molecule(self) -> None:
        self._mol = molecule_of(self._spec)
        self._mol.max_memory = self.max_memory or self._mol.max_memory

    def _run_as_parent(self, options: MoleculeOptions) -> None:
        if options.size or options.freeze_core or not options.is_by_energy:
            raise InputError(
                "active_orbitals, active_space and freeze_core need RHF or ROHF, and no chkfile"
            )
        if options.point_group not in (None, "C1") or options.symmetry_tolerance is not None:
            raise InputError("point_group and symmetry_tolerance need RHF or ROHF, and no chkfile")
        super().run_pyscf()
        if self.chkfile is None and not self._calc.converged:
            self._calc = self._calc.newton().run()
            if not self._calc.converged:
                raise SCFError("the SCF did not converge, even with the second-order solver")
