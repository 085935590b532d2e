"""Lists of excitations, as spin orbitals to empty and to fill."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

from qiskit_excited.fermions.symmetry import label_of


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
