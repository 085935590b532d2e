"""Draw shots from the exact state of an LUCJ circuit.

Only the controlled phases between the spins entangle them, and each is a sum of two products:

    cp(angle) = (1 - n_up) x 1 + n_up x p(angle).

So m of them leave a sum of 2^m products of a vector over the up strings and one over the down
strings. Where there are few strings, the whole matrix of amplitudes is cheaper.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import comb

import numpy as np

from qiskit_excited.core.bits import mask_of
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.numerics.compiled import count_bits, kernel
from qiskit_excited.sampling.lucj import GIVENS, Gate, GateTable, Lucj

# These take 540 MB, and twice that at the peak. The limit is the same on every machine, so that a
# seed gives the same shots everywhere.
_MAX_AMPLITUDES = 2**25
# Drawing a shot from r products takes up to r^2 multiplications.
_MAX_PRODUCTS = 256


def exact_shots(
    lucj: Lucj, shots: int, rng: np.random.Generator, max_work: float
) -> np.ndarray | None:
    """Shots from the cheaper form of the state; None if both take too much memory or work."""
    as_products, as_matrix = _work(lucj)
    if min(as_products, as_matrix) > max_work:
        return None
    return (shots_of_products if as_products < as_matrix else shots_of_matrix)(lucj, shots, rng)


def _work(lucj: Lucj) -> tuple[float, float]:
    """That of the sum of products and that of the whole matrix; infinite if one does not fit."""
    up, down = (comb(lucj.num_orbitals, count) for count in lucj.num_electrons)
    products, as_products, as_matrix = 1, 0, 0
    for gates, coupling in _stages(lucj):
        rotations = int((gates.layout[:, 0] == GIVENS).sum()) + 1
        as_products += products * (up + down) * rotations // 2
        as_matrix += up * down * rotations
        products *= 1 if coupling is None else 2
    do_products_fit = products <= _MAX_PRODUCTS and products * (up + down) <= _MAX_AMPLITUDES
    return (
        as_products if do_products_fit else np.inf,
        as_matrix if up * down <= _MAX_AMPLITUDES else np.inf,
    )


def _stages(lucj: Lucj) -> Iterator[tuple[GateTable, Gate | None]]:
    """The gates up to each coupling of the spins, with that coupling, and last all the rest."""
    layout, values = lucj.table
    start = 0
    for index, gate in enumerate(lucj.gates):
        if lucj.couples_spins(gate):
            yield GateTable(layout[start:index], values[start:index]), gate
            start = index + 1
    yield GateTable(layout[start:], values[start:]), None


def shots_of_matrix(lucj: Lucj, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Shots from all the amplitudes, as a matrix of up strings by down strings."""
    up, down = _SpinStrings(lucj, 0), _SpinStrings(lucj, 1)
    state = up.start * down.start.T
    for gates, coupling in _stages(lucj):
        state = down.evolved(up.evolved(state, gates).T, gates).T
        if coupling is not None:
            both = np.ix_(up.occupations(coupling.first), down.occupations(coupling.second))
            state[both] *= np.exp(1j * coupling.angle)
    weights = np.abs(state.ravel()) ** 2
    drawn = rng.choice(len(weights), shots, p=weights / weights.sum())
    rows, columns = np.divmod(drawn, len(down.masks))
    return up.masks[rows] | down.masks[columns]


