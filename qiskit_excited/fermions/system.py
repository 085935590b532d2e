"""An electronic structure problem under one mapper: its operators, symmetry and search space."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import product
from math import comb
from typing import cast

import numpy as np
from qiskit_nature.second_q.mappers import JordanWignerMapper, QubitMapper, TaperedQubitMapper
from qiskit_nature.second_q.problems import ElectronicBasis, ElectronicStructureProblem

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.checks import check_dimension, check_state_count
from qiskit_excited.core.diagnostics import Code, collected, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.irreps import same_irrep
from qiskit_excited.core.orbitals import orbital_info
from qiskit_excited.fermions.configurations import ENERGY_DECIMALS, Configurations, Start
from qiskit_excited.fermions.integrals import Integrals, spin_squared
from qiskit_excited.fermions.nature import encoding_of, named_mapper, problem_diagnostics
from qiskit_excited.fermions.operators import HamiltonianMap
from qiskit_excited.fermions.size import check_size
from qiskit_excited.fermions.space import Block, SearchSpace
from qiskit_excited.fermions.symmetry import (
    IRREP_BITS,
    count_determinants,
    count_multiplets,
    generalised_excitations,
    keeps_labels,
    label_of,
    orbital_labels,
)

# For each label and number of open shells: ample for the few lowest states, at a bounded cost.
_CONFIGURATIONS_PER_CLASS = 40
# Up and down orbitals whose overlap matrix is this close to the identity count as the same.
_SAME_ORBITALS = 1e-6
_TAPERING_REMEDY = (
    "it keeps only the symmetry of the Hartree-Fock state, so leave out the mapper, or take "
    "jordan-wigner, parity or bravyi-kitaev"
)
_TAPERED = Code(
    "states-removed-by-tapering",
    "tapering keeps {kept} of the {total} states, those with the symmetry of the Hartree-Fock "
    "state; lower states of other symmetries are missing",
)


class ElectronicSystem:
    """A problem and a mapper, checked once. Each part is built when first needed.

    With ``by_spin`` false, a block holds every total spin, and its initial states are determinants.
    With ``is_sparse``, no state is to be held whole, so the number of determinants is no limit.
    """

    def __init__(
        self,
        problem: ElectronicStructureProblem,
        mapper: QubitMapper | str | None = None,
        *,
        by_spin: bool = True,
        is_sparse: bool = False,
    ) -> None:
        self._by_spin = by_spin
        self.particles, self.num_orbitals = checked_shape(problem)
        check_size(self.num_orbitals, self.particles, is_sparse=is_sparse)
        self.problem = problem
        self.mapper = (
            named_mapper(mapper, problem)
            if isinstance(mapper, str)
            else mapper or JordanWignerMapper()
        )
        self.encoding = encoding_of(self.mapper, 2 * self.num_orbitals)
        self.integrals = Integrals.of(problem.hamiltonian.electronic_integrals)
        info = orbital_info(problem)
        self.irrep_names = dict(info.irrep_names) if info else {}
        self.labels = orbital_labels(self.integrals, info.irreps if info else None)
        report(*problem_diagnostics(problem, self.integrals))

    @cached_property
    def hamiltonian(self) -> PauliSum:
        """The qubit Hamiltonian, without nuclear and core energies."""
        return self.integrals.operator(self.encoding)

    @cached_property
    def spin_squared(self) -> PauliSum:
        """``S^2`` on the mapper's qubits."""
        up, down = self.particles
        operator = spin_squared(self.encoding, self.spin_overlap, mostly_down=down > up)
        return self.encoding.narrow(operator)

    @cached_property
    def spin_overlap(self) -> np.ndarray:
        """The overlaps of the spin-up with the spin-down orbitals."""
        overlap = getattr(self.problem.properties.angular_momentum, "overlap", None)
        return np.eye(self.num_orbitals) if overlap is None else np.asarray(overlap)

    @cached_property
    def configurations(self) -> Configurations:
        """The low-lying orbital occupations."""
        return Configurations(
            self.integrals, self.labels, sum(self.particles), per_class=_CONFIGURATIONS_PER_CLASS
        )

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """Every symmetry block that the mapper keeps, in order of its lowest initial state."""
        up, down = self.particles
        determinants = count_determinants(self.labels, up, down)
        sizes: dict[tuple[int, int | None], int] = {
            (label, None): count for label, count in determinants.items()
        }
        if self._is_spin_adapted:
            sizes = {
                (label, multiplicity): count
                for multiplicity in range(abs(up - down) + 1, up + down + 2, 2)
                for label, count in count_multiplets(self.labels, up + down, multiplicity).items()
            }
        blocks = []
        for (label, multiplicity), count in sorted(sizes.items()):
            twice_s = multiplicity and multiplicity - 1
            starts = self.configurations.starts(self.encoding, label, twice_s, up - down)
            if self.encoding.num_removed:
                starts = [start for start in starts if start.state.bits]
            if starts:
                blocks.append(Block(count, determinants[label], starts, label, multiplicity))
        if not blocks:
            raise InputError(f"mapper keeps no state with {up} up and {down} down electrons")
        blocks.sort(key=lambda block: round(block.starts[0].energy, ENERGY_DECIMALS))
        return tuple(replace(block, other_spins=_other_spins(block, blocks)) for block in blocks)

    @cached_property
    def reference(self) -> Start:
        """The lowest initial state that is a single determinant."""
        starts = (cast(Start, start) for block in self.blocks for start in block.starts)
        return min(
            (s for s in starts if len(s.spins) == 1), key=lambda s: round(s.energy, ENERGY_DECIMALS)
        )

    @cached_property
    def pool(self) -> dict[Rotation, float]:
        """The generalised singles and doubles, each with its gap in orbital energy."""
        lowest = cast(Start, self.blocks[0].starts[0])
        energies = self.configurations.orbital_energies(lowest.occupations).tolist() * 2
        pool: dict[Rotation, float] = {}
        for emptied, filled in generalised_excitations(self.labels, self.particles):
            if (rotation := self.encoding.excitation(filled, emptied)) is not None:
                gap = sum(energies[m] for m in filled) - sum(energies[m] for m in emptied)
                pool.setdefault(rotation._replace(sign=1), abs(gap))
        if not self.hamiltonian.is_real:
            pool |= {_imaginary_counterpart(rotation): gap for rotation, gap in pool.items()}
        return pool

    def with_integrals_of(self, problem: ElectronicStructureProblem) -> ElectronicSystem | None:
        """The system of a problem that differs only in its real, restricted integrals.

        It keeps the labels, the pool and the starts, whose energies are then those of the old
        integrals. None if the new ones break a symmetry that the labels record.
        """
        integrals = Integrals.of(problem.hamiltonian.electronic_integrals)
        if not keeps_labels(integrals, self.labels):
            return None
        operator = self._hamiltonian_map(integrals)
        system = copy(self)
        system.problem, system.integrals, system.hamiltonian = problem, integrals, operator
        return system

    def forget_starts(self) -> None:
        """Have the starts, and all that rests on them, chosen again when next needed."""
        for name in ("configurations", "blocks", "reference"):
            vars(self).pop(name, None)

    def label(self, bits: int, *, flip: bool = False) -> int:
        """The symmetry label of a basis state, or by how much flipping these bits changes one."""
        modes = self.encoding.occupied(bits) ^ (self.encoding.occupied(0) if flip else 0)
        return label_of(set_bits(modes), self.labels)

    def irrep(self, label: int) -> str | None:
        """The name of a label's irrep, if known."""
        return self.irrep_names.get(label & (1 << IRREP_BITS) - 1)

    def space(
        self,
        k: int,
        multiplicity: int | None = None,
        irrep: str | None = None,
        *,
        quietly: bool = False,
    ) -> SearchSpace:
        """The space to search for ``k`` states, narrowed to one multiplicity or irrep."""
        check_size(self.num_orbitals, self.particles, self.labels, k)
        blocks = self.select(multiplicity, irrep)
        self.check_dimension(k, multiplicity, irrep)
        check_state_count(k, max(block.num_basis_states for block in blocks))
        if not quietly:
            self.warn_of_tapering()
        pool, gaps = self._gates_and_gaps
        width, constant = self.encoding.num_qubits, self.hamiltonian.constant.real
        return SearchSpace(width, blocks, pool, gaps, 1.0, self.spin_squared, constant)

    def check_dimension(self, k: int, multiplicity: int | None, irrep: str | None) -> None:
        """No more states than the mapper keeps of this multiplicity and irrep."""
        kept = sum(block.dimension for block in self.select(multiplicity, irrep))
        if k > kept and isinstance(self.mapper, TaperedQubitMapper):
            self._untapered.check_dimension(k, multiplicity, irrep)
            raise InputError(
                f"k asks for {k} states, but the tapered mapper keeps {kept}; {_TAPERING_REMEDY}"
            )
        check_dimension(k, kept)

    def warn_of_tapering(self) -> None:
        """Say so if the mapper has removed states."""
        kept = sum(block.dimension for block in self.blocks)
        if isinstance(self.mapper, TaperedQubitMapper) and kept < self.num_determinants:
            report(_TAPERED(kept=kept, total=self.num_determinants))

    def select(self, multiplicity: int | None, irrep: str | None) -> tuple[Block, ...]:
        """The blocks of one multiplicity or irrep."""
        try:
            return self._selected(multiplicity, irrep)
        except InputError:
            if isinstance(self.mapper, TaperedQubitMapper):
                self._untapered.select(multiplicity, irrep)  # tapering may not be the cause
                wanted = f"irrep {irrep}" if irrep else ""
                wanted += " and " * bool(irrep and multiplicity)
                wanted += f"multiplicity {multiplicity}" if multiplicity else ""
                raise InputError(
                    f"the tapered mapper has removed the states of {wanted}, or their labels; "
                    + _TAPERING_REMEDY
                ) from None
            raise

    @property
    def _untapered(self) -> ElectronicSystem:
        with collected():  # they were given for this system
            return ElectronicSystem(self.problem, by_spin=self._by_spin, is_sparse=True)

    def _selected(self, multiplicity: int | None, irrep: str | None) -> tuple[Block, ...]:
        blocks = self.blocks
        if multiplicity is not None:
            if not self._is_spin_adapted:
                raise InputError(
                    "multiplicity needs spin-adapted initial states (CSFs), and the same orbitals "
                    "for both spins"
                )
            blocks = tuple(block for block in blocks if block.multiplicity == multiplicity)
            if not blocks:
                possible = sorted({block.multiplicity or 0 for block in self.blocks})
                spin = abs(self.particles[0] - self.particles[1])
                message = f"no state has multiplicity {multiplicity}; there are {possible}"
                if multiplicity in range(spin - 1, 0, -2):
                    message += f", since the problem has spin={spin}; give spin={multiplicity - 1}"
                raise InputError(message)
        if irrep is not None:
            if not self.irrep_names:
                raise InputError("irrep cannot be chosen: the problem has no symmetry labels")
            names = {block: str(self.irrep(block.label)) for block in blocks}
            blocks = tuple(b for b in blocks if same_irrep(names[b], irrep))
            if not blocks:
                listed = ", ".join(sorted(set(names.values())))
                raise InputError(f"no such state has irrep {irrep!r}; there are {listed}")
        return blocks

    @property
    def num_determinants(self) -> int:
        """How many states have the problem's own electron counts."""
        up, down = self.particles
        return comb(self.num_orbitals, up) * comb(self.num_orbitals, down)

    @cached_property
    def _gates_and_gaps(self) -> tuple[tuple[Rotation, ...], np.ndarray]:
        """Made once, since the simulator knows a pool by its identity."""
        return tuple(self.pool), np.array(list(self.pool.values()))

    @cached_property
    def _hamiltonian_map(self) -> HamiltonianMap:
        return HamiltonianMap(self.encoding, self.labels)

    @cached_property
    def has_restricted_orbitals(self) -> bool:
        """Whether both spins have the same orbitals, and the same integrals."""
        identity = np.eye(self.num_orbitals)
        is_same = np.allclose(self.spin_overlap, identity, atol=_SAME_ORBITALS)
        return is_same and self.integrals.is_restricted

    @cached_property
    def _is_spin_adapted(self) -> bool:
        mapper_keeps_spin = not self.encoding.num_removed or all(
            flip >> self.encoding.num_qubits == 0
            for flip in spin_squared(self.encoding, self.spin_overlap).x.tolist()
        )
        return self._by_spin and self.has_restricted_orbitals and mapper_keeps_spin


