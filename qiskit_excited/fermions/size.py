"""How much memory a search needs, and the error when that is too much."""

from collections.abc import Sequence
from math import comb

from qiskit_excited.circuits.paulis import MAX_QUBITS
from qiskit_excited.core.errors import OTHER_WAYS_TO_CHOOSE, ProblemTooLargeError
from qiskit_excited.core.resources import memory_limit
from qiskit_excited.core.units import two_digits

# The terms of the estimate are rough allowances; benchmarks/size.py measures the real peak.
# Python with Qiskit, PySCF and numba loaded.
_LIBRARY_BYTES = 350e6
# State vectors, their products with operators, and the sectors' own tables.
_WORKING_VECTORS = 40
# Each two-electron integral expands into dozens of Pauli strings before they are added up.
_BYTES_PER_INTEGRAL = 2500
# Several circuits are optimised side by side, each with at most a matrix over its parameters.
_CONCURRENT_CIRCUITS = 4
_LONGEST_CIRCUIT = 3000
# Beyond this many qubits, one round of a search over all basis states takes hours.
_WIDEST_OPERATOR = 24
# The number of irreps of D2h, the largest point group that is used.
MAX_IRREPS = 8


def estimate_memory(
    num_orbitals: int, particles: tuple[int, int], num_labels: int = 1, k: int = 1
) -> float:
    """The peak bytes of a search for ``k`` states, with ``num_labels`` symmetry labels.

    In large problems the simulator's tables of the pool dominate. They have one row for each
    single or double excitation and each pair of determinants of one label that it couples. Most
    large sectors have a grid, which does without them, so this is an upper bound. It also keeps out
    the problems that would run for days.
    """
    up, down = particles
    determinants = comb(num_orbitals, up) * comb(num_orbitals, down)
    singles = [count * (num_orbitals - count) for count in particles]
    same_spin = (comb(n, 2) * comb(num_orbitals - n, 2) for n in particles)
    doubles = singles[0] * singles[1] + sum(same_spin)
    rows = determinants * (doubles + sum(singles) * (up + down)) / 2 / num_labels
    vectors = determinants * (_WORKING_VECTORS + k / num_labels)
    hessians = _CONCURRENT_CIRCUITS * min(determinants / num_labels, _LONGEST_CIRCUIT) ** 2
    return (
        _LIBRARY_BYTES
        + 8 * (2 * rows + vectors + hessians)
        + _BYTES_PER_INTEGRAL * num_orbitals**4 / num_labels
    )


def check_size(
    num_orbitals: int,
    particles: tuple[int, int],
    labels: Sequence[int] = (),
    k: int = 1,
    *,
    is_sparse: bool = False,
) -> None:
    """Raise an error if the problem cannot fit. Without labels, assume the highest symmetry.

    A method whose states are sparse is limited only by the number of qubits.
    """
    span = {0}
    for label in labels:
        span |= {other ^ label ^ labels[0] for other in span}
    needed = estimate_memory(num_orbitals, particles, len(span) if labels else MAX_IRREPS, k)
    is_too_wide = 2 * num_orbitals > MAX_QUBITS
    is_too_full = not is_sparse and needed > memory_limit()
    if not (is_too_wide or is_too_full):
        return
    determinants = comb(num_orbitals, particles[0]) * comb(num_orbitals, particles[1])
    excess = (
        f"would need {two_digits(needed / memory_limit())} times the "
        f"{memory_limit() / 1e9:.0f} GB of memory on this machine"
        if is_too_full
        else f"exceed the limit of {MAX_QUBITS} qubits"
    )
    raise ProblemTooLargeError(
        f"too large: {sum(particles)} electrons in {num_orbitals} orbitals ({2 * num_orbitals} "
        f"qubits, {determinants:.3g} determinants) {excess}; choose fewer orbitals with "
        f"--active-space E,O (active_space= in Python); {OTHER_WAYS_TO_CHOOSE}"
        + ("" if is_too_wide else '; method="sqd" (--method sqd) holds no whole state, and fits')
    )


def check_operator_size(num_qubits: int, num_tables: int = 0) -> None:
    """Raise an error if our default circuits for a bare operator are out of a simulator's reach.

    They reach every basis state. ``num_tables`` of their gates need a row for each pair of those.
    """
    needed = _LIBRARY_BYTES + 8 * (num_tables / 2 + _WORKING_VECTORS) * 2**num_qubits
    if num_qubits > _WIDEST_OPERATOR or needed > memory_limit():
        raise ProblemTooLargeError(
            f"too large: a search among the 2^{num_qubits} basis states of {num_qubits} qubits "
            f"would take days, or more than the {memory_limit() / 1e9:.0f} GB of memory on this "
            'machine; method="sqd" (the class SQD) holds no whole state, and fits'
        )
