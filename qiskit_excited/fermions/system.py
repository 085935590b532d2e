"""An active space under one mapper: its operators, symmetry blocks and search space."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import product
from math import comb
from typing import TYPE_CHECKING, cast

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.checks import check_dimension, check_state_count
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace, same_irrep
from qiskit_excited.fermions.configurations import Configurations, Start, rounded_energy
from qiskit_excited.fermions.encoding import MAPPER_CLASSES, Encoding, mapper_name
from qiskit_excited.fermions.nature import checked_space, encoding_of, named_mapper
from qiskit_excited.fermions.operators import hamiltonian_map, qubit_operator, spin_squared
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
from qiskit_excited.molecules.nature import problem_of

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper
    from qiskit_nature.second_q.problems import ElectronicStructureProblem

_TAPERED = Code(
    "states-removed-by-tapering",
    "tapering keeps {kept} of the {total} states, those with the symmetry of the Hartree-Fock "
    "state; lower states of other symmetries are missing",
)


class ElectronicSystem:
    """Electrons on qubits. Each part is built when first needed.

    Args:
        source: An active space, or qiskit-nature's problem, which is checked.
        mapper: A name or one of qiskit-nature's mappers; Jordan-Wigner by default.
        by_spin: If false, a block holds every total spin, and its starts are determinants.
    """

    def __init__(
        self,
        source: ActiveSpace | ElectronicStructureProblem,
        mapper: QubitMapper | str | None = None,
        *,
        by_spin: bool = True,
    ) -> None:
        if not isinstance(source, ActiveSpace):
            self.problem, source = source, checked_space(source)
        self.active_space, self._by_spin, self._has_map = source, by_spin, False
        self.particles, self.num_orbitals = source.particles, source.num_orbitals
        check_size(self.num_orbitals, self.particles, is_sparse=True)
        mapper = mapper or "jordan-wigner"
        self._mapper = mapper_name(mapper) if isinstance(mapper, str) else mapper
        if isinstance(self._mapper, str) and self._mapper != "tapered":
            self.encoding = Encoding.named(self._mapper, 2 * self.num_orbitals, self.particles)
        else:
            self.encoding = encoding_of(self.mapper, 2 * self.num_orbitals)
        self.integrals, info = source.integrals, source.orbital_info
        overlap = source.spin_overlap
        self.spin_overlap = np.eye(self.num_orbitals) if overlap is None else np.asarray(overlap)
        self.irrep_names = dict(info.irrep_names) if info else {}
        self.labels = orbital_labels(self.integrals, info.irreps if info else None)

    @cached_property
    def problem(self) -> ElectronicStructureProblem:
        """qiskit-nature's form of the active space, for adapters: the user's own, if given."""
        return problem_of(self.active_space)

    @cached_property
    def mapper(self) -> QubitMapper:
        """qiskit-nature's form of the encoding, for adapters."""
        given = self._mapper
        return named_mapper(given, self.problem) if isinstance(given, str) else given

    @property
    def mapper_class(self) -> str:
        """The name of that mapper's class."""
        given = self._mapper
        return MAPPER_CLASSES[given] if isinstance(given, str) else type(given).__name__

    @property
    def num_determinants(self) -> int:
        """How many states have the system's electron counts."""
        up, down = self.particles
        return comb(self.num_orbitals, up) * comb(self.num_orbitals, down)

    @cached_property
    def hamiltonian(self) -> PauliSum:
        """The qubit Hamiltonian, without nuclear and core energies."""
        if self._has_map:
            return hamiltonian_map(self.encoding, self.labels)(self.integrals)
        return qubit_operator(self.integrals, self.encoding)

    @cached_property
    def spin_squared(self) -> PauliSum:
        """``S^2`` on the mapper's qubits."""
        up, down = self.particles
        operator = spin_squared(self.encoding, self.spin_overlap, mostly_down=down > up)
        return self.encoding.narrow(operator)

    @cached_property
    def has_restricted_orbitals(self) -> bool:
        """Whether both spins have the same orbitals, and the same integrals."""
        is_same = np.allclose(self.spin_overlap, np.eye(self.num_orbitals), atol=1e-6)
        return is_same and self.integrals.is_restricted

    @cached_property
    def configurations(self) -> Configurations:
        """The low-lying orbital occupations."""
        return Configurations(self.integrals, self.labels, sum(self.particles))

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """Every symmetry block that the mapper keeps, in order of its lowest start."""
        up, down = self.particles
        determinants = count_determinants(self.labels, up, down)
        spins = range(abs(up - down) + 1, up + down + 2, 2) if self._is_spin_adapted else [None]
        sizes = {
            m: count_multiplets(self.labels, up + down, m) if m else determinants for m in spins
        }
        blocks = []
        for label, m in product(sorted(determinants), spins):
            if not sizes[m][label]:
                continue
            starts = self.configurations.starts(self.encoding, label, m and m - 1, up - down)
            if self.encoding.num_removed:
                starts = [start for start in starts if start.state.bits]
            if starts:
                blocks.append(Block(sizes[m][label], determinants[label], starts, label, m))
        if not blocks:
            raise InputError(f"mapper keeps no state with {up} up and {down} down electrons")
        blocks.sort(key=lambda block: rounded_energy(block.starts[0]))
        return tuple(replace(block, other_spins=_other_spins(block, blocks)) for block in blocks)

    @cached_property
    def reference(self) -> Start:
        """The lowest start that is a single determinant."""
        starts = (cast(Start, start) for block in self.blocks for start in block.starts)
        return min((start for start in starts if len(start.spins) == 1), key=rounded_energy)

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
            # These mix the same pairs of basis states, with a relative phase of i.
            pool |= {r._replace(z=r.z ^ (r.x & -r.x)): gap for r, gap in pool.items()}
        return pool

    def with_integrals(self, space: ActiveSpace) -> ElectronicSystem | None:
        """The system of a space that differs only in its real, restricted integrals.

        It keeps the labels, the pool and the starts, whose energies are then those of the old
        integrals. None if the new ones break a symmetry that the labels record.
        """
        system = copy(self)
        system.active_space, system.integrals, system._has_map = space, space.integrals, True
        system._forget("problem", "hamiltonian")
        return system if keeps_labels(system.integrals, self.labels) else None

    def with_determinant_starts(self) -> ElectronicSystem:
        """The same system with ``by_spin`` false."""
        return ElectronicSystem(self.active_space, self._mapper, by_spin=False)

    def forget_starts(self) -> None:
        """Have the starts, and all that rests on them, chosen again when next needed."""
        self._forget("configurations", "blocks", "reference")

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
        """The space to search for ``k`` states, if that fits in the memory."""
        check_size(self.num_orbitals, self.particles, self.labels, k)
        blocks = self.select(multiplicity, irrep, k)
        check_state_count(k, max(block.num_basis_states for block in blocks))
        if not quietly:
            self.warn_of_tapering()
        width, constant = self.encoding.num_qubits, self.hamiltonian.constant.real
        return SearchSpace(width, blocks, *self._gates_and_gaps, 1.0, self.spin_squared, constant)

    def select(self, multiplicity: int | None, irrep: str | None, k: int = 1) -> tuple[Block, ...]:
        """The blocks of one multiplicity or irrep, which must hold ``k`` states."""
        try:
            blocks = self._of_irrep(self._of_multiplicity(multiplicity), irrep)
            check_dimension(k, sum(block.dimension for block in blocks))
        except InputError as error:
            if self.mapper_class != MAPPER_CLASSES["tapered"]:
                raise
            # This raises if tapering is not the cause.
            ElectronicSystem(self.active_space, by_spin=self._by_spin).select(
                multiplicity, irrep, k
            )
            raise InputError(
                f"the tapered mapper has removed states that were asked for, or their labels "
                f"({error}); it keeps only the symmetry of the Hartree-Fock state, so leave out "
                "the mapper, or take jordan-wigner, parity or bravyi-kitaev"
            ) from None
        return blocks

    def warn_of_tapering(self) -> None:
        """Say so if the mapper has removed states."""
        kept = sum(block.dimension for block in self.blocks)
        if self.mapper_class == MAPPER_CLASSES["tapered"] and kept < self.num_determinants:
            report(_TAPERED(kept=kept, total=self.num_determinants))

    def _of_multiplicity(self, multiplicity: int | None) -> tuple[Block, ...]:
        if multiplicity is not None and not self._is_spin_adapted:
            raise InputError(
                "multiplicity needs spin-adapted initial states (CSFs), and the same orbitals for "
                "both spins"
            )
        if blocks := tuple(b for b in self.blocks if multiplicity in (None, b.multiplicity)):
            return blocks
        possible = sorted({block.multiplicity or 0 for block in self.blocks})
        spin = abs(self.particles[0] - self.particles[1])
        message = f"no state has multiplicity {multiplicity}; there are {possible}"
        if multiplicity and multiplicity in range(spin - 1, 0, -2):
            message += f", since the problem has spin={spin}; give spin={multiplicity - 1}"
        raise InputError(message)

    def _of_irrep(self, blocks: tuple[Block, ...], irrep: str | None) -> tuple[Block, ...]:
        if irrep is None:
            return blocks
        if not self.irrep_names:
            raise InputError("irrep cannot be chosen: the problem has no symmetry labels")
        names = {block: str(self.irrep(block.label)) for block in blocks}
        if blocks := tuple(block for block in blocks if same_irrep(names[block], irrep)):
            return blocks
        listed = ", ".join(sorted(set(names.values())))
        raise InputError(f"no such state has irrep {irrep!r}; there are {listed}")

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)

    @cached_property
    def _gates_and_gaps(self) -> tuple[tuple[Rotation, ...], np.ndarray]:
        """Made once, since the simulator knows a pool by its identity."""
        return tuple(self.pool), np.array(list(self.pool.values()))

    @cached_property
    def _is_spin_adapted(self) -> bool:
        mapper_keeps_spin = not self.encoding.num_removed or all(
            flip >> self.encoding.num_qubits == 0
            for flip in spin_squared(self.encoding, self.spin_overlap).x.tolist()
        )
        return self._by_spin and self.has_restricted_orbitals and mapper_keeps_spin


