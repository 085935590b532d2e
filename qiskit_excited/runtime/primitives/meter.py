"""A device as a `Meter`."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives.containers.bindings_array import BindingsArray

from qiskit_excited.core.bits import gather_bits, walsh
from qiskit_excited.core.meter import Batch, Samples, Strings
from qiskit_excited.runtime.compilation.circuits import parse_circuit
from qiskit_excited.runtime.compilation.compiler import Compiled
from qiskit_excited.runtime.fake.forecast import Forecast
from qiskit_excited.runtime.jobs.batching import Request, Setting
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.mitigation.extrapolation import FACTORS_NEEDED, extrapolate
from qiskit_excited.runtime.mitigation.observables import label_of
from qiskit_excited.runtime.options import DEFAULT_NOISE_FACTORS, DeviceOptions
from qiskit_excited.runtime.primitives.bias import NoiseScale, string_biases
from qiskit_excited.runtime.runner import Runner

# A line through these needs 1.4 times the shots of one factor, and one through 1 and 5 needs 2.25.
_WIDE_NOISE_FACTORS = (1, 11)


class DeviceMeter:
    """Implements `Meter`. Its circuits may have free parameters only where ``point`` is given."""

    knows_noise = True

    def __init__(self, runner: Runner, options: DeviceOptions) -> None:
        self.name = runner.compiler.chip.name
        self.mitigates = self.calibrates = options.mitigation != "none"
        self.spends, self.has_own_cap = options.spends, options.has_own_cap
        self.has_own_shots = options.has_own_shots
        self.default_shots = options.shots
        self.noise_factors = tuple(options.noise_factors) if options.mitigation == "zne" else (1,)
        if options.mitigation == "zne" and FACTORS_NEEDED[options.extrapolator] == 2:
            # For given shots a line is fixed best by its two ends alone.
            self.noise_factors = self.noise_factors[0], self.noise_factors[-1]
        is_free = options.noise_factors == DEFAULT_NOISE_FACTORS and len(self.noise_factors) == 2
        self.wide_noise_factors = _WIDE_NOISE_FACTORS if is_free else self.noise_factors
        self._runner, self._options = runner, options
        self._scale = NoiseScale()

    def couplings(self, width: int) -> list[tuple[int, int]]:
        compiler = self._runner.compiler
        links = compiler.chip.links_among(compiler.qubits_for(width))
        return sorted({(min(link), max(link)) for link in links})

    def on_chip(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
        compiled, angles = self._compiled(circuit)
        bound = compiled.circuit.assign_parameters(angles[compiled.angle_indices])
        whole = QuantumCircuit(self._runner.compiler.chip.target.num_qubits)
        ends = [compiled.qubits[wire] for wire in compiled.final_wires]
        return whole.compose(bound, compiled.qubits), ends

    def shot_seconds(self, circuits: Sequence[QuantumCircuit]) -> float:
        longest = max(self._compiled(circuit)[0].seconds for circuit in circuits)
        return longest * max(self.noise_factors) + self._runner.compiler.chip.repetition_delay

    def affordable_shots(self, circuits: Sequence[QuantumCircuit], num_calls: int) -> float:
        return self._runner.affordable_shots(self.shot_seconds(circuits), num_calls)

    def safe_shots(self, circuits: Sequence[QuantumCircuit]) -> float:
        return self._runner.safe_shots(self.shot_seconds(circuits))

    def planned(self, key: Sequence[float], decide: Callable[[], Any]) -> Any:
        return self._runner.planned(key, decide)

    def next_decisions(self) -> Any:
        return self._runner.next_decisions()

    def is_cap_raised(self) -> bool:
        return self._runner.is_cap_raised

    def note_cut_short(self) -> None:
        self._runner.note_cut_short()

    def measure(self, batches: Sequence[Batch], block_shots: int) -> list[Samples]:
        with self._runner.lock:
            compiled = [self._compiled(batch.circuit)[0] for batch in batches]
            settings = [s for pair in zip(batches, compiled, strict=True) for s in _settings(*pair)]
            request = Request(
                "estimator", settings, block_shots, twirl=self.calibrates, is_planned=True
            )
            (measurements,) = self._runner.measure([request])
        tallies = (measurement.tallies[0] for measurement in measurements)
        return [
            _samples(batch, own, list(islice(tallies, batch.blocks.sum())))
            for batch, own in zip(batches, compiled, strict=True)
        ]

    def extrapolated(
        self, factors: tuple[int, ...], values: np.ndarray, stds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if len(factors) == 1:
            return values[:, 0], np.ones(values.shape)
        fit = extrapolate(factors, values, stds, self._options.extrapolator)
        return fit.values, fit.gradients

    def compare(
        self, circuit: QuantumCircuit, strings: Strings, raw: np.ndarray, stds: np.ndarray
    ) -> None:
        self._scale.compare(*self._forecast(circuit, None, strings, self.calibrates), raw, stds)

    def biases(
        self,
        circuit: QuantumCircuit,
        strings: Strings,
        values: np.ndarray,
        factors: tuple[int, ...],
    ) -> np.ndarray:
        return self._biases(
            *self._forecast(circuit, None, strings, self.calibrates), values, factors
        )

    def biases_of_result(
        self, circuit: QuantumCircuit, point: np.ndarray, strings: Strings, measured: np.ndarray
    ) -> np.ndarray:
        """`compare` and `biases` for the estimator's own result.

        ``measured`` holds the strings' mitigated values, their unmitigated ones and their errors.
        """
        values, raw, stds = measured
        folds = self._options.mitigation == "zne" and self._compiled(circuit, point)[0].links
        forecast, on_wires = self._forecast(circuit, point, strings, bool(folds))
        self._scale.compare(forecast, on_wires, raw, stds)
        factors = tuple(self._options.noise_factors) if folds else (1,)
        return self._biases(forecast, on_wires, values, factors)

    def _biases(
        self, forecast: Forecast, strings: Strings, values: np.ndarray, factors: tuple[int, ...]
    ) -> np.ndarray:
        # A dry run's values are free of noise, and would say that the chip is too.
        scale = NoiseScale() if self._options.dry_run else self._scale
        return string_biases(
            forecast,
            strings,
            values,
            scale,
            factors=factors,
            extrapolator=self._options.extrapolator if len(factors) > 1 else None,
            corrects_readout=self.calibrates,
        )

    def _compiled(
        self, circuit: QuantumCircuit, point: np.ndarray | None = None
    ) -> tuple[Compiled, np.ndarray]:
        values = {} if point is None or not point.size else {tuple(circuit.parameters): point}
        parsed = parse_circuit(circuit, BindingsArray(values))
        return self._runner.compiler.compile(parsed.template), parsed.angles[0]

    def _forecast(
        self, circuit: QuantumCircuit, point: np.ndarray | None, strings: Strings, is_twirled: bool
    ) -> tuple[Forecast, Strings]:
        compiled, angles = self._compiled(circuit, point)
        bound = compiled.circuit.assign_parameters(angles[compiled.angle_indices])
        chip = self._runner.compiler.chip
        return Forecast(chip, bound, compiled.qubits, is_twirled=is_twirled), _on_wires(
            strings, compiled
        )


def _on_wires(strings: Strings, compiled: Compiled) -> Strings:
    sources = np.argsort(compiled.final_wires).tolist()
    return Strings(*(gather_bits(m.astype(np.uint64), sources).astype(np.int64) for m in strings))


def _settings(batch: Batch, compiled: Compiled) -> list[Setting]:
    bases = zip(*(masks.tolist() for masks in _on_wires(batch.bases, compiled)), strict=True)
    labels = [label_of(basis, len(compiled.qubits)) for basis in bases]
    return [
        Setting(compiled, np.empty(0), label, batch.noise_factor)
        for label, count in zip(labels, batch.blocks, strict=True)
        for _ in range(count)
    ]


def _samples(batch: Batch, compiled: Compiled, tallies: list[Tally]) -> Samples:
    """One sample for each randomisation of each block."""
    sizes = [len(tally.counts) for tally in tallies]
    counts = np.zeros((sum(sizes), 2 ** len(compiled.qubits)))
    for tally, end in zip(tallies, np.cumsum(sizes, dtype=int), strict=True):
        outcomes = gather_bits(tally.outcomes.astype(np.uint64), compiled.final_wires)
        counts[end - len(tally.counts) : end, outcomes] = tally.counts
    basis = np.repeat(np.repeat(np.arange(len(batch.blocks)), batch.blocks), sizes)
    shots = counts.sum(axis=1)
    return Samples(basis, shots, walsh(counts) / shots[:, None])
