"""Everything that a planned measurement can spend shots on, and what the shots give."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.core.errors import DeviceError
from qiskit_excited.core.estimates import NUM_SCENARIOS
from qiskit_excited.core.meter import Batch, Meter, Samples, Strings
from qiskit_excited.evaluation.planned.preparation import Preparation
from qiskit_excited.evaluation.planned.tomography import Tomography, shot_variances

# A cell's own pilot shots count beside this many of what is expected of it.
_PRIOR_SHOTS = 300
# Mitigation divides by the fidelity. Below this it would amplify shot noise over a hundredfold.
_MIN_FIDELITY = 0.01
# No value is known better than this, even where all its shots agree.
_MIN_STD = 1e-6


class _Group(NamedTuple):
    """The bases of one circuit at one noise factor.

    Attributes:
        owner: The index of its preparation; None for the calibration of the readout.
        coefficients: What each string adds to each result.
    """

    owner: int | None
    circuit: QuantumCircuit
    noise_factor: int
    tomography: Tomography
    coefficients: np.ndarray


class Cells:
    """A cell is one basis of one circuit at one noise factor. Arrays over them are flat.

    ``results`` holds the combinations of the energies, one to a row, whose errors matter.
    """

    def __init__(
        self, preparations: Sequence[Preparation], results: np.ndarray, meter: Meter
    ) -> None:
        self._preparations, self._meter = preparations, meter
        self._groups: list[_Group] = []
        size = max(each.frame.size for each in preparations)
        by_mask = np.zeros((size, len(results)))
        for owner, each in enumerate(preparations):
            if not each.shallow.width:
                continue
            factors, coefficients = each.noise_factors(meter), results @ each.coefficients[:, 1:]
            halves = np.full((1, len(factors)), 0.5)
            weights = meter.extrapolated(factors, halves, 0 * halves)[1][0]
            self._groups += [
                _Group(owner, each.shallow.circuit, factor, each.tomography, weight * coefficients)
                for factor, weight in zip(factors, weights, strict=True)
            ]
            strings = each.frame.strings
            np.add.at(by_mask, strings.x | strings.z, (coefficients * each.noiseless).T)
        if meter.calibrates:
            masks = np.arange(1, size)
            zeros = Tomography(Strings(0 * masks, masks), np.eye(size)[0])
            circuit = QuantumCircuit(size.bit_length() - 1)
            self._groups.append(_Group(None, circuit, 1, zeros, by_mask[1:].T))
        self._ends = np.cumsum([len(group.tomography.bases.x) for group in self._groups])

    def __len__(self) -> int:
        return int(self._ends[-1])

    @property
    def circuits(self) -> list[QuantumCircuit]:
        """The circuits that are run."""
        return [group.circuit for group in self._groups]

    def measure(self, blocks: np.ndarray, block_shots: int) -> list[Samples]:
        """Run so many blocks of each cell."""
        batches = [
            Batch(group.circuit, group.noise_factor, group.tomography.bases, own)
            for group, own in zip(self._groups, self._split(blocks), strict=True)
        ]
        return self._meter.measure(batches, block_shots)

    def costs(self, shares: np.ndarray, pilot: Sequence[Samples] | None = None) -> np.ndarray:
        """The costs that `allocation` takes, for estimates that suit these shares of the shots."""
        costs = []
        for index, (group, own) in enumerate(zip(self._groups, self._split(shares), strict=True)):
            functions = group.tomography.shot_functions(own, group.coefficients)
            expected = shot_variances(functions, group.tomography.expected)
            costs.append(
                expected if pilot is None else _corrected(expected, functions, pilot[index], own)
            )
        return np.vstack(costs)

    def values(
        self, runs: Sequence[Sequence[Samples]], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """For each preparation, its strings' values in the rows of sampled `Estimates`."""
        by_owner: dict[int | None, list[np.ndarray]] = {}
        for group, parts in zip(self._groups, zip(*runs, strict=True), strict=True):
            samples = Samples(*map(np.concatenate, zip(*parts, strict=True)))
            by_owner.setdefault(group.owner, []).append(group.tomography.estimates(samples, rng))
        fidelities = by_owner.pop(None, [None])[0]
        if fidelities is not None and fidelities[0].min() < _MIN_FIDELITY:
            raise DeviceError(
                f"Readout cannot be mitigated: its calibration shows a fidelity of "
                f"{fidelities[0].min():.2f}."
            )
        for owner, (raw, *_) in by_owner.items():
            each = self._preparations[owner or 0]
            self._meter.compare(each.shallow.circuit, each.frame.strings, raw[0], _stds(raw))
        return [
            self._mitigated(each, by_owner[owner], fidelities)
            if owner in by_owner
            else np.zeros((1, 0))
            for owner, each in enumerate(self._preparations)
        ]

    def _mitigated(
        self, preparation: Preparation, by_factor: list[np.ndarray], fidelities: np.ndarray | None
    ) -> np.ndarray:
        strings, factors = preparation.frame.strings, preparation.noise_factors(self._meter)
        rows = np.stack(by_factor, axis=-1)
        if fidelities is not None:
            rows /= fidelities[:, (strings.x | strings.z) - 1, None]
        values, gradients = self._meter.extrapolated(factors, rows[0], _stds(rows))
        draws = values + ((rows[1:] - rows[0]) * gradients).sum(axis=-1)
        biases = self._meter.biases(preparation.shallow.circuit, strings, values, factors)
        scenarios = np.tile(values, (NUM_SCENARIOS, 1)) - (0 if biases is None else biases)
        return np.vstack((values, by_factor[0][0], draws, scenarios))

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        return np.split(flat, self._ends[:-1])


def _stds(rows: np.ndarray) -> np.ndarray:
    return np.maximum(rows[1:].std(axis=0), _MIN_STD)


def _corrected(
    expected: np.ndarray, functions: np.ndarray, pilot: Samples, shares: np.ndarray
) -> np.ndarray:
    """Variances from the pilot's shots. Cells with few follow the trend of the others."""
    shots = np.bincount(pilot.basis, pilot.shots, len(expected))
    sums = np.zeros((len(expected), functions.shape[2]))
    np.add.at(sums, pilot.basis, pilot.means * pilot.shots[:, None])
    seen = shot_variances(functions, sums / np.maximum(shots, 1)[:, None])
    weights = shots / (shots + _PRIOR_SHOTS)
    evidence, prior = (
        (weights / shares) @ seen.sum(axis=1),
        (weights / shares) @ expected.sum(axis=1),
    )
    trend = max(evidence / prior, 1) if prior else 1
    return weights[:, None] * seen + (1 - weights[:, None]) * trend * expected
