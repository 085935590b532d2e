"""Draw shots from the exact state of an LUCJ circuit.

Only the controlled phases between the spins entangle them, and each is a sum of two products:

    cp(angle) = (1 - n_up) x 1 + n_up x p(angle).

So m of them leave a sum of 2^m products of a vector over the up strings and one over the down
strings. Where there are few strings, the whole matrix of amplitudes is cheaper.
"""

from collections.abc import Iterator
from math import comb

import numpy as np

from qiskit_excited.core.resources import in_parallel
from qiskit_excited.sampling.lucj import GIVENS, Gate, GateTable, Lucj
from qiskit_excited.sampling.strings import SpinStrings

# Amplitudes times the Givens rotations that they pass through. This many take about ten seconds.
MAX_WORK = 10**10
# These take 540 MB, and twice that at the peak. The limit is the same on every machine, so that a
# seed gives the same shots everywhere.
_MAX_AMPLITUDES = 2**25
# Drawing a shot from r products takes up to r^2 multiplications.
_MAX_PRODUCTS = 256
# Leaving out products of a smaller norm changes no probability by as much as 1e-9.
_NEGLIGIBLE_NORM = 1e-12
# Proposals times products that are weighed at once, which keeps each array to 16 MB.
_BLOCK_SIZE = 2**20


def exact_shots(
    lucj: Lucj, shots: int, rng: np.random.Generator, max_work: float = MAX_WORK
) -> np.ndarray | None:
    """Shots as uint64, with bit i for qubit i; None if that takes too much memory or work."""
    as_products, as_matrix = _work(lucj)
    if min(as_products, as_matrix) > max_work:
        return None
    size = lucj.num_orbitals
    up, down = (SpinStrings(size, k, spin * size) for spin, k in enumerate(lucj.num_electrons))
    if as_products < as_matrix:
        left, right = _products(lucj, up, down)
        rows, columns = _draw_from_products(left, right, shots, rng)
    else:
        weights = np.abs(_matrix(lucj, up, down).ravel()) ** 2
        drawn = rng.choice(len(weights), shots, p=weights / weights.sum())
        rows, columns = np.divmod(drawn, len(down.masks))
    return up.masks[rows] | down.masks[columns]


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


def _matrix(lucj: Lucj, up: SpinStrings, down: SpinStrings) -> np.ndarray:
    state = up.determinant(lucj.occupied) * down.determinant(lucj.occupied).T
    for gates, coupling in _stages(lucj):
        state = down.evolved(up.evolved(state, gates).T, gates).T
        if coupling is not None:
            both = np.ix_(up.occupations(coupling.first), down.occupations(coupling.second))
            state[both] *= np.exp(1j * coupling.angle)
    return state


def _products(lucj: Lucj, up: SpinStrings, down: SpinStrings) -> list[np.ndarray]:
    """Matrices A and B, for the amplitudes A B^T. The columns of B have norm 1."""
    factors = [spin.determinant(lucj.occupied) for spin in (up, down)]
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
            if not (kept := np.linalg.norm(factors[0], axis=0) > _NEGLIGIBLE_NORM).all():
                factors[:] = [factor[:, kept] for factor in factors]
    return factors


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
        count = min(int(missing * total**2) + 1, _BLOCK_SIZE // len(norms))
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
    return np.concatenate(
        [
            np.searchsorted(sums, sums[-1] * rng.random(count), side="right")
            for sums, count in zip(cumulative, counts, strict=True)
        ]
    )
