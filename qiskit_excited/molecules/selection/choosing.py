"""Checks the options against a molecule before its SCF, and picks the orbitals after it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.core.irreps import same_irrep
from qiskit_excited.io.validation import quoted
from qiskit_excited.molecules.orbitals.active_space import (
    Partition,
    check_frozen,
    check_qubits,
    check_size,
    core_orbitals,
    partition,
    select,
)
from qiskit_excited.molecules.orbitals.canonical import TIE_DECIMALS, Orbitals
from qiskit_excited.molecules.orbitals.choice import Choice, choice_of
from qiskit_excited.molecules.orbitals.determinants import aufbau
from qiskit_excited.molecules.selection.avas import atomic_targets, choose_by_character
from qiskit_excited.molecules.selection.named import AtomicLabels, Indices, IrrepCounts
from qiskit_excited.molecules.selection.options import SpaceOptions, is_default
from qiskit_excited.molecules.selection.projection import heaviest, nearest_choice
from qiskit_excited.molecules.selection.screening import MAX_SERVED_STATES, choose_for_states
from qiskit_excited.molecules.selection.shell_selection import Room
from qiskit_excited.molecules.selection.wanted import Wanted

_FOLLOWED = " at the first frame"


@dataclass(frozen=True, eq=False)
class Chooser:
    """The options, applied to one molecule.

    Attributes:
        options: The user's.
        molecule: A PySCF molecule; that of an FCIDUMP has no atoms.
        irrep_names: The name of every irrep id.
    """

    options: SpaceOptions
    molecule: Any
    irrep_names: Mapping[int, str]

    @property
    def frozen(self) -> int:
        """How many orbitals ``freeze_core`` asks to freeze."""
        return core_orbitals(self.molecule) if self.options.freeze_core else 0

    @property
    def wanted(self) -> Wanted:
        """The states for which ``active_space="auto"`` chooses."""
        screening = self.options.screening
        assert screening is not None
        return Wanted(screening.states, screening.multiplicity, screening.irrep, self.irrep_names)

    @property
    def room(self) -> Room:
        """How many orbitals it may take for them."""
        screening, size = self.options.screening, self.options.size
        assert screening is not None
        if size is not None:
            return Room.exactly(*size, self.molecule.spin)
        return Room(screening.max_orbitals, may_grow=is_default(screening.max_orbitals))

    def sizes(self, orbitals: int, occupations: np.ndarray | None = None) -> Partition:
        """The frozen and active counts; all count as active while any may still be chosen.

        It makes every check that needs no SCF. Without ``occupations`` the first orbitals are
        the occupied ones.
        """
        options, particles = self.options, self.molecule.nelec
        if not options.is_chosen:
            return partition(orbitals, particles, options.size, self.frozen)
        check_frozen(particles, self.frozen)
        if options.screening is not None:
            self._check_wanted()
        if options.size is not None:
            sizes = partition(orbitals, particles, options.size, self.frozen)
            check_qubits(aufbau(sizes.active, sizes.particles))
        match options.named:
            case Indices(indices):
                filled = aufbau(orbitals, particles) if occupations is None else occupations
                self._check_indices(indices, filled)
            case IrrepCounts() as counts:
                self._check_count(sum(self._by_id(counts).values()))
            case AtomicLabels(labels):
                atomic_targets(self.molecule, labels)
        return Partition(0, orbitals, particles)

    def choose(self, method: Any, orbitals: Orbitals) -> Choice:
        """Pick among ``orbitals``, whose integrals the SCF object ``method`` supplies."""
        sizes = self.sizes(len(orbitals.energies), orbitals.occupations)
        if self.options.screening is not None:
            return choose_for_states(method, orbitals, self.wanted, self.room, self.frozen)
        match self.options.named:
            case Indices(indices):
                return choice_of(orbitals, indices, f"by index: {', '.join(map(str, indices))}")
            case IrrepCounts() as counts:
                return self._by_irrep(orbitals, self._by_id(counts))
            case AtomicLabels(labels):
                size = self.options.size
                return choose_by_character(self.molecule, orbitals, labels, self.frozen, size)
        return Choice(orbitals, *select(orbitals, sizes), None)

    def follow(self, previous: Choice, orbitals: Orbitals, overlaps: np.ndarray) -> Choice:
        """The active space among ``orbitals`` that continues the one of a nearby geometry.

        ``overlaps`` has a row for each of the previous active orbitals, carried here.
        """
        named = self.options.named
        if isinstance(named, AtomicLabels):
            # The atoms' own orbitals adapt to a bond's length, which carried ones would not.
            overlaps = atomic_targets(self.molecule, named.values).T @ orbitals.coefficients
        if isinstance(named, AtomicLabels) or self.options.screening is not None:
            return nearest_choice(
                orbitals, overlaps, self.frozen, previous.counts, previous.description
            )
        active = heaviest(orbitals, (overlaps**2).sum(axis=0), previous.counts)
        described = previous.description
        if isinstance(named, Indices) and described and not described.endswith(_FOLLOWED):
            described += _FOLLOWED  # the indices may be others here
        return choice_of(orbitals, active, described)

    def _check_wanted(self) -> None:
        k, multiplicity, irrep, names = self.wanted
        if k > MAX_SERVED_STATES:
            raise ProblemTooLargeError(
                f"an automatic active space serves at most {MAX_SERVED_STATES} states, not {k}; "
                "ask for fewer, or name a basis and an active space"
            )
        if irrep is not None and not any(same_irrep(name, irrep) for name in names.values()):
            raise InputError(
                f"unknown irrep {quoted(irrep)}: the irreps here are {', '.join(names.values())}"
            )
        own = self.molecule.spin + 1
        if multiplicity is None:
            return
        electrons = self.molecule.nelectron
        if multiplicity not in range(electrons + 1, 0, -2):
            raise InputError(
                f"no state has multiplicity {multiplicity}: with {electrons} electrons it is "
                f"{'even' if electrons % 2 else 'odd'}, and at most {electrons + 1}"
            )
        if multiplicity not in (own, own + 2):
            raise InputError(
                f"with spin={own - 1}, an automatic active space finds the multiplicities {own} "
                f"and {own + 2}, not {multiplicity}; give spin={multiplicity - 1}"
            )

    def _check_count(self, count: int) -> None:
        if (size := self.options.size) is not None and size[1] != count:
            raise InputError(
                f"active_orbitals names {count} orbitals, but active_space has {size[1]}"
            )
        check_size(count)

    def _check_indices(self, indices: tuple[int, ...], occupations: np.ndarray) -> None:
        if (last := max(indices)) >= len(occupations):
            raise InputError(
                f"orbital {last} is out of range: the {len(occupations)} orbitals have the "
                f"indices 0 to {len(occupations) - 1}"
            )
        self._check_count(len(indices))
        if min(indices) < self.frozen:
            raise InputError(
                f"orbital {min(indices)} is in the core that freeze_core freezes; indices count "
                "all the orbitals, frozen ones too"
            )
        if missing := sorted(set(np.flatnonzero(occupations == 1).tolist()) - set(indices)):
            raise InputError(
                "the active orbitals must hold every unpaired electron: add "
                + ", ".join(map(str, missing))
            )
        electrons = int(occupations[list(indices)].sum())
        if not electrons:
            raise InputError(
                "the active orbitals hold no electrons: counted from 0, the highest occupied "
                f"orbital is {np.count_nonzero(occupations) - 1}"
            )
        if (size := self.options.size) is not None and size[0] != electrons:
            raise InputError(
                f"the active orbitals hold {electrons} electrons, but active_space has {size[0]}; "
                "indices count from 0"
            )
        check_qubits(occupations[list(indices)])

    def _by_id(self, counts: IrrepCounts) -> dict[int, int]:
        names = self.irrep_names
        if not names:
            raise InputError("the orbitals have no known irreps; give active_orbitals as indices")
        found: dict[int, int] = {}
        for key, count in counts.values:
            ids = [n for n, name in names.items() if same_irrep(name, key)]
            # A number is PySCF's id, unless the irreps are named by numbers, as in an FCIDUMP.
            if not names[0].isdigit():
                ids += [n for n in names if str(n) == key]
            if not ids:
                raise InputError(
                    f"unknown irrep {quoted(key)} in active_orbitals: the irreps here are "
                    + ", ".join(names.values())
                )
            if ids[0] in found:
                raise InputError(f"active_orbitals gives two counts for the irrep {names[ids[0]]}")
            found[ids[0]] = count
        return dict(sorted(found.items()))

    def _by_irrep(self, orbitals: Orbitals, counts: dict[int, int]) -> Choice:
        """In each irrep its open shells, its highest filled and its lowest empty orbitals."""
        names, active = self.irrep_names, []
        usable = np.arange(len(orbitals.energies)) >= self.frozen
        pairs: dict[int, tuple[np.ndarray, np.ndarray, int]] = {}
        for irrep in names:
            empty, single, filled = (
                np.flatnonzero(usable & (orbitals.irreps == irrep) & (orbitals.occupations == n))
                for n in range(3)
            )
            count = counts.get(irrep, 0)
            if count < len(single):
                raise InputError(
                    "the active orbitals must hold every unpaired electron, and "
                    f"{len(single)} of those are in the irrep {names[irrep]}"
                )
            if count > (available := len(empty) + len(single) + len(filled)):
                raise InputError(
                    f"active_orbitals asks for {count} orbitals of the irrep {names[irrep]}, "
                    f"but there are {available}{' outside the frozen core' * bool(self.frozen)}"
                )
            active += single.tolist()
            pairs[irrep] = filled[::-1], empty, count - len(single)
        for irrep, taken in self._filled_counts(orbitals, pairs, len(active)).items():
            filled, empty, count = pairs[irrep]
            active += [*filled[:taken], *empty[: count - taken]]
        if not orbitals.occupations[active].any():
            raise InputError("the active orbitals hold no electrons: their irreps are all empty")
        check_qubits(orbitals.occupations[active])
        listed = ", ".join(f"{count} {names[irrep]}" for irrep, count in counts.items() if count)
        return choice_of(orbitals, active, f"by irrep: {listed}")

    def _filled_counts(
        self,
        orbitals: Orbitals,
        pairs: dict[int, tuple[np.ndarray, np.ndarray, int]],
        unpaired: int,
    ) -> dict[int, int]:
        """How many of each irrep's active orbitals are doubly occupied.

        Args:
            orbitals: All orbitals.
            pairs: For each irrep its filled orbitals downwards, its empty ones upwards, and how
                many to take of the two together.
            unpaired: The number of open shells.
        """
        least = {irrep: max(0, count - len(empty)) for irrep, (_, empty, count) in pairs.items()}
        if self.options.size is None:
            inner = core_orbitals(self.molecule)
            return {
                irrep: max(least[irrep], _half(orbitals, filled[filled >= inner], empty, count))
                for irrep, (filled, empty, count) in pairs.items()
            }
        electrons = self.options.size[0]
        spare = [n for irrep, (filled, _, top) in pairs.items() for n in filled[least[irrep] : top]]
        wanted = (electrons - unpaired) // 2 - sum(least.values())
        if not 0 <= wanted <= len(spare):
            fewest = unpaired + 2 * sum(least.values())
            most = fewest + 2 * len(spare)
            span = f"{fewest} to {most}" if most > fewest else str(most)
            raise InputError(
                f"orbitals of these irreps hold {span} electrons, but active_space has {electrons}"
            )
        highest = orbitals.irreps[sorted(spare, reverse=True)[:wanted]]
        return {irrep: least[irrep] + int((highest == irrep).sum()) for irrep in pairs}


def _half(orbitals: Orbitals, filled: np.ndarray, empty: np.ndarray, count: int) -> int:
    """Half the count, as far as there are filled orbitals. An odd one is that nearer the gap."""
    half = count // 2
    if count % 2 and half < min(len(filled), len(empty)):
        energies, occupations = orbitals.energies, orbitals.occupations
        depth = energies[occupations == 2].max() - energies[filled[half]]
        height = energies[empty[half]] - energies[occupations == 0].min()
        half += bool(round(depth - height, TIE_DECIMALS) <= 0)
    return min(half, len(filled))