def system_of(
    problem: ElectronicStructureProblem | ElectronicSystem,
    mapper: QubitMapper | None,
    *,
    is_sparse: bool = False,
) -> ElectronicSystem:
    """The system of a problem; a system, which `solve` has already made, is passed through."""
    if isinstance(problem, ElectronicSystem):
        return problem
    return ElectronicSystem(problem, mapper, is_sparse=is_sparse)


def checked_shape(problem: object) -> tuple[tuple[int, int], int]:
    """A problem's electron counts and number of orbitals."""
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
    return (up, down), size


def _other_spins(block: Block, blocks: list[Block]) -> tuple[tuple[int, float], ...]:
    others = (other for other in blocks if other.label == block.label and other is not block)
    return tuple((other.multiplicity or 0, other.starts[0].energy) for other in others)


def _imaginary_counterpart(rotation: Rotation) -> Rotation:
    """The gate that mixes the same pairs of basis states, with a relative phase of i."""
    return rotation._replace(z=rotation.z ^ (rotation.x & -rotation.x))


class AllFillings(ElectronicSystem):
    """A system whose blocks are those of every number of up and down electrons.

    No gate leaves its block, so states of different fillings never mix, even if they are
    degenerate. The problem should be half filled: that filling's pool has the gates of all others.
    Its ``particles`` say nothing of a state, whose electrons have to be counted.
    """

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The blocks of all fillings, in order of their lowest initial states."""
        blocks: list[Block] = []
        for up, down in product(range(self.num_orbitals + 1), repeat=2):
            filled = copy(self.problem)
            filled.num_particles = up, down
            blocks += ElectronicSystem(filled, self.mapper).blocks
        return tuple(sorted(blocks, key=lambda block: block.starts[0].energy))

    @property
    def num_determinants(self) -> int:
        """How many states there are."""
        return int(4**self.num_orbitals)
