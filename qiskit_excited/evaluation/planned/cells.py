"""Everything that a planned measurement can spend shots on, and what the shots give."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.core.errors import DeviceError
from qiskit_excited.core.estimates import scenario_rows
from qiskit_excited.core.meter import MIN_READOUT_FIDELITY, Batch, Meter, Samples, Strings
from qiskit_excited.evaluation.planned.preparation import Preparation
from qiskit_excited.evaluation.planned.tomography import Tomography, shot_variances

# A cell's own pilot shots count beside this many of what is expected of it.
_PRIOR_SHOTS = 300


class _Estimated(NamedTuple):
    """A group's strings as `Tomography.estimates` gives them, and their rough, binomial errors."""

    rows: np.ndarray
    stds: np.ndarray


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
        size = max(each.frame.size for each in preparations if each.is_measured)
        by_mask = np.zeros((size, len(results)))
        for owner, each in enumerate(preparations):
            if not each.is_measured:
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
        by_owner: dict[int | None, list[_Estimated]] = {}
        for group, parts in zip(self._groups, zip(*runs, strict=True), strict=True):
            samples = Samples.joined(parts)
            rows = group.tomography.estimates(samples, rng)
            shots = group.tomography.shots_of_strings(np.bincount(samples.basis, samples.shots))
            stds = np.sqrt((np.maximum(1 - rows[0] ** 2, 0) + 1 / shots) / shots)
            by_owner.setdefault(group.owner, []).append(_Estimated(rows, stds))
        fidelities = by_owner.pop(None)[0].rows if None in by_owner else None
        if fidelities is not None and fidelities[0].min() < MIN_READOUT_FIDELITY:
            raise DeviceError(
                f"Readout cannot be mitigated: its calibration shows a fidelity of "
                f"{fidelities[0].min():.2f}."
            )
        for owner, each in enumerate(self._preparations):
            for raw in by_owner.get(owner, [])[:1]:
                self._meter.compare(each.shallow.circuit, each.frame.strings, raw.rows[0], raw.stds)
        return [
            self._mitigated(each, by_owner[i], fidelities) if i in by_owner else np.zeros((1, 0))
            for i, each in enumerate(self._preparations)
        ]

    def _mitigated(
        self, preparation: Preparation, by_factor: list[_Estimated], fidelities: np.ndarray | None
    ) -> np.ndarray:
        strings, factors = preparation.frame.strings, preparation.noise_factors(self._meter)
        rows, stds = (np.stack(parts, axis=-1) for parts in zip(*by_factor, strict=True))
        if fidelities is not None:
            shrinking = fidelities[:, (strings.x | strings.z) - 1, None]
            rows, stds = rows / shrinking, stds / shrinking[0] + shrinking.std(axis=0)
        values, gradients = self._meter.extrapolated(factors, rows[0], stds)
        draws = values + ((rows[1:] - rows[0]) * gradients).sum(axis=-1)
        biases = self._meter.biases(preparation.shallow.circuit, strings, values, factors)
        return np.vstack((values, by_factor[0].rows[0], draws, scenario_rows(values, biases)))

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        return np.split(flat, self._ends[:-1])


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
