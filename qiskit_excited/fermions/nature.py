"""Reads qiskit-nature's mappers, and checks problems that its transformers may have spoilt.

qiskit-nature is imported only when one of its mappers is given or asked for.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op, check_width
from qiskit_excited.core.diagnostics import Code, Diagnostic, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace, Integrals
from qiskit_excited.fermions.encoding import MAPPER_CLASSES, Encoding, fixed_parities, mapper_name
from qiskit_excited.fermions.operators import unmatched_weight
from qiskit_excited.molecules.nature import space_of

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper, TaperedQubitMapper
    from qiskit_nature.second_q.problems import ElectronicStructureProblem

# Each mode's two Majorana strings, and the bit of each qubit that the mapper removes.
_Table = tuple[list[tuple[PauliSum, PauliSum]], dict[int, int]]
_TRANSFORMERS = ("ActiveSpaceTransformer", "FreezeCoreTransformer")
_REMEDY = "build the problem with load_problem or MoleculeDriver, and active_space or freeze_core"
_NO_OVERLAP = Code(
    "no-spin-overlap",
    "the orbitals are unrestricted, and the problem lacks their overlap, so S^2 and the "
    "multiplicities cannot be trusted; set properties.angular_momentum.overlap",
)
_UNMATCHED = Code(
    "unmatched-spin-orbitals",
    "the active up and down orbitals span different spaces, as unrestricted ones do, so S^2 is an "
    f"estimate and degenerate states may split; {_REMEDY}",
)
_WRONG_SPIN = Code(
    "frozen-core-changed-spin",
    "FreezeCoreTransformer has left {up} up and {down} down electrons in a molecule of "
    "multiplicity {multiplicity}, so its lowest states are missing; " + _REMEDY,
)
_SHIFTED = Code(
    "reference-energy-shifted",
    "the transformers have moved the reference determinant's energy by {shift:.2f} hartree, as "
    "when a core is frozen twice; " + _REMEDY,
)
_BROKEN_SYMMETRY = Code(
    "active-space-breaks-symmetry",
    "the active orbitals are less symmetric than the nuclei, so degenerate states will split; "
    + _REMEDY,
)


def named_mapper(name: str, problem: ElectronicStructureProblem) -> QubitMapper:
    """qiskit-nature's mapper of that name.

    ``"parity"`` comes with its two-qubit reduction, and ``"tapered"`` tapers Jordan-Wigner.
    """
    from qiskit_nature.second_q import mappers

    if (name := mapper_name(name)) == "tapered":
        return problem.get_tapered_mapper(mappers.JordanWignerMapper())
    kind = getattr(mappers, MAPPER_CLASSES[name])
    return kind(problem.num_particles) if name == "parity" else kind()


def encoding_of(mapper: QubitMapper, num_modes: int) -> Encoding:
    """Read Jordan-Wigner, parity, Bravyi-Kitaev, or an interleaved or tapered form of one."""
    check_width(num_modes)
    majoranas, removed = _read(mapper, num_modes)
    modes = []
    for first, second in majoranas:
        empty = first @ second * -1j
        if len(empty) != 1 or empty.x[0] or not np.isclose(empty.coeffs[0], 1):
            raise _unsupported(mapper)
        phase = complex(np.round(first.coeffs[0]))
        modes.append((int(first.x[0]), int(first.z[0]), phase, int(empty.z[0])))
    return Encoding(num_modes, *zip(*modes, strict=True)).without(removed)  # type: ignore[arg-type]


def _read(mapper: QubitMapper, num_modes: int) -> _Table:
    from qiskit_nature.second_q import mappers
    from qiskit_nature.second_q.mappers.mode_based_mapper import ModeBasedMapper

    if isinstance(mapper, mappers.TaperedQubitMapper):
        return _tapered(_read(mapper.mapper, num_modes), mapper)
    if isinstance(mapper, mappers.InterleavedQubitMapper):
        majoranas, removed = _read(mapper.mapper, num_modes)
        return majoranas[0::2] + majoranas[1::2], removed
    if not isinstance(mapper, ModeBasedMapper):
        raise _unsupported(mapper)
    try:
        table = [(_string(a), _string(b)) for a, b in mapper.pauli_table(num_modes)]
    except (TypeError, ValueError) as error:
        raise _unsupported(mapper) from error
    particles = mapper.num_particles if isinstance(mapper, mappers.ParityMapper) else None
    return table, fixed_parities(num_modes, particles)


def _tapered(table: _Table, mapper: TaperedQubitMapper) -> _Table:
    (majoranas, removed), symmetries = table, mapper.z2symmetries
    if symmetries.is_empty():
        return table
    if symmetries.tapering_values is None:
        raise InputError("the tapered mapper has no tapering values; use get_tapered_mapper")
    width = len(majoranas)
    kept = [qubit for qubit in range(width) if qubit not in removed]
    if symmetries.symmetries[0].num_qubits != len(kept):
        raise InputError("the tapered mapper was made for a problem of another size")
    # Each symmetry becomes X on its qubit, as in the mapper, and then Z, so that it is a bit.
    generators = list(zip(symmetries.symmetries, symmetries.sq_paulis, strict=True))
    strings = [[_string(pauli.apply_layout(kept, width)) for pauli in pair] for pair in generators]
    qubits = [kept[index] for index in symmetries.sq_list]
    reflections = [a + b for a, b in strings] + [
        single + PauliSum.of(width, [0], [1 << qubit], [1])
        for (_, single), qubit in zip(strings, qubits, strict=True)
    ]
    for each in reflections:
        majoranas = [(each @ a @ each * 0.5, each @ b @ each * 0.5) for a, b in majoranas]
    bits = (int(value < 0) for value in symmetries.tapering_values)
    return majoranas, removed | dict(zip(qubits, bits, strict=True))


def _string(pauli: object) -> PauliSum:
    return PauliSum.from_qiskit(as_sparse_pauli_op(pauli, "mapper"))


def _unsupported(mapper: QubitMapper) -> InputError:
    return InputError(
        f"mapper must send each determinant to one basis state, as Jordan-Wigner, parity and "
        f"Bravyi-Kitaev do; this {type(mapper).__name__} does not"
    )


def checked_space(problem: object) -> ActiveSpace:
    """The active space of a user's problem, with a warning of each sign that it is spoilt."""
    if (space := space_of(problem)) is not problem:
        report(*_diagnostics(cast("ElectronicStructureProblem", problem), space))
    return space


