"""Share shots among *cells*, each of which is one basis of one circuit at one noise factor.

``costs[c, r]`` is the variance that a single shot of cell ``c`` would leave in result ``r``. With
``n[c]`` shots the result's variance is ``sum_c costs[c, r] / n[c]``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.circuits.paulis import pauli_list
from qiskit_excited.core.bits import walsh
from qiskit_excited.evaluation.preparation import Preparation
from qiskit_excited.runtime.interface import Batch, Device
from qiskit_excited.sampling.counts import Reading
from qiskit_excited.sampling.estimation import Bases, Pool, extrapolate, mitigate

# The rows are the bras of the +1 and -1 eigenstates of X, Z and Y, at x + 2 z.
_HADAMARD = np.array([[1, 1], [1, -1]]) / 2**0.5
_TO_Z_BASIS = np.array([np.eye(2), _HADAMARD, np.eye(2), _HADAMARD * [1, -1j]])


class Tomography:
    """The bases that measure some strings of a state which is expected to be near ``vector``.

    For each string's X and Y letters, there is the basis with Z on all other qubits. Their weights
    come from the noiseless circuit, so on another state the values are merely less precise.

    Args:
        x: The strings' X masks.
        z: Their Z masks.
        vector: The expected state.
        max_correlated: With more strings, weights would take seconds, and each is simply averaged.
        qubit_fidelity: Roughly what a device leaves of a string for each qubit that it acts on.
        floor: Added to each variance, so that no weight rests on an outcome's being impossible.

    Attributes:
        expected: The mean that each basis is expected to give on each mask of qubits.
    """

    def __init__(
        self,
        x: np.ndarray,
        z: np.ndarray,
        vector: np.ndarray,
        *,
        max_correlated: int = 2500,
        qubit_fidelity: float = 0.98,
        floor: float = 0.01,
    ) -> None:
        size, width, masks = len(vector), len(vector).bit_length() - 1, np.arange(len(vector))
        basis_x, basis_y = np.divmod(np.unique(x * size + (x & z)), size)
        basis_z = basis_y | (size - 1) & ~basis_x
        indices = np.full(size * size, -1)
        indices[x * size + z] = np.arange(len(x))
        members = indices[(basis_x[:, None] & masks) * size + (basis_z[:, None] & masks)]
        self._masks = [np.flatnonzero(row >= 0) for row in members]
        rotated = np.broadcast_to(vector, (len(members), size))
        for qubit in range(width):
            turns = _TO_Z_BASIS[(basis_x >> qubit & 1) + 2 * (basis_z >> qubit & 1)]
            rotated = turns[:, None] @ rotated.reshape(len(turns), -1, 2, 2**qubit)
        self.expected = walsh(np.abs(rotated.reshape(len(members), -1)) ** 2)
        self.expected *= qubit_fidelity ** np.bitwise_count(masks)

        def weight(means: np.ndarray, own: np.ndarray) -> np.ndarray:
            covariance = means[own[:, None] ^ own] - np.outer(means[own], means[own])
            return np.linalg.inv(covariance + floor * np.eye(len(own)))

        self.bases = Bases(
            pauli_list(width, *np.array([x, z], dtype=np.uint64)),
            pauli_list(width, *np.array([basis_x, basis_z], dtype=np.uint64)),
            [row[row >= 0] for row in members],
            list(map(weight, self.expected, self._masks)) if len(x) <= max_correlated else None,
        )

    def __len__(self) -> int:
        return len(self._masks)

    def costs(self, gains: Sequence[np.ndarray]) -> np.ndarray:
        """The variance that one shot of each basis is expected to leave, with `Bases.gains`."""
        coefficients = np.zeros((len(self), gains[0].shape[1], self.expected.shape[1]))
        for row, masks, own in zip(coefficients, self._masks, gains, strict=True):
            row[:, masks] = own.T
        of_outcomes = walsh(coefficients)
        chances = walsh(self.expected)[:, None, :] / self.expected.shape[1]
        means = (chances * of_outcomes).sum(axis=2, keepdims=True)
        return np.maximum((chances * (of_outcomes - means) ** 2).sum(axis=2), 0)


class _Group(NamedTuple):
    """The cells of one circuit at one noise factor, and what each string adds to each result."""

    circuit: QuantumCircuit
    noise_factor: int
    tomography: Tomography
    coefficients: np.ndarray


class Cells:
    """All that a measurement can spend shots on. Arrays over the cells are flat.

    Args:
        results: The combinations of the energies, one to a row, whose errors matter.

    Attributes:
        num_bases: Those of each preparation.
    """

    def __init__(
        self, preparations: list[Preparation], results: np.ndarray, device: Device
    ) -> None:
        self.preparations, self._device = preparations, device
        self.num_bases = [0] * len(preparations)
        self._groups: list[_Group] = []
        size = max(each.frame.size for each in preparations if each.frame.needs_shots)
        by_mask = np.zeros((size, len(results)))
        for index, each in enumerate(preparations):
            if not each.frame.needs_shots:
                continue
            tomography = Tomography(*each.frame.masks, each.shallow.vector)
            self.num_bases[index] = len(tomography)
            factors, coefficients = each.noise_factors, results @ each.coefficients[:, 1:]
            halves = np.full((1, len(factors)), 0.5)
            slopes = extrapolate(factors, halves, 0 * halves, device.extrapolator).gradients[0]
            self._groups += [
                _Group(each.shallow.circuit, factor, tomography, slope * coefficients)
                for factor, slope in zip(factors, slopes, strict=True)
            ]
            np.add.at(by_mask, np.bitwise_or(*each.frame.masks), (coefficients * each.noiseless).T)
        if device.calibrates:
            masks, zeros = np.arange(1, size), QuantumCircuit(size.bit_length() - 1)
            tomography = Tomography(0 * masks, masks, np.eye(1, size)[0])
            self._groups.append(_Group(zeros, 1, tomography, by_mask[1:].T))
        self._ends = np.cumsum([len(group.tomography) for group in self._groups])

    def __len__(self) -> int:
        return int(self._ends[-1])

    @property
    def shot_seconds(self) -> float:
        """The most that one shot takes."""
        circuits = [group.circuit for group in self._groups]
        return self._device.meter.shot_seconds(circuits, max(self._device.noise_factors))

    def measure(self, blocks: Sequence[int], block_shots: int) -> list[list[Reading]]:
        """Run so many blocks of each cell, and return the readings of each group."""
        pairs = zip(self._groups, np.split(np.array(blocks), self._ends[:-1]), strict=True)
        batches = [Batch(g.circuit, g.noise_factor, g.tomography.bases, own) for g, own in pairs]
        return self._device.meter.measure(batches, block_shots)

    def costs(self, shares: np.ndarray, pilot: list[list[Reading]] | None = None) -> np.ndarray:
        """The costs of estimates that suit these shares of the shots."""
        costs = []
        for index, own in enumerate(np.split(shares, self._ends[:-1])):
            _, _, tomography, coefficients = self._groups[index]
            expected = tomography.costs(gains := tomography.bases.gains(own, coefficients))
            costs.append(_corrected(expected, gains, pilot[index], own) if pilot else expected)
        return np.vstack(costs)

    def values(self, readings: list[list[Reading]], rng: np.random.Generator) -> list[np.ndarray]:
        """For each preparation, its strings' values in the rows of sampled `Estimates`."""
        pairs, device = zip(self._groups, readings, strict=True), self._device
        pools = [Pool(group.tomography.bases, own) for group, own in pairs]
        calibration, found = pools.pop() if device.calibrates else None, {}
        for each in (each for each in self.preparations if each.frame.needs_shots):
            factors, places = each.noise_factors, np.bitwise_or(*each.frame.masks) - 1
            own, pools = pools[: len(factors)], pools[len(factors) :]
            found[each] = mitigate(own, factors, device.extrapolator, calibration, places)
            if device.bias and each.forecast:
                device.bias.learn(each.forecast, own[0].values, own[0].stds)
        rows = {each: own.rows(rng, each.biases(own.values)) for each, own in found.items()}
        return [rows.get(each, np.zeros((1, 0))) for each in self.preparations]


