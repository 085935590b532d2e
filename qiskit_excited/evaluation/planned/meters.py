"""Any V2 estimator as a `Meter`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from qiskit_excited.circuits.paulis import pauli_list
from qiskit_excited.core.bits import walsh
from qiskit_excited.core.meter import Batch, Meter, Samples, Strings
from qiskit_excited.evaluation.devices import (
    backend_name,
    default_precision,
    takes_shots,
    transpiler_for,
)

# Each basis's result is turned into samples whose scatter stands for its error: at least the first
# number, and about the second in all.
_MIN_SAMPLES, _ALL_SAMPLES = 8, 2048
# The shots that stand for those of an estimator without noise, to weigh its bases.
_NOMINAL_SHOTS = 1024


def meter_of(estimator: BaseEstimatorV2, rng: np.random.Generator) -> Meter:
    """A device's own meter, or one made of the estimator."""
    return getattr(estimator, "meter", None) or EstimatorMeter(estimator, rng)


class EstimatorMeter:
    """Implements `Meter` with a PUB for each basis. The estimator's own mitigation applies."""

    mitigates, calibrates, knows_noise = True, False, False
    spends, has_own_cap, has_own_shots = False, False, True
    noise_factors: tuple[int, ...] = (1,)
    wide_noise_factors = noise_factors

    def __init__(self, estimator: BaseEstimatorV2, rng: np.random.Generator) -> None:
        self.name = backend_name(estimator) or type(estimator).__name__
        precision = default_precision(estimator)
        self.default_shots = round(precision**-2) if precision else _NOMINAL_SHOTS
        self._estimator, self._rng = estimator, rng
        self._transpile = transpiler_for(estimator)
        self._is_noisy = takes_shots(estimator) or precision > 0

    def couplings(self, width: int) -> list[tuple[int, int]]:
        return list(pairwise(range(width)) if self._transpile else combinations(range(width), 2))

    def on_chip(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
        sent = self._transpile(circuit) if self._transpile else circuit
        return sent, sent.layout.final_index_layout() if sent.layout else [*range(sent.num_qubits)]

    def shot_seconds(self, circuits: Sequence[QuantumCircuit]) -> float:
        return 0.0

    def affordable_shots(self, circuits: Sequence[QuantumCircuit], num_calls: int) -> float:
        return math.inf

    def safe_shots(self, circuits: Sequence[QuantumCircuit]) -> float:
        return math.inf

    def planned(self, key: Sequence[float], decide: Callable[[], Any]) -> Any:
        return decide()

    def next_decisions(self) -> None:
        return None

    def is_cap_raised(self) -> bool:
        return False

    def note_cut_short(self) -> None:
        """Nothing keeps another library's cost."""

    def measure(self, batches: Sequence[Batch], block_shots: int) -> list[Samples]:
        # Runtime's estimator takes one precision a job, so shots are rounded to a few values.
        by_shots: dict[int, list[tuple[int, int, Any]]] = defaultdict(list)
        for index, batch in enumerate(batches):
            circuit = self._transpile(batch.circuit) if self._transpile else batch.circuit
            width = batch.circuit.num_qubits
            masks = np.arange(1, 2**width, dtype=np.uint64)
            for basis in np.flatnonzero(batch.blocks).tolist():
                x, z = (np.uint64(letters[basis]) & masks for letters in batch.bases)
                strings = [p.apply_layout(circuit.layout) for p in pauli_list(width, x, z)]
                shots = round(
                    block_shots * 2 ** (math.ceil(2 * math.log2(batch.blocks[basis])) / 2)
                )
                by_shots[shots].append((index, basis, (circuit, strings)))
        found: list[list[Samples]] = [[] for _ in batches]
        count = max(_MIN_SAMPLES, _ALL_SAMPLES // sum(map(len, by_shots.values())))
        for shots, entries in by_shots.items():
            precision = shots**-0.5 if self._is_noisy else None
            results = self._estimator.run(
                [pub for *_, pub in entries], precision=precision
            ).result()
            for (index, basis, _), result in zip(entries, results, strict=True):
                found[index].append(self._samples(basis, shots, result.data, count))
        return [_joined(parts, batch) for parts, batch in zip(found, batches, strict=True)]

    def extrapolated(
        self, factors: tuple[int, ...], values: np.ndarray, stds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return values[:, 0], np.ones(values.shape)

    def compare(
        self, circuit: QuantumCircuit, strings: Strings, raw: np.ndarray, stds: np.ndarray
    ) -> None:
        """Nothing is known of another library's noise."""

    def biases(
        self,
        circuit: QuantumCircuit,
        strings: Strings,
        values: np.ndarray,
        factors: tuple[int, ...],
    ) -> None:
        return None

    def _samples(self, basis: int, shots: int, data: Any, count: int) -> Samples:
        """Samples with the result's mean, which scatter as its shots would have."""
        means = np.append(1, np.real(data.evs))
        noise = self._rng.standard_normal((count, len(means)))
        if takes_shots(self._estimator):
            roots = np.sqrt(np.maximum(walsh(means) / len(means), 0))
            noise = walsh(roots * (noise - np.outer(noise @ roots, roots)))
            # An estimator's own mitigation makes its errors larger than those of its shots.
            binomial = np.maximum(1 - means**2, 0).sum() / shots
            noise *= math.sqrt(max((data.stds**2).sum() / binomial, 1)) if binomial else 1
        else:
            noise *= self._is_noisy * (np.arange(len(means)) > 0)
        scatter = (noise - noise.mean(axis=0)) * math.sqrt(count / shots)
        return Samples(np.full(count, basis), np.full(count, shots / count), means + scatter)


def _joined(parts: list[Samples], batch: Batch) -> Samples:
    none = Samples(np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, 2**batch.circuit.num_qubits)))
    return Samples.joined([none, *parts])
