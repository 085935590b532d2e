"""Shots of an LUCJ circuit under depolarising errors and readout errors."""

from dataclasses import dataclass

import numpy as np

from qiskit_excited.sampling.lucj import Lucj
from qiskit_excited.sampling.noiseless import noiseless_shots
from qiskit_excited.sampling.trajectories import PauliErrors, trajectory_shots

# The columns of `LucjNoise.rates`.
ON_FIRST, ON_SECOND, ON_BOTH = range(3)


@dataclass(frozen=True, eq=False)
class LucjNoise:
    """The noise of one circuit.

    Attributes:
        rates: The mean number of errors after each gate, of shape (gates, 3): one of the 3 Paulis
            on its first qubit, one on its second, and one of the 15 on both. The numbers have
            Poisson distributions, which makes each a depolarising channel.
        readout_flips: The probability that each qubit is read wrongly.
    """

    rates: np.ndarray
    readout_flips: np.ndarray


def noisy_shots(lucj: Lucj, noise: LucjNoise, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Shots as uint64, in which bit i is qubit i.

    Those without an error before the readout come from `noiseless_shots`, and the others from the
    Gaussian model.
    """
    counts = rng.poisson(noise.rates.sum(), shots)
    has_errors = counts > 0
    outcomes = np.empty(shots, dtype=np.uint64)
    outcomes[~has_errors] = noiseless_shots(lucj, int((~has_errors).sum()), rng, warn=False)
    if has_errors.any():
        errors = _drawn_errors(lucj, noise.rates, counts[has_errors], rng)
        outcomes[has_errors] = trajectory_shots(lucj, errors, rng)
    for qubit, probability in enumerate(noise.readout_flips):
        outcomes[rng.random(shots) < probability] ^= np.uint64(1 << qubit)
    return outcomes


def _drawn_errors(
    lucj: Lucj, rates: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> PauliErrors:
    """So many errors for each shot. Each takes two rows, one for each qubit of its gate."""
    sites = rng.choice(rates.size, counts.sum(), p=rates.ravel() / rates.sum())
    offsets = np.repeat(np.arange(len(counts)) * rates.size, counts)
    gates, columns = np.divmod(np.sort(offsets + sites) - offsets, rates.shape[1])
    # The first qubit's Pauli is in the two low bits, and the second's in the two above.
    paulis = rng.integers(1, np.where(columns == ON_BOTH, 16, 4)) << 2 * (columns == ON_SECOND)
    rows = np.empty((len(gates), 2, 3), dtype=np.int64)
    rows[:, :, 0] = gates[:, None]
    rows[:, :, 1] = lucj.table.layout[gates, 1:]
    rows[:, 0, 2], rows[:, 1, 2] = paulis & 3, paulis >> 2
    return PauliErrors(rows.reshape(-1, 3), 2 * np.append(0, counts.cumsum()))
