"""Between an `ActiveSpace` and qiskit-nature's problem: `problem_of` and `space_of`."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.operators import ElectronicIntegrals, PolynomialTensor
from qiskit_nature.second_q.operators.symmetric_two_body import (
    S1Integrals,
    S4Integrals,
    S8Integrals,
    SymmetricTwoBodyIntegrals,
    unfold,
)
from qiskit_nature.second_q.problems import ElectronicBasis, ElectronicStructureProblem
from qiskit_nature.second_q.properties import (
    AngularMomentum,
    ElectronicDipoleMoment,
    Magnetization,
    ParticleNumber,
)

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace, Integrals, orbital_info


def problem_of(space: ActiveSpace) -> ElectronicStructureProblem:
    """The qiskit-nature problem of an active space, which carries its ``orbital_info``."""
    hamiltonian = ElectronicEnergy(_tensors(space.packed), constants=dict(space.constants))
    problem, size = ElectronicStructureProblem(hamiltonian), space.num_orbitals
    problem.basis = ElectronicBasis.MO if space.is_molecular else None
    problem.num_spatial_orbitals, problem.num_particles = size, space.particles
    problem.orbital_energies = space.orbital_energies
    problem.reference_energy = space.reference_energy
    problem.properties.angular_momentum = AngularMomentum(size, space.spin_overlap)
    problem.properties.magnetization = Magnetization(size)
    problem.properties.particle_number = ParticleNumber(size)
    if space.dipoles:
        # The sign is that of qiskit-nature's own driver.
        dipole = ElectronicDipoleMoment(*map(_tensors, space.dipoles), reverse_dipole_sign=True)
        dipole.constants = dict(space.dipole_constants)
        problem.properties.electronic_dipole_moment = dipole
    if (info := space.orbital_info) is not None:
        vars(problem)["orbital_info"] = info
        if info.atoms:
            from qiskit_excited.molecules.orbitals.rebuild import molecule_of
            from qiskit_excited.molecules.problem import molecule_info

            problem.molecule = molecule_info(molecule_of(info))
    return problem


def space_of(problem: object) -> ActiveSpace:
    """The active space of any driver's problem, as that stands now.

    Raises:
        InputError: It is no problem in orthonormal orbitals, or its electrons do not fit them.
    """
    if isinstance(problem, ActiveSpace):
        return problem
    if not isinstance(problem, ElectronicStructureProblem):
        raise InputError(
            f"problem must be an ElectronicStructureProblem, not {type(problem).__name__}; "
            "load_problem makes one from a file or geometry"
        )
    if problem.basis == ElectronicBasis.AO:
        raise InputError("problem is in the atomic basis; it needs orthonormal orbitals")
    if problem.num_particles is None:
        raise InputError("problem.num_particles is not set")
    up, down = map(int, problem.num_particles)
    size = int(problem.num_spatial_orbitals or 0)
    if not (0 <= up <= size and 0 <= down <= size):
        raise InputError(f"{up} up and {down} down electrons do not fit in {size} orbitals")
    dipole = problem.properties.electronic_dipole_moment
    axes = () if dipole is None else (dipole.x_dipole, dipole.y_dipole, dipole.z_dipole)
    overlap = getattr(problem.properties.angular_momentum, "overlap", None)
    return ActiveSpace(
        _integrals(problem.hamiltonian.electronic_integrals, size),
        (up, down),
        orbital_info(problem),
        constants=dict(problem.hamiltonian.constants),
        dipoles=tuple(_integrals(axis, size) for axis in axes),
        dipole_constants={} if dipole is None else dict(dipole.constants),
        spin_overlap=None if overlap is None else np.asarray(overlap),
        orbital_energies=problem.orbital_energies,
        reference_energy=problem.reference_energy,
        is_molecular=problem.basis == ElectronicBasis.MO,
    )


def integrals_of(integrals: ElectronicIntegrals) -> Integrals:
    """Those of qiskit-nature's container, unpacked."""
    return ActiveSpace(_integrals(integrals, integrals.register_length or 0), (0, 0)).integrals


def _integrals(integrals: ElectronicIntegrals, size: int) -> Integrals:
    tensors = [integrals.alpha, integrals.beta, integrals.beta_alpha]
    if unknown := {key for tensor in tensors for key in tensor} - {"", "+-", "++--"}:
        raise InputError(f"only one- and two-electron integrals are supported, not {unknown}")
    has_pairs = any("++--" in tensor for tensor in tensors)
    is_shared = integrals.beta.is_empty() and integrals.beta_alpha.is_empty()
    tensors = tensors[:1] if is_shared else tensors
    one_body = [_array(tensor, "+-", size) for tensor in tensors[:2]]
    two_body = [_array(tensor, "++--", size) for tensor in tensors if has_pairs]
    if not all(np.isfinite(array).all() for array in one_body + two_body):
        raise InputError("the problem's integrals contain NaN or infinity")
    if len(one_body[0]) != size:
        raise InputError(
            f"num_spatial_orbitals is {size}, but the integrals have {len(one_body[0])}"
        )
    constant = sum(complex(tensor[""].item()) for tensor in tensors if "" in tensor)
    if is_shared:
        return replace(Integrals.restricted(*one_body, *two_body), constant=constant)
    return Integrals(tuple(one_body), tuple(two_body), constant)


def _array(tensors: PolynomialTensor, key: str, size: int) -> np.ndarray:
    """In chemists' order, from any of qiskit-nature's index orders. A packed one stays so."""
    if key not in tensors:
        return np.zeros((size,) * len(key))
    tensor = tensors[key]
    if isinstance(tensor, SymmetricTwoBodyIntegrals):
        is_dense = isinstance(tensor.array, np.ndarray)
        return np.asarray(tensor.array if is_dense else unfold(tensor).to_dense().array)
    array = np.asarray(tensor.to_dense().array)
    axes = [int(axis) for axis in re.findall(r"{{(\d)}}", tensor.label_template)]
    array = array.transpose(axes) if axes else array
    return array.transpose(0, 3, 1, 2) if len(key) == 4 else array


def _tensors(integrals: Integrals) -> ElectronicIntegrals:
    """The inverse of `_integrals`."""
    packings = {1: S8Integrals, 2: S4Integrals, 4: S1Integrals}
    by_spin: list[dict[str, object]] = [{"+-": each} for each in integrals.one_body] + [{}]
    for terms, array in zip(by_spin, integrals.two_body, strict=False):
        terms["++--"] = packings[array.ndim](array, validate=False)
    if integrals.constant:
        by_spin[0][""] = integrals.constant
    is_shared = all(
        e is group[0] for group in (integrals.one_body, integrals.two_body) for e in group
    )
    tensors = (
        PolynomialTensor(terms, validate=False) for terms in by_spin[: 1 if is_shared else 3]
    )
    return ElectronicIntegrals(*tensors, validate=False)
