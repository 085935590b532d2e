"""Builds an ``ElectronicStructureProblem`` from orbitals and their integrals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit_nature.second_q.formats.molecule_info import MoleculeInfo
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.operators import ElectronicIntegrals
from qiskit_nature.second_q.operators.symmetric_two_body import S8Integrals
from qiskit_nature.second_q.problems import ElectronicBasis, ElectronicStructureProblem
from qiskit_nature.second_q.properties import (
    AngularMomentum,
    ElectronicDipoleMoment,
    Magnetization,
    ParticleNumber,
)
from qiskit_nature.units import DistanceUnit

import qiskit_excited.molecules.pickling  # noqa: F401
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.frozen_core import MoleculeWithCore
from qiskit_excited.molecules.orbitals.active_space import core_orbitals
from qiskit_excited.molecules.orbitals.canonical import Orbitals
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.orbitals.determinants import DiagonalIntegrals, active_integrals

# Not the name of one of qiskit-nature's transformers, which would overwrite the constant.
FROZEN_CORE_ENERGY = "frozen_core_energy"
FROZEN_CORE_DIPOLE = "frozen_core_dipole"
# Smaller dipole integrals are the rounding error of ones that vanish by symmetry.
_NEGLIGIBLE_DIPOLE = 1e-12


def make_problem(
    method: Any, core: Orbitals, active: Orbitals, constants: Mapping[str, float]
) -> ElectronicStructureProblem:
    """The restricted problem of the active orbitals, in the field of the core."""
    frozen, one_body, two_body = active_integrals(method, core.coefficients, active.coefficients)
    # Symmetry-forbidden integrals are rounding error, and would add Pauli strings.
    one_body[active.irreps[:, None] != active.irreps] = 0
    two_body[forbidden_integrals(active.irreps)] = 0
    hamiltonian = ElectronicEnergy.from_raw_integrals(one_body, S8Integrals(two_body))
    hamiltonian.constants = dict(constants)
    if core.irreps.size:
        hamiltonian.constants[FROZEN_CORE_ENERGY] = frozen

    size = len(one_body)
    problem = ElectronicStructureProblem(hamiltonian)
    problem.basis = ElectronicBasis.MO
    problem.num_spatial_orbitals = size
    alpha, beta = (int((active.occupations > n).sum()) for n in (0, 1))
    problem.num_particles = (alpha, beta)
    problem.orbital_energies = active.energies
    determinant = DiagonalIntegrals.from_integrals(one_body, two_body).energy(active.occupations)
    problem.reference_energy = determinant + sum(hamiltonian.constants.values())
    problem.properties.angular_momentum = AngularMomentum(size)
    problem.properties.magnetization = Magnetization(size)
    problem.properties.particle_number = ParticleNumber(size)
    return problem


def molecular_problem(
    method: Any, core: Orbitals, active: Orbitals, virtual: Orbitals, info: OrbitalInfo
) -> ElectronicStructureProblem:
    """The problem of a molecule, with its dipoles and its ``orbital_info``.

    Args:
        method: A PySCF SCF object, which supplies the molecule and the integrals. It need not
            have run.
        core: The frozen orbitals.
        active: The active ones, the occupied first, with whole occupations.
        virtual: Those that stay empty.
        info: What else is known. Its coefficients and irreps are replaced by those given here.
    """
    molecule = method.mol
    constants = {"nuclear_repulsion_energy": float(molecule.energy_nuc())}
    problem = make_problem(method, core, active, constants)
    problem.properties.electronic_dipole_moment = dipole_moment(
        molecule, core.coefficients, active.coefficients
    )
    problem.molecule = molecule_info(molecule)
    info = replace(
        info,
        coefficients=np.array(active.coefficients),
        core_coefficients=np.array(core.coefficients),
        virtual_coefficients=np.array(virtual.coefficients),
        irreps=tuple(active.irreps.tolist()),
        core_irreps=tuple(core.irreps.tolist()),
        virtual_irreps=tuple(virtual.irreps.tolist()),
    )
    return with_info(problem, info)


def chosen_problem(method: Any, choice: Choice, info: OrbitalInfo) -> ElectronicStructureProblem:
    """The problem of a molecule's chosen orbitals, with how they were chosen added to ``info``."""
    every = np.arange(len(choice.orbitals.energies))
    virtual = np.setdiff1d(every, [*choice.core, *choice.active])
    core, active, empty = map(choice.orbitals.take, (choice.core, choice.active, virtual))
    return molecular_problem(method, core, active, empty, described(info, choice))


def described(info: OrbitalInfo, choice: Choice) -> OrbitalInfo:
    """The same information, and how the orbitals were chosen."""
    source = {**info.source, **({"chosen": choice.description} if choice.description else {})}
    is_automatic = "auto" in (source.get("active_space"), source.get("active_orbitals"))
    return replace(
        info,
        source=source,
        chosen=choice.description,
        screened=choice.screened,
        is_automatic=is_automatic,
        limited_by=_limited_by(source.get("max_orbitals")),
    )


def _limited_by(limit: object) -> Any:
    kinds = {"NoneType": None, "_Default": "default", "ForChip": "chip"}
    return kinds.get(type(limit).__name__, "user")


def molecule_info(molecule: Any) -> MoleculeInfo:
    """The real atoms of a PySCF molecule, since qiskit-nature would count a ghost's electrons."""
    real = np.flatnonzero(molecule.atom_charges())
    return MoleculeWithCore(
        [molecule.atom_pure_symbol(atom) for atom in real],
        [(x, y, z) for x, y, z in molecule.atom_coords()[real].tolist()],
        multiplicity=molecule.spin + 1,
        charge=molecule.charge,
        units=DistanceUnit.BOHR,
        masses=molecule.atom_mass_list()[real].tolist(),
        num_valence_electrons=int(molecule.nelectron - 2 * core_orbitals(molecule)),
    )


def with_info(problem: ElectronicStructureProblem, info: OrbitalInfo) -> ElectronicStructureProblem:
    """The same problem, carrying ``info`` as its ``orbital_info``."""
    vars(problem)["orbital_info"] = info
    return problem


def forbidden_integrals(irreps: np.ndarray) -> np.ndarray:
    """Which of the eightfold packed two-body integrals vanish by symmetry."""
    pairs = (irreps[:, None] ^ irreps)[np.tril_indices(len(irreps))]
    return np.concatenate([pairs[: row + 1] != irrep for row, irrep in enumerate(pairs)])


def dipole_moment(molecule: Any, core: np.ndarray, active: np.ndarray) -> ElectronicDipoleMoment:
    """The dipole about the input's origin, with the signs of qiskit-nature's own driver."""
    position = molecule.intor_symmetric("int1e_r", comp=3)
    components = active.T @ position @ active
    components[np.abs(components) < _NEGLIGIBLE_DIPOLE] = 0
    dipole = ElectronicDipoleMoment(
        *(ElectronicIntegrals.from_raw_integrals(component) for component in components),
        reverse_dipole_sign=True,
    )
    dipole.nuclear_dipole_moment = tuple(
        (molecule.atom_charges() @ molecule.atom_coords()).tolist()
    )
    if core.size:
        frozen = 2 * np.einsum("pi,xpi->x", core, position @ core)
        dipole.constants[FROZEN_CORE_DIPOLE] = tuple(frozen.tolist())
    return dipole