def _diagnostics(
    problem: ElectronicStructureProblem, space: ActiveSpace, max_unmatched: float = 1e-3
) -> Iterator[Diagnostic]:
    """What makes the exact states of a problem from elsewhere differ from the molecule's.

    Freezing only the atoms' cores leaves less than ``max_unmatched`` of an orbital with no partner.
    """
    overlap = space.spin_overlap
    # A field can act on the two spins differently, but the repulsion cannot.
    if overlap is None and not Integrals((), space.packed.two_body).is_restricted:
        yield _NO_OVERLAP()
    if is_unmatched := overlap is not None and unmatched_weight(overlap) > max_unmatched:
        yield _UNMATCHED()
    molecule, constants = problem.molecule, space.constants
    if space.orbital_info or molecule is None or constants.keys().isdisjoint(_TRANSFORMERS):
        return
    up, down = space.particles
    if "FreezeCoreTransformer" in constants and up - down >= molecule.multiplicity > 2:
        yield _WRONG_SPIN(up=up, down=down, multiplicity=molecule.multiplicity)
    elif shift := _shift_of_reference(problem, space.integrals):
        yield _SHIFTED(shift=shift)
    elif not is_unmatched and _breaks_symmetry(space, np.array(molecule.coords, dtype=float)):
        yield _BROKEN_SYMMETRY()


def _shift_of_reference(problem: ElectronicStructureProblem, integrals: Integrals) -> float:
    """The occupied orbitals' energy less the SCF's; 0 if that is unknown or within DFT's range."""
    if problem.reference_energy is None or not integrals.two_body:
        return 0.0
    up, down = occupied = np.array([problem.orbital_occupations, problem.orbital_occupations_b])
    energy = sum(problem.hamiltonian.constants.values())
    energy += down @ np.einsum("ppqq->pq", integrals.two_body[2]) @ up
    for spin, one_body, same in zip(occupied, integrals.one_body, integrals.two_body, strict=False):
        repulsion = np.einsum("ppqq->pq", same) - np.einsum("pqqp->pq", same)
        energy += spin @ np.diag(one_body) + spin @ repulsion @ spin / 2
    shift = float(np.real(energy)) - problem.reference_energy
    # A DFT energy is this close to that of its determinant. A lost core is most of the energy.
    return shift if abs(shift) > 0.02 * abs(problem.reference_energy) + 0.1 else 0.0


def _breaks_symmetry(space: ActiveSpace, positions: np.ndarray) -> bool:
    """Whether the orbitals' transition dipoles differ between directions that the nuclei equate."""
    if not space.dipoles:
        return False
    matrices = np.array([axis.one_body[0].real for axis in space.dipoles])
    traces = np.einsum("xpp->x", matrices)
    spread = np.einsum("xpq,ypq->xy", matrices, matrices)
    spread -= np.outer(traces, traces) / matrices.shape[1]  # so that the origin does not matter
    centred = positions - positions.mean(axis=0)
    moments, directions = np.linalg.eigh(centred.T @ centred)
    equal = directions[:, np.abs(moments - moments[1]) <= 1e-4 * moments[2]]
    least, most = np.linalg.eigvalsh(equal.T @ spread @ equal)[[0, -1]]
    # A converged, symmetric SCF leaves far less anisotropy than the lower bound. The upper means
    # that half a shell was left out, which is the user's choice and no fault of the orbitals.
    return bool(most > 1e-8 and 1e-3 < 1 - least / most < 0.4)
