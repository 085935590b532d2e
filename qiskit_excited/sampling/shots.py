"""Shots of an LUCJ circuit, without noise or under depolarising and readout errors.

A shot is a uint64 in which bit i is qubit i.
"""

from typing import NamedTuple

import numpy as np

from qiskit_excited.circuits.paulis import check_width
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.resources import check_shots, in_parallel
from qiskit_excited.sampling.exact import exact_shots
from qiskit_excited.sampling.gaussian import follow_shots
from qiskit_excited.sampling.lucj import CONTROLLED_PHASE, Lucj

# The columns of `LucjNoise.rates`.
ON_FIRST, ON_SECOND, ON_BOTH = range(3)

_APPROXIMATE = Code(
    "approximate-sampling",
    "A circuit of {electrons} electrons in {orbitals} orbitals, with {gates} gates between the "
    "spins, is too large to sample exactly. Its shots come from an approximate model, which keeps "
    "the numbers of electrons but only part of their correlation.",
)


class LucjNoise(NamedTuple):
    """The noise of one circuit.

    Attributes:
        rates: The mean number of errors after each gate, of shape (gates, 3): one of the 3 Paulis
            on its first qubit, one on its second, and one of the 15 on both. The numbers have
            Poisson distributions, which makes each a depolarising channel.
        readout_flips: The probability that each qubit is read wrongly.
    """

    rates: np.ndarray
    readout_flips: np.ndarray


def noiseless_shots(
    lucj: Lucj, shots: int, rng: np.random.Generator, *, max_work: float = 1e10, warn: bool = True
) -> np.ndarray:
    """Shots in random order, from the exact state where that is affordable.

    If it takes too much memory or over ``max_work``, they come from the Gaussian model. The work
    is amplitudes times the Givens rotations that they pass; the default takes about ten seconds.

    Raises:
        ProblemTooLargeError: The circuit has more than 64 qubits, or too many shots.
    """
    check_width(2 * lucj.num_orbitals)
    check_shots(shots)
    if shots and (outcomes := exact_shots(lucj, shots, rng, max_work)) is not None:
        return outcomes
    if shots and warn:
        electrons, gates = sum(lucj.num_electrons), sum(map(lucj.couples_spins, lucj.gates))
        report(_APPROXIMATE(electrons=electrons, orbitals=lucj.num_orbitals, gates=gates))
    return _gaussian_shots(lucj, np.empty((0, 3), np.int64), np.zeros(shots, np.int64), rng)


def noisy_shots(lucj: Lucj, noise: LucjNoise, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Shots with an error before the readout come from the Gaussian model, the others as above."""
    counts = rng.poisson(noise.rates.sum(), shots)
    has_errors = counts > 0
    outcomes = np.empty(shots, dtype=np.uint64)
    outcomes[~has_errors] = noiseless_shots(lucj, int((~has_errors).sum()), rng, warn=False)
    if has_errors.any():
        errors = _drawn_errors(lucj, noise.rates, counts[has_errors], rng)
        outcomes[has_errors] = _gaussian_shots(lucj, errors, 2 * counts[has_errors], rng)
    for qubit, probability in enumerate(noise.readout_flips):
        outcomes[rng.random(shots) < probability] ^= np.uint64(1 << qubit)
    return outcomes


def _drawn_errors(
    lucj: Lucj, rates: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """So many errors for each shot. Each takes two rows, one for each qubit of its gate."""
    sites = rng.choice(rates.size, counts.sum(), p=rates.ravel() / rates.sum())
    offsets = np.repeat(np.arange(len(counts)) * rates.size, counts)
    gates, columns = np.divmod(np.sort(offsets + sites) - offsets, rates.shape[1])
    # The first qubit's Pauli is in the two low bits, and the second's in the two above.
    paulis = rng.integers(1, np.where(columns == ON_BOTH, 16, 4)) << 2 * (columns == ON_SECOND)
    qubits = lucj.table.layout[gates, 1:].ravel()
    return np.column_stack((gates.repeat(2), qubits, np.ravel([paulis & 3, paulis >> 2], "F")))


def _gaussian_shots(
    lucj: Lucj, errors: np.ndarray, counts: np.ndarray, rng: np.random.Generator, block: int = 4096
) -> np.ndarray:
    """One shot for each count of rows of ``errors``. The threads do not change the result.

    The random numbers of a ``block`` of shots take a few MB, and Ctrl-C waits for under a second.
    """
    size, (layout, values) = lucj.num_orbitals, lucj.table
    occupied, starts = np.array(lucj.occupied, dtype=np.int64), np.append(0, counts.cumsum())
    numbers = 2 * size + int((layout[:, 0] == CONTROLLED_PHASE).sum())
    most_terms = len(occupied) + int(counts.max(initial=0))
    outcomes = np.empty(len(counts), dtype=np.uint64)

    def follow_block(shots: np.ndarray, starts: np.ndarray) -> None:
        uniforms = rng.random((len(shots), numbers))

        def follow(first: int, stop: int) -> None:
            own = starts[first : stop + 1], uniforms[first:stop], shots[first:stop]
            space = np.empty((4 * size, 2 * most_terms)), np.empty((2 * size + 2, 2 * size))
            follow_shots(occupied, layout, values.view(float), errors, *own, *space)

        in_parallel(follow, len(shots))

    for start in range(0, len(outcomes), block):
        follow_block(outcomes[start : start + block], starts[start:])
    return outcomes
