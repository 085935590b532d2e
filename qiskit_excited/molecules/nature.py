"""Between an `ActiveSpace` and qiskit-nature's problem: `problem_of` and `space_of`.

qiskit-nature is slow to import, so only a function that has a problem to handle imports it.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace, Integrals, orbital_info
from qiskit_excited.core.pickling import reduced

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from qiskit_nature.second_q.formats.molecule_info import MoleculeInfo
    from qiskit_nature.second_q.operators import ElectronicIntegrals, PolynomialTensor
    from qiskit_nature.second_q.problems import ElectronicStructureProblem


def problem_of(space: ActiveSpace) -> ElectronicStructureProblem:
    """The qiskit-nature problem of an active space, which carries its ``orbital_info``."""
    from qiskit_nature.second_q import properties
    from qiskit_nature.second_q.problems import ElectronicBasis

    # The dipole's sign is that of qiskit-nature's own driver.
    dipole = (space.dipoles, space.dipole_constants, True)
    problem, size = _problem(space.packed, space.constants, *dipole), space.num_orbitals
    problem.basis = ElectronicBasis.MO if space.is_molecular else None
    problem.num_spatial_orbitals, problem.num_particles = size, space.particles
    problem.orbital_energies = space.orbital_energies
    problem.reference_energy = space.reference_energy
    problem.properties.add(properties.AngularMomentum(size, space.spin_overlap))
    problem.properties.add(properties.Magnetization(size))
    problem.properties.add(properties.ParticleNumber(size))
    if space.orbital_info is not None:
        vars(problem)["orbital_info"] = space.orbital_info
    return adopted(problem)


def adopted(
    problem: ElectronicStructureProblem, molecule: Mole | None = None
) -> ElectronicStructureProblem:
    """The problem, made picklable, with this molecule or else that of its ``orbital_info``."""
    problem.__class__ = _problem_class()
    if molecule is not None or ((info := orbital_info(problem)) and info.molecule):
        from qiskit_excited.molecules.basis import core_orbitals, molecule_of

        molecule = molecule or molecule_of(vars(problem)["orbital_info"])
        real = np.flatnonzero(molecule.atom_charges())  # qiskit-nature would count a ghost
        fields = {
            "symbols": [molecule.atom_pure_symbol(atom) for atom in real],
            "coords": list(map(tuple, molecule.atom_coords()[real].tolist())),
            "multiplicity": molecule.spin + 1,
            "charge": molecule.charge,
            "masses": molecule.atom_mass_list()[real].tolist(),
            "num_valence_electrons": int(molecule.nelectron - 2 * core_orbitals(molecule)),
        }
        problem.molecule = molecule_from_document({"fields": fields})
    return problem


def space_of(problem: object) -> ActiveSpace:
    """The active space of any driver's problem, as that stands now.

    Raises:
        InputError: It is no problem in orthonormal orbitals, or its electrons do not fit them.
    """
    if isinstance(problem, ActiveSpace):
        return problem
    from qiskit_nature.second_q.problems import ElectronicBasis, ElectronicStructureProblem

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
    integrals, constants, dipoles, dipole_constants, _ = _operators(problem)
    if (count := len(integrals.one_body[0])) != size:
        raise InputError(f"num_spatial_orbitals is {size}, but the integrals have {count}")
    overlap = getattr(problem.properties.angular_momentum, "overlap", None)
    return ActiveSpace(
        integrals,
        (up, down),
        orbital_info(problem),
        constants,
        dipoles,
        dipole_constants,
        spin_overlap=None if overlap is None else np.asarray(overlap),
        orbital_energies=problem.orbital_energies,
        reference_energy=problem.reference_energy,
        is_molecular=problem.basis == ElectronicBasis.MO,
    )


def integrals_of(integrals: ElectronicIntegrals) -> Integrals:
    """Those of qiskit-nature's container, unpacked."""
    return ActiveSpace(_integrals(integrals, integrals.register_length or 0), (0, 0)).integrals


def problem_from_document(document: Mapping[str, Any]) -> ElectronicStructureProblem:
    """The inverse of pickling one of our problems."""
    integrals, *dipoles = (Integrals(**each) for each in document["integrals"])
    problem = _problem(integrals, document["constants"], tuple(dipoles), *document["dipole"])
    vars(problem).update(document["attributes"])
    for each in document["properties"]:
        problem.properties.add(each)
    return problem


def molecule_from_document(document: Mapping[str, Any]) -> MoleculeInfo:
    """The inverse of pickling the ``molecule`` of one of our problems."""
    from qiskit_nature.units import DistanceUnit

    fields = {"units": DistanceUnit.BOHR, **document["fields"]}
    molecule = _molecule_class()([], [])
    vars(molecule).update(fields)
    return molecule


@cache
def _problem_class() -> type[ElectronicStructureProblem]:
    from qiskit_nature.second_q import problems

    class ElectronicStructureProblem(problems.ElectronicStructureProblem):
        """One that is pickled as plain arrays, since qiskit-nature's tensors do not unpickle."""

        def __reduce__(self) -> tuple[Any, ...]:
            integrals, constants, dipoles, *dipole = _operators(self)
            attributes, own = dict(vars(self)), self.properties.electronic_dipole_moment
            del attributes["_hamiltonian"], attributes["properties"]
            document = {
                "format_version": 1,
                "integrals": [vars(each) for each in (integrals, *dipoles)],
                "constants": constants,
                "dipole": dipole,
                "attributes": attributes,
                "properties": [each for each in self.properties if each is not own],
            }
            return reduced("problem", document)

    return ElectronicStructureProblem


