"""Builds an ``ElectronicStructureProblem`` from orbitals and their integrals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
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

import qiskit_excited.molecules.pickling  # noqa: F401
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.orbitals.canonical import Orbitals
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
