"""Checks the options against a molecule before its SCF, and picks the orbitals after it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_excited.circuits.paulis import MAX_QUBITS
from qiskit_excited.core.errors import OTHER_WAYS_TO_CHOOSE, InputError, ProblemTooLargeError
from qiskit_excited.core.orbitals import MoleculeSpec, same_irrep
from qiskit_excited.io.lines import quoted
from qiskit_excited.molecules.avas import (
    atomic_targets,
    choose_by_character,
    heaviest,
    nearest_choice,
)
from qiskit_excited.molecules.basis import core_orbitals, molecule_of
from qiskit_excited.molecules.canonical import TIE_DECIMALS, Choice, Orbitals, aufbau
from qiskit_excited.molecules.options import MAX_ACTIVE_ORBITALS, MoleculeOptions
from qiskit_excited.molecules.screening import MAX_MAIN_ORBITALS, Room, choose_for_states
from qiskit_excited.molecules.tda import Wanted

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.scf.hf import SCF

# Takes a number of active orbitals and their electrons, and raises an error if they are too many.
SizeCheck = Callable[[int, tuple[int, int]], object]


class Partition(NamedTuple):
    """How many orbitals are frozen and how many active, with the active electrons."""

    core: int
    active: int
    particles: tuple[int, int]


def check_size(occupations: np.ndarray, *, is_final: bool = True) -> None:
    """Raise an error if orbitals with these occupations are too many.

    A space that is not final is only transformed, and a transformer may still reduce it. Whether
    the memory suffices depends on the method, which makes its own estimate.
    """
    most = MAX_QUBITS // 2 if is_final else MAX_ACTIVE_ORBITALS
    if (count := len(occupations)) > most:
        raise ProblemTooLargeError(
            f"too large: {occupations.sum()} electrons in {count} orbitals ({2 * count} qubits) "
            f"exceed the limit of {most} active orbitals ({2 * most} qubits); choose fewer with "
            f"active_space=(electrons, orbitals) or --active-space E,O; {OTHER_WAYS_TO_CHOOSE}"
        )


def check_size_early(spec: MoleculeSpec, options: MoleculeOptions, check: SizeCheck) -> None:
    """Pass the size of the active space to ``check``, if it is known without an SCF."""
    if options.size or options.is_by_energy:
        molecule = molecule_of(spec)
        _, active, particles = Chooser(options, molecule, {}).around_the_gap(molecule.nao)
        check(active, particles)


@dataclass(frozen=True, eq=False)
class Chooser:
    """The options, applied to one molecule. That of an FCIDUMP has no atoms."""

    options: MoleculeOptions
    molecule: Mole
    irrep_names: Mapping[int, str]

    @property
    def frozen(self) -> int:
        """How many orbitals ``freeze_core`` asks to freeze."""
        return core_orbitals(self.molecule) if self.options.freeze_core else 0

    @property
    def wanted(self) -> Wanted:
        """The states for which a screening chooses."""
        options = self.options
        return Wanted(options.num_states, options.multiplicity, options.irrep, self.irrep_names)

    @property
    def room(self) -> Room:
        """How many orbitals it may take for them."""
        if self.options.size is None:
            return Room(self.options.orbital_limit, may_grow=self.options.max_orbitals is None)
        (electrons, orbitals), spin = self.options.size, self.molecule.spin
        filled = (electrons - spin) // 2
        return Room(orbitals, counts=(orbitals - spin - filled, spin, filled))

    def sizes(self, orbitals: int, occupations: np.ndarray | None = None) -> Partition:
        """The frozen and active counts; all count as active while any may still be chosen.

        It makes every check that needs no SCF. Without ``occupations`` the first orbitals are
        the occupied ones.
        """
        options, particles = self.options, self.molecule.nelec
        sizes = self.around_the_gap(orbitals)
        if options.is_by_energy or options.size:
            check_size(aufbau(sizes.active, sizes.particles), is_final=not options.is_by_energy)
        if options.is_screened:
            self._check_wanted()
        elif options.indices:
            self._check_indices(aufbau(orbitals, particles) if occupations is None else occupations)
        elif options.labels:
            atomic_targets(self.molecule, options.labels)
        elif options.named:
            self._check_count(sum(self._counts_by_id().values()))
        return sizes if options.is_by_energy else Partition(0, orbitals, particles)

    def around_the_gap(self, orbitals: int) -> Partition:
        """The space of the given size, or else all of so many orbitals outside a frozen core."""
        (alpha, beta), frozen = self.molecule.nelec, self.frozen
        if frozen > beta or frozen == alpha:
            raise InputError(
                f"freeze_core needs {frozen} doubly occupied orbitals and an electron outside "
                f"them, but there are {alpha} alpha and {beta} beta electrons"
            )
        electrons, active = self.options.size or (alpha + beta - 2 * frozen, orbitals - frozen)
        core, odd = divmod(alpha + beta - electrons, 2)
        outside = " outside the frozen core" if frozen else ""
        for is_impossible, cause in (
            (core < frozen, f"there are only {alpha + beta - 2 * frozen} electrons{outside}"),
            (odd, f"it leaves an odd number of the {alpha + beta} electrons outside"),
            (core > beta, f"it must hold all {alpha - beta} unpaired electrons"),
            (alpha - core > active, f"its electrons need at least {alpha - core} orbitals"),
            (core + active > orbitals, f"only {orbitals - core} orbitals lie above the core"),
        ):
            if is_impossible:
                raise InputError(f"impossible active space ({electrons}e,{active}o): {cause}")
        return Partition(core, active, (alpha - core, beta - core))

    def choose(self, method: SCF, orbitals: Orbitals) -> Choice:
        """Pick among ``orbitals``, whose integrals the SCF object ``method`` supplies."""
        options, sizes = self.options, self.sizes(len(orbitals), orbitals.occupations)
        if options.is_screened:
            return choose_for_states(method, orbitals, self.wanted, self.room, self.frozen)
        if not options.named:
            return Choice.of(orbitals, range(sizes.core, sizes.core + sizes.active), None)
        if indices := options.indices:
            choice = Choice.of(orbitals, indices, f"by index: {', '.join(map(str, indices))}")
        elif labels := options.labels:
            counts = self.room.counts
            choice = choose_by_character(self.molecule, orbitals, labels, self.frozen, counts)
        else:
            choice = self._by_irrep(orbitals, self._counts_by_id())
        check_size(choice.orbitals.occupations[choice.active])
        return choice

    def follow(self, previous: Choice, orbitals: Orbitals, overlaps: np.ndarray) -> Choice:
        """The active space among ``orbitals`` that continues the one of a nearby geometry.

        ``overlaps`` has a row for each of the previous active orbitals, carried here.
        """
        options, how = self.options, previous.description
        if options.labels:
            # The atoms' own orbitals adapt to a bond's length, which carried ones would not.
            overlaps = atomic_targets(self.molecule, options.labels) @ orbitals.coefficients
        if options.labels or options.is_screened:
            return nearest_choice(orbitals, overlaps, self.frozen, previous.counts, how)
        if options.indices:  # they may be others here
            how = f"by index: {', '.join(map(str, options.indices))} at the first frame"
        active = heaviest(orbitals, (overlaps**2).sum(axis=0), previous.counts)
        return Choice.of(orbitals, active, how)

    def _check_wanted(self) -> None:
        k, multiplicity, irrep, names = self.wanted
        # The ground state, and the singlet and the triplet of each single excitation.
        if k > (most := 1 + 2 * (MAX_MAIN_ORBITALS // 2) ** 2):
            raise ProblemTooLargeError(
                f"an automatic active space serves at most {most} states, not {k}; "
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
        if count > MAX_QUBITS // 2:
            raise ProblemTooLargeError(
                f"too large: active_orbitals names {count} orbitals ({2 * count} qubits), and the "
                f"limit is {MAX_QUBITS} qubits; {OTHER_WAYS_TO_CHOOSE}"
            )

    def _check_indices(self, occupations: np.ndarray) -> None:
        indices = self.options.indices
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

    def _counts_by_id(self) -> dict[int, int]:
        names, counts = self.irrep_names, self.options.named
        assert isinstance(counts, dict)
        if not names:
            raise InputError("the orbitals have no known irreps; give active_orbitals as indices")
        found: dict[int, int] = {}
        for key, count in counts.items():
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
        usable = np.arange(len(orbitals)) >= self.frozen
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
        listed = ", ".join(f"{count} {names[irrep]}" for irrep, count in counts.items() if count)
        return Choice.of(orbitals, active, f"by irrep: {listed}")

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