def shots_of_products(lucj: Lucj, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Shots from the amplitudes as A B^T, where the columns of B have norm 1."""
    up, down = _SpinStrings(lucj, 0), _SpinStrings(lucj, 1)
    factors = [up.start, down.start]
    for gates, coupling in _stages(lucj):

        def evolve(first: int, stop: int, gates: GateTable = gates) -> None:
            for spin in range(first, stop):
                factors[spin] = (up, down)[spin].evolved(factors[spin], gates)

        in_parallel(evolve, 2)
        if coupling is not None:
            is_filled = up.occupations(coupling.first)[:, None]
            phases = np.exp(1j * coupling.angle * down.occupations(coupling.second))[:, None]
            factors[0] = np.hstack([factors[0] * ~is_filled, factors[0] * is_filled])
            factors[1] = np.hstack([factors[1], factors[1] * phases])
            # To leave out such products changes no probability by as much as 1e-9.
            if not (kept := np.linalg.norm(factors[0], axis=0) > 1e-12).all():
                factors[:] = [factor[:, kept] for factor in factors]
    rows, columns = _draw_from_products(factors[0], factors[1], shots, rng)
    return up.masks[rows] | down.masks[columns]


def _draw_from_products(
    left: np.ndarray, right: np.ndarray, shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows and columns with the probabilities |A B^T|^2, by rejection sampling.

    Let t_k be the amplitude in product k, s_k that product's norm, and S the sum of the norms. Then
    |sum t_k|^2 <= S sum |t_k|^2 / s_k, by Cauchy and Schwarz. The right side is S^2 times a mixture
    of the products' own distributions, so one in S^2 of that mixture's proposals is accepted.
    """
    cumulative = [np.ascontiguousarray(np.abs(factor.T) ** 2).cumsum(1) for factor in (left, right)]
    norms = np.sqrt(cumulative[0][:, -1])
    total = norms.sum()
    accepted, missing = [np.empty((2, 0), dtype=int)], shots
    while missing > 0:
        count = min(int(missing * total**2) + 1, 2**20 // len(norms))  # arrays of 16 MB
        shares = rng.multinomial(count, norms / total)
        proposed = np.array([_draw_from_each(sums, shares, rng) for sums in cumulative])
        terms = left[proposed[0]] * right[proposed[1]]
        bound = total * ((terms.real**2 + terms.imag**2) / norms).sum(axis=1)
        accepted.append(proposed[:, rng.random(count) * bound < np.abs(terms.sum(axis=1)) ** 2])
        missing -= accepted[-1].shape[1]
    # The proposals are sorted by product, so the surplus must be dropped at random.
    return rng.permutation(np.hstack(accepted), axis=1)[:, :shots]


def _draw_from_each(
    cumulative: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    each = zip(cumulative, counts, strict=True)
    return np.concatenate([s.searchsorted(s[-1] * rng.random(n), side="right") for s, n in each])


class _SpinStrings:
    """All strings of one spin.

    Attributes:
        masks: The strings, ascending, with bit i standing for qubit i.
        start: The vector of the circuit's first string, as one column.
    """

    def __init__(self, lucj: Lucj, spin: int) -> None:
        size, offset = lucj.num_orbitals, spin * lucj.num_orbitals
        self.masks = _all_strings(size, lucj.num_electrons[spin]) << np.uint64(offset)
        self._qubits = range(offset, offset + size)
        self._binomials = np.array(
            [[comb(max(q - offset, 0), k) for k in range(size)] for q in range(64)]
        )
        first = mask_of(qubit for qubit in lucj.occupied if qubit in self._qubits)
        self.start = (self.masks == np.uint64(first)).astype(complex)[:, None]

    def occupations(self, qubit: int) -> np.ndarray:
        """Whether each string has this qubit in 1."""
        return self.masks >> np.uint64(qubit) & np.uint64(1) == 1

    def evolved(self, vectors: np.ndarray, gates: GateTable) -> np.ndarray:
        """The columns of ``vectors`` after those gates that act on this spin. It may overwrite."""
        first = gates.layout[:, 1]
        own = (first >= self._qubits.start) & (first < self._qubits.stop)
        if own.any():
            vectors = np.ascontiguousarray(vectors)
            _apply(vectors, self.masks, self._binomials, (gates.layout[own], gates.values[own]))
        return vectors


@lru_cache(maxsize=2)
def _all_strings(num_orbitals: int, num_electrons: int) -> np.ndarray:
    none = np.zeros(0, dtype=np.uint64)
    by_count = {0: np.zeros(1, dtype=np.uint64)}
    for orbital in range(num_orbitals):
        fewest = max(num_electrons - (num_orbitals - 1 - orbital), 0)
        bit = np.uint64(1 << orbital)
        by_count = {
            count: np.concatenate([by_count.get(count, none), by_count.get(count - 1, none) | bit])
            for count in range(fewest, num_electrons + 1)
        }
    return by_count[num_electrons]


@kernel
def _apply(vectors: np.ndarray, masks: np.ndarray, binomials: np.ndarray, gates: tuple) -> None:
    layout, values = gates
    for gate in range(len(layout)):
        low = np.uint64(1) << np.uint64(layout[gate, 1])
        both = low | np.uint64(1) << np.uint64(layout[gate, 2])
        cosine, value = values[gate, 0].real, values[gate, 1]
        if layout[gate, 0] != GIVENS:
            for row in range(len(masks)):
                if masks[row] & both == both:
                    for column in range(vectors.shape[1]):
                        vectors[row, column] *= value
            continue
        for row in range(len(masks)):
            if masks[row] & both == low:
                # An electron that hops from orbital p to p + 1, with k electrons below it, moves
                # its string C(p, k) places on.
                below = count_bits(masks[row] & (low - np.uint64(1)))
                partner = row + binomials[layout[gate, 1], below]
                for column in range(vectors.shape[1]):
                    here, there = vectors[row, column], vectors[partner, column]
                    vectors[row, column] = cosine * here + value * there
                    vectors[partner, column] = cosine * there - value.conjugate() * here