def _corrected(
    expected: np.ndarray,
    gains: Sequence[np.ndarray],
    pilot: Sequence[Reading],
    shares: np.ndarray,
    prior_shots: int = 300,
) -> np.ndarray:
    """Costs from the pilot's shots. A cell with few beside ``prior_shots`` follows the trend."""
    seen, weights = np.zeros_like(expected), np.zeros((len(expected), 1))
    for each in pilot:
        seen[each.basis] = each.shots * ((each.shot_errors @ gains[each.basis]) ** 2).sum(axis=0)
        weights[each.basis] = each.shots / (each.shots + prior_shots)
    evidence, prior = ((weights * costs).sum(axis=1) @ (1 / shares) for costs in (seen, expected))
    trend = max(evidence / prior, 1) if prior else 1
    return weights * seen + (1 - weights) * trend * expected


def best_shares(costs: np.ndarray, *, even_share: float = 0.1, iterations: int = 30) -> np.ndarray:
    """The shares of the shots that make the largest variance smallest.

    ``even_share`` is spread evenly, since results also feel, to second order, the matrix elements
    on which they do not depend to first.
    """
    weights, even = np.ones(costs.shape[1]), np.full(len(costs), 1 / len(costs))
    if not costs.any():
        return even
    for _ in range(iterations):
        shares = np.sqrt(costs @ weights)
        shares = (1 - even_share) * shares / shares.sum() + even_share * even
        variances = (1 / shares) @ costs
        weights *= variances / variances.max()
        weights /= weights.sum()
    return shares


def largest_error(costs: np.ndarray, shots: np.ndarray) -> float:
    """The largest standard error of any result."""
    return float(np.sqrt(((1 / shots) @ costs).max()))


def whole_blocks(wanted: np.ndarray, total: int, least: np.ndarray | int = 0) -> list[int]:
    """``total`` blocks in proportion to ``wanted``, but never fewer for a cell than ``least``."""
    beyond = np.maximum(wanted * total / wanted.sum() - least, 0)
    spare = max(total - np.sum(least), 0)
    # Rounding the running sum keeps the total.
    edges = np.round(np.cumsum(beyond) * spare / (beyond.sum() or 1)).astype(int)
    return [int(count) for count in least + np.diff(edges, prepend=0)]
