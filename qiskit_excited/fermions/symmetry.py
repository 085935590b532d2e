"""Symmetry labels of orbitals, how many states each has, and the excitations that keep them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import combinations, product
from operator import xor
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.bits import null_space
from qiskit_excited.core.orbitals import Integrals

# The bits of a label that are set aside for the irrep; D2h needs three.
IRREP_BITS = 8
# A coupling this weak moves no energy by a microhartree.
_NEGLIGIBLE_COUPLING = 1e-7
# Each sign symmetry doubles the number of blocks to search, so at most 64 come from them.
_MAX_SYMMETRIES = 6


def orbital_labels(integrals: Integrals, irreps: Sequence[int] | None) -> tuple[int, ...]:
    """A label for each orbital, whose XOR over the electrons the Hamiltonian conserves.

    The low `IRREP_BITS` bits are the irrep, where it is known. Each higher bit is a change of
    orbital signs that leaves the integrals invariant, so that problems without a point group
    split into blocks too.
    """
    size = len(integrals.one_body[0])
    bits = np.uint64(1) << np.arange(size, dtype=np.uint64)
    couplings = {1 << orbital for orbital in range(min(size, 1))}  # rules out total parity
    for tensor in {id(t): t for t in integrals.one_body + integrals.two_body}.values():
        orbitals = np.argwhere(np.abs(tensor) > _NEGLIGIBLE_COUPLING)
        couplings.update(np.unique(np.bitwise_xor.reduce(bits[orbitals], axis=1)).tolist())
    changes = null_space(sorted(couplings), size)[:_MAX_SYMMETRIES]
    return tuple(
        (irreps[orbital] if irreps else 0)
        | sum((change >> orbital & 1) << (IRREP_BITS + i) for i, change in enumerate(changes))
        for orbital in range(size)
    )


def keeps_labels(integrals: Integrals, labels: Sequence[int]) -> bool:
    """Whether restricted integrals couple no determinants of different labels."""
    pairs = np.bitwise_xor.outer(labels, labels)
    one = integrals.one_body[0][pairs != 0]
    two = integrals.two_body[0][np.not_equal.outer(pairs, pairs)]
    return bool(np.abs(np.append(one, two)).max(initial=0) <= _NEGLIGIBLE_COUPLING)


def label_of(modes: Iterable[int], labels: Sequence[int]) -> int:
    """The label of a set of spin orbitals."""
    return reduce(xor, (labels[mode % len(labels)] for mode in modes), 0)


def odd_modes(labels: Sequence[int], bit: int) -> list[int]:
    """The spin orbitals that change sign under the symmetry of one bit of the labels."""
    return [mode for mode in range(2 * len(labels)) if labels[mode % len(labels)] >> bit & 1]


def count_determinants(labels: Sequence[int], up: int, down: int) -> Counter[int]:
    """The number of determinants with each label."""
    strings = Counter({(0, 0): 1})
    for orbital in labels:
        strings += Counter({(n + 1, label ^ orbital): c for (n, label), c in strings.items()})
    counts: Counter[int] = Counter()
    for (num_up, first), ways_up in strings.items():
        for (num_down, second), ways_down in strings.items() if num_up == up else ():
            if num_down == down:
                counts[first ^ second] += ways_up * ways_down
    return counts


def count_multiplets(labels: Sequence[int], electrons: int, multiplicity: int) -> Counter[int]:
    """The number of spin multiplets with each label."""
    up = (electrons + multiplicity - 1) // 2
    down = electrons - up
    return count_determinants(labels, up, down) - count_determinants(labels, up + 1, down - 1)


class Excitation(NamedTuple):
    """``T = a^+(filled[0]) a^+(filled[1]) ... a(emptied[0]) a(emptied[1]) ...``."""

    emptied: tuple[int, ...]
    filled: tuple[int, ...]


def generalised_excitations(
    labels: Sequence[int], particles: tuple[int, int]
) -> Iterator[Excitation]:
    """Every single and double that keeps the symmetry and each spin's electron count.

    This includes the doubles that exchange two spins, and those that move one electron only when
    another orbital is occupied. Those that need more electrons or holes than there are
    are left out.
    """
    size = len(labels)
    spins = range(size), range(size, 2 * size)
    for counts in ((1, 0), (0, 1), (1, 1), (2, 0), (0, 2)):
        if any(count > electrons for count, electrons in zip(counts, particles, strict=True)):
            continue
        by_label = defaultdict(list)
        for up, down in product(*map(combinations, spins, counts)):
            by_label[label_of(up + down, labels)].append(up + down)
        for group in by_label.values():
            for emptied, filled in combinations(group, 2):
                arriving = [mode // size for mode in filled if mode not in emptied]
                if all(arriving.count(spin) <= size - particles[spin] for spin in (0, 1)):
                    yield Excitation(emptied, filled)


def reference_excitations(occupied: Sequence[int], size: int, rank: int) -> list[Excitation]:
    """The excitations of one rank out of a determinant that keep each spin's electron count.

    They come in the order of qiskit-nature's ``UCC``.
    """
    singles = [
        (source, target)
        for source in sorted(occupied)
        for target in range(source // size * size, (source // size + 1) * size)
        if target not in occupied
    ]
    found: dict[frozenset[int], Excitation] = {}
    for moves in combinations(singles, rank):
        emptied, filled = zip(*moves, strict=True)
        if len(modes := frozenset(emptied + filled)) == 2 * rank:
            found.setdefault(modes, Excitation(emptied, filled))
    return list(found.values())


def spin_partners(
    excitations: Sequence[Excitation], occupied: Sequence[int], size: int
) -> list[Excitation]:
    """The further excitations that reach every spin coupling of the orbitals that these reach.

    A closed shell has none. From an open shell they also turn its spins, so they have a higher
    rank, and without them no combination has a pure spin.
    """
    reference = set(occupied)
    reached = dict.fromkeys(frozenset(reference ^ {*a, *b}) for a, b in [((), ()), *excitations])
    partners: dict[frozenset[int], None] = {}
    for modes in reached:
        unpaired = sorted(mode for mode in modes if (mode + size) % (2 * size) not in modes)
        paired, orbitals = modes.difference(unpaired), [mode % size for mode in unpaired]
        for down in combinations(orbitals, sum(mode >= size for mode in unpaired)):
            partners[paired | {orbital + size * (orbital in down) for orbital in orbitals}] = None
    return [
        Excitation(tuple(sorted(reference - modes)), tuple(sorted(modes - reference)))
        for modes in partners
        if modes not in reached
    ]