@cache
def _molecule_class() -> type[MoleculeInfo]:
    from qiskit_nature.second_q.formats import molecule_info
    from qiskit_nature.second_q.transformers import FreezeCoreTransformer

    class MoleculeInfo(molecule_info.MoleculeInfo):
        """One for which ``FreezeCoreTransformer`` freezes the core that a problem really has.

        That counts electrons and core orbitals from the symbols, charge and multiplicity alone. So
        it freezes valence orbitals where a core potential or an earlier reduction has removed the
        core, and turns a triplet into a quintet. It has no hook, and no true values make it count
        right. It alone is therefore given stand-ins; every other reader gets the true ones.
        """

        num_valence_electrons: int

        def __getattribute__(self, name: str) -> object:
            is_counted = name in ("symbols", "charge", "multiplicity")
            # A copy that `dataclasses.replace` has made lacks the number of valence electrons.
            if is_counted and "num_valence_electrons" in vars(self):
                frame, reader = sys._getframe(1), FreezeCoreTransformer._prepare_problem.__code__
                while frame.f_code.co_filename == reader.co_filename and frame.f_back:
                    if frame.f_code is reader:
                        freezes = frame.f_locals["self"]._freeze_core
                        return self._stand_ins(frame.f_locals["problem"], freezes)[name]
                    frame = frame.f_back
            return super().__getattribute__(name)

        def _stand_ins(
            self, problem: ElectronicStructureProblem, freezes: bool
        ) -> dict[str, object]:
            alpha, beta = problem.num_particles or (0, 0)
            core = max(0, alpha + beta - self.num_valence_electrons) // 2
            if freezes and core > min(alpha, beta):
                raise InputError(
                    f"FreezeCoreTransformer needs {core} doubly occupied orbitals, but there are "
                    f"{alpha} alpha and {beta} beta electrons"
                )
            # It takes one core orbital for each lithium, and N // 2 + multiplicity - 1 for alpha.
            charge, multiplicity = 3 * core - alpha - beta, alpha - (alpha + beta) // 2 + 1
            return {"symbols": ["Li"] * core, "charge": charge, "multiplicity": multiplicity}

        def __reduce__(self) -> tuple[Any, ...]:
            return reduced("molecule", {"format_version": 1, "fields": vars(self)})

    return MoleculeInfo


def _operators(
    problem: ElectronicStructureProblem,
) -> tuple[Integrals, dict[str, float], tuple[Integrals, ...], Mapping[str, Any], bool]:
    """The Hamiltonian and its constants, and the dipole's integrals, constants and sign."""
    hamiltonian, dipole = problem.hamiltonian, problem.properties.electronic_dipole_moment
    size = hamiltonian.register_length or problem.num_spatial_orbitals or 0
    energy = _integrals(hamiltonian.electronic_integrals, size), dict(hamiltonian.constants)
    if dipole is None:
        return *energy, (), {}, False
    axes = tuple(_integrals(a, size) for a in (dipole.x_dipole, dipole.y_dipole, dipole.z_dipole))
    return *energy, axes, dict(dipole.constants), dipole.reverse_dipole_sign


def _problem(
    integrals: Integrals,
    constants: Mapping[str, float],
    dipoles: tuple[Integrals, ...],
    dipole_constants: Mapping[str, Any],
    reverse_sign: bool,
) -> ElectronicStructureProblem:
    """The inverse of `_operators`."""
    from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
    from qiskit_nature.second_q.properties import ElectronicDipoleMoment

    problem = _problem_class()(ElectronicEnergy(_tensors(integrals), constants=dict(constants)))
    if dipoles:
        dipole = ElectronicDipoleMoment(*map(_tensors, dipoles), reverse_dipole_sign=reverse_sign)
        dipole.constants = dict(dipole_constants)
        problem.properties.add(dipole)
    return problem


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
    constant = sum(complex(tensor[""].item()) for tensor in tensors if "" in tensor)
    if is_shared:
        return replace(Integrals.restricted(*one_body, *two_body), constant=constant)
    return Integrals(tuple(one_body), tuple(two_body), constant)


def _array(tensors: PolynomialTensor, key: str, size: int) -> np.ndarray:
    """In chemists' order, from any of qiskit-nature's index orders. A packed one stays so."""
    from qiskit_nature.second_q.operators.symmetric_two_body import (
        SymmetricTwoBodyIntegrals,
        unfold,
    )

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
    from qiskit_nature.second_q.operators import ElectronicIntegrals, PolynomialTensor
    from qiskit_nature.second_q.operators import symmetric_two_body as packed

    packings = {1: packed.S8Integrals, 2: packed.S4Integrals, 4: packed.S1Integrals}
    up, down = integrals.one_body
    by_spin: list[dict[str, object]] = [{"+-": up}, {"+-": down}, {}]
    for terms, array in zip(by_spin, integrals.two_body, strict=False):
        terms["++--"] = packings[array.ndim](array, validate=False)
    if integrals.constant:
        by_spin[0][""] = integrals.constant
    if up is down and all(each is integrals.two_body[0] for each in integrals.two_body):
        del by_spin[1:]
    tensors = (PolynomialTensor(terms, validate=False) for terms in by_spin)
    return ElectronicIntegrals(*tensors, validate=False)
