"""A user's PySCF ``Mole`` as plain numbers, and the driver that runs our SCF in its basis."""

from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ExplicitBasis, OrbitalInfo
from qiskit_excited.io.geometry import GHOST, Geometry, as_element
from qiskit_excited.io.stated import Given
from qiskit_excited.molecules.basis import explicit_molecule
from qiskit_excited.molecules.driver import MoleculeDriver
from qiskit_excited.molecules.orbitals.active_space import count_particles
from qiskit_excited.molecules.symmetry.detection import has_symmetry
from qiskit_excited.molecules.symmetry.point_groups import (
    ABELIAN_SUBGROUPS,
    GROUPS,
    Symmetry,
    atom_kinds,
)

USE_THE_SOLVER = "to keep it, set mc.fcisolver = PySCFSolver() in the PySCF script instead"


def described_molecule(molecule: Any, given: Given) -> OrbitalInfo:
    """The atoms, basis, charge and spin of a built molecule; the options outrank the last two."""
    from pyscf import gto

    if hasattr(molecule, "lattice_vectors"):
        raise InputError("periodic systems are not supported")
    if not molecule.natm or not molecule.nbas:
        raise InputError(
            "the PySCF molecule has no atoms or no basis; give a model Hamiltonian as an FCIDUMP"
        )
    for has_it, what in (
        (molecule._pseudo, "a GTH pseudopotential"),
        ((molecule._atm[:, gto.NUC_MOD_OF] == gto.NUC_GAUSS).any(), "finite nuclei"),
        (molecule.omega, "a range-separated Coulomb operator"),
    ):
        if has_it:
            raise InputError(f"a molecule with {what} is not supported; {USE_THE_SOLVER}")
    labels = tuple(label for label, _ in molecule._atom)
    names = dict.fromkeys(labels, molecule.basis) if isinstance(molecule.basis, str) else {}
    basis = ExplicitBasis(
        labels, _plain(molecule._basis), _plain(molecule._ecp), bool(molecule.cart), names
    )
    geometry = Geometry(tuple(map(_symbol, labels)), molecule.atom_coords(), "bohr")
    geometry.check()
    rebuilt = explicit_molecule(basis, geometry.bohr)
    if rebuilt.nao != molecule.nao or (rebuilt.atom_charges() != molecule.atom_charges()).any():
        raise InputError("the PySCF molecule was changed after it was built; build it again")
    neutral = int(rebuilt.nelectron)
    charge = neutral - int(molecule.nelectron)
    spin = abs(int(molecule.spin)) if given.charge in (None, charge) else None
    charge = charge if given.charge is None else given.charge
    spin = spin if given.spin is None else given.spin
    alpha, beta = count_particles(neutral, charge, spin, rebuilt.nao)
    return described_atoms(geometry, basis, _basis_name(molecule), charge, alpha - beta)


def described_atoms(
    geometry: Geometry, basis: ExplicitBasis, name: str, charge: int, spin: int
) -> OrbitalInfo:
    """What is known of a molecule in an explicit basis before it has orbitals."""
    positions = [(x, y, z) for x, y, z in geometry.bohr.tolist()]
    source = {"file": None, "geometry": geometry.as_string(), "unit": geometry.unit}
    return OrbitalInfo(
        irreps=(),
        source={**source, "basis": name, "charge": charge, "spin": spin},
        atoms=tuple(zip(geometry.symbols, positions, strict=True)),
        basis=name,
        explicit_basis=basis,
    )


def stated_symmetry(molecule: Any) -> Symmetry | None:
    """The group and axes by which PySCF names the molecule's irreps; None if it names none."""
    group = ABELIAN_SUBGROUPS.get(molecule.groupname, molecule.groupname)
    if not molecule.symmetry or group not in GROUPS or molecule._symm_axes is None:
        return None
    symmetry = Symmetry(group, np.array(molecule._symm_axes))
    return (
        symmetry if has_symmetry(atom_kinds(molecule), molecule.atom_coords(), symmetry) else None
    )


class ExplicitBasisDriver(MoleculeDriver):
    """Runs the usual SCF in the basis of a user's molecule."""

    def __init__(self, info: OrbitalInfo, symmetry: Symmetry | None, **options: Any) -> None:
        source = info.source
        options |= {"unit": source["unit"], "charge": source["charge"], "spin": source["spin"]}
        super().__init__(source["geometry"], **options)
        self._info, self._stated_symmetry = info, symmetry

    def run_pyscf(self) -> None:
        """Run the SCF, with PySCF's axes unless an option asks for another group."""
        stated, options = self._stated_symmetry, self._symmetry_options
        is_kept = stated is not None and options.given in ({}, {"point_group": stated.group})
        self._run_scf(symmetry=stated if is_kept else None)

    def _described(self) -> OrbitalInfo:
        info, name = super()._described(), self._info.basis
        source = {**info.source, "basis": name}
        return replace(info, basis=name, source=source, explicit_basis=self._info.explicit_basis)

    def _neutral_molecule(self, bohr: np.ndarray) -> Any:
        assert self._info.explicit_basis is not None
        return explicit_molecule(self._info.explicit_basis, bohr)

    @property
    def _kinds(self) -> np.ndarray:
        return atom_kinds(self._neutral_molecule(self._geometry().bohr))


def _symbol(label: str) -> str:
    """The element of a label such as ``H2`` or ``X-He``. A bare ghost counts as hydrogen's."""
    from pyscf.data import elements

    element = as_element(elements._std_symbol_without_ghost(label))
    return GHOST + (element or "H") if elements.charge(label) == 0 else str(element)


def _basis_name(molecule: Any) -> str:
    """A name to show. The shells themselves say what the basis is."""
    basis = molecule.basis
    if isinstance(basis, dict) and basis and all(isinstance(name, str) for name in basis.values()):
        basis = ", ".join(f"{key}={name}" for key, name in basis.items())
    name = basis if isinstance(basis, str) and "\n" not in basis else "custom basis"
    return name + " (cartesian)" * bool(molecule.cart)


def _plain(value: Any) -> Any:
    """A copy of nested containers that holds only Python's own dicts, lists and numbers."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
