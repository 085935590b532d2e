"""How much memory a search needs, and the refusal when it is too much."""

from collections.abc import Sequence
from math import comb

from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.core.paulis import MAX_QUBITS
from qiskit_excited.core.resources import memory_limit

_LIBRARIES = 350e6
_WORKING_VECTORS = 40
_BYTES_PER_INTEGRAL = 2500
_LIVE_CIRCUITS = 4
_LONGEST_CIRCUIT = 3000


def estimate_memory(
    num_orbitals: int, particles: tuple[int, int], num_labels: int = 1, k: int = 1
) -> float:
    """The peak bytes of a search for ``k`` states, with ``num_labels`` symmetry labels.

    In large problems the pool's pair tables dominate: one row for each two determinants of a label
    that a single or double excitation joins, for each gate that joins them.
    """
    up, down = particles
    determinants = comb(num_orbitals, up) * comb(num_orbitals, down)
    holes = [num_orbitals - count for count in particles]
    singles = [count * free for count, free in zip(particles, holes, strict=True)]
    doubles = singles[0] * singles[1] + sum(map(_pairs, particles, holes))
    rows = determinants * (doubles + sum(singles) * (up + down)) / 2 / num_labels
    vectors = determinants * (_WORKING_VECTORS + k / num_labels)
    hessians = _LIVE_CIRCUITS * min(determinants / num_labels, _LONGEST_CIRCUIT) ** 2
    return (
        _LIBRARIES
        + 8 * (2 * rows + vectors + hessians)
        + _BYTES_PER_INTEGRAL * num_orbitals**4 / num_labels
    )


def check_size(
    num_orbitals: int, particles: tuple[int, int], labels: Sequence[int] | None = None, k: int = 1
) -> None:
    """Refuse a problem that cannot fit. Without labels, assume the most symmetry there can be."""
    span = {0}
    for label in labels or ():
        span |= {other ^ label ^ labels[0] for other in span}  # type: ignore[index]
    needed = estimate_memory(num_orbitals, particles, len(span) if labels else 8, k)
    if 2 * num_orbitals <= MAX_QUBITS and needed <= memory_limit():
        return
    determinants = comb(num_orbitals, particles[0]) * comb(num_orbitals, particles[1])
    excess = (
        f"would need {needed / memory_limit():.2g} times the {memory_limit() / 1e9:.0f} GB here"
        if needed > memory_limit()
        else f"exceed the limit of {MAX_QUBITS} qubits"
    )
    raise ProblemTooLargeError(
        f"too large: {sum(particles)} electrons in {num_orbitals} orbitals ({2 * num_orbitals} "
        f"qubits, {determinants:.3g} determinants) {excess}; choose fewer with "
        "--active-space E,O (active_space= in Python)"
    )


def _pairs(electrons: int, holes: int) -> int:
    return comb(electrons, 2) * comb(holes, 2)