class AllFillings(ElectronicSystem):
    """A system whose blocks are those of every number of up and down electrons.

    No gate leaves its block, so states of different fillings never mix, even if they are
    degenerate. The space should be half filled: that filling's pool has the gates of all others.
    Its ``particles`` say nothing of a state, whose electrons have to be counted.
    """

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The blocks of all fillings, in order of their lowest starts."""
        blocks: list[Block] = []
        for up, down in product(range(self.num_orbitals + 1), repeat=2):
            filled = replace(self.active_space, particles=(up, down))
            blocks += ElectronicSystem(filled, self._mapper).blocks
        return tuple(sorted(blocks, key=lambda block: block.starts[0].energy))

    @property
    def num_determinants(self) -> int:
        """How many states there are."""
        return int(4**self.num_orbitals)


def system_of(
    problem: ElectronicSystem | ActiveSpace | ElectronicStructureProblem,
    mapper: QubitMapper | str | None,
) -> ElectronicSystem:
    """The system of a problem; a system, which `solve` has already made, is passed through."""
    return problem if isinstance(problem, ElectronicSystem) else ElectronicSystem(problem, mapper)


def _other_spins(block: Block, blocks: list[Block]) -> tuple[tuple[int, float], ...]:
    others = (other for other in blocks if other.label == block.label and other is not block)
    return tuple((other.multiplicity or 0, other.starts[0].energy) for other in others)
