"""Estimate the systematic error that noise leaves in mitigated values.

The calibration gives the pattern of the noise, and the unmitigated shots two numbers: how strong
the gates' errors and the readout's are beside it. The noise is then played through the mitigation,
in several scenarios whose single errors are drawn around those strengths.

The model is plainer than the one that simulates a fake backend: every error is a Pauli channel,
which only shrinks strings. So its strength can be varied freely, to follow what was measured.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.quantum_info import PauliList

from qiskit_excited.core.estimates import NUM_SCENARIOS
from qiskit_excited.runtime.batching import Setting
from qiskit_excited.runtime.compilation.chip import BROKEN_GATE_ERROR, Chip
from qiskit_excited.runtime.compilation.circuits import parse_circuit
from qiskit_excited.runtime.compilation.compiler import Compiler
from qiskit_excited.runtime.fake.noise import noiseless_transfer_matrix, pauli_tables, z_rotations
from qiskit_excited.runtime.options import DeviceOptions
from qiskit_excited.sampling.estimation import extrapolate, on_wires

# Given a name for a source of error, how many times as strong it is in each of several states.
Strengths = Callable[[tuple[object, ...]], np.ndarray]

# The errors that are assumed of a backend without a calibration, until measurements correct them.
_NOMINAL_ERRORS = {"sx": 3e-4, "x": 3e-4, "measure": 1e-2, "entangler": 1e-2}
# Twirling and a change of basis make each one-qubit gate a general one, which takes two sx.
_SX_PER_LAYER = 2
# Up to this many Pauli strings times two-qubit gates, a forecast takes about a second.
_MAX_WORK = 3_000_000
# The standard deviation of the logarithm of each single error, from one scenario to the next.
_ERROR_SPREAD = 0.35
# How far, in units of the calibrated errors, the strengths may be off before anything is measured.
_PRIOR_SPREAD = 1.5
# A forecast misses each string by about this share of what noise does to it. That keeps a few
# precise values from settling the strengths alone.
_MODEL_ERROR = 0.3
# A value that noise has shrunk further than this says nothing of what it was.
_MIN_SURVIVING = 0.05


def setting_of(
    compiler: Compiler, circuit: QuantumCircuit, point: np.ndarray | None = None
) -> Setting:
    """A circuit, compiled, at a point and in the Z basis."""
    values = {} if point is None or not point.size else {tuple(circuit.parameters): point}
    parsed = parse_circuit(circuit, BindingsArray(values))
    return Setting(compiler.compile(parsed.template), parsed.angles[0], "Z" * circuit.num_qubits)


class BiasModel:
    """The strengths of the gates' errors and the readout's, and the bias that they leave.

    Both strengths are multiples of the calibrated ones, fitted by least squares to all unmitigated
    values so far.
    """

    def __init__(self, compiler: Compiler, options: DeviceOptions) -> None:
        self._compiler, self._options = compiler, options
        self._precision, self._evidence = np.eye(2) / _PRIOR_SPREAD**2, np.zeros(2)
        # Without a calibration the errors are mere guesses, which the first values bring to scale.
        self._unit: float | None = None

    def forecast(self, circuit: QuantumCircuit, strings: PauliList) -> Forecast:
        """That for a planned measurement, which twirls the gates whenever it mitigates."""
        setting, twirls = setting_of(self._compiler, circuit), self._options.mitigation != "none"
        return Forecast(self._compiler.chip, setting, strings, is_twirled=twirls)

    def of_result(
        self, circuit: QuantumCircuit, point: np.ndarray, strings: PauliList, measured: np.ndarray
    ) -> np.ndarray:
        """`learn` and `biases` for the estimator's own mitigated values, raw ones and errors."""
        values, raw, stds = measured
        setting = setting_of(self._compiler, circuit, point)
        folds = self._options.mitigation == "zne" and bool(setting.compiled.links)
        forecast = Forecast(self._compiler.chip, setting, strings, is_twirled=folds)
        self.learn(forecast, raw, stds)
        return self.biases(forecast, values, tuple(self._options.noise_factors) if folds else (1,))

    def learn(self, forecast: Forecast, raw: np.ndarray, stds: np.ndarray) -> None:
        """Add unmitigated values to the fit."""

        def expected(unit: float) -> tuple[np.ndarray, ...]:
            """The values without noise, with that of the gates, and as they are read."""
            both = np.array([0, unit])
            clean, noisy = forecast.values(lambda _: both, np.ones(2))
            return clean, noisy, noisy * forecast.readout_fidelities(lambda _: both)[1]

        # A dry run's values are free of noise, and would say that the chip is too.
        if self._options.dry_run or not forecast.can_simulate:
            return
        if self._unit is None:
            self._unit = 1.0
            clean, _, read = expected(1.0)
            if not forecast.is_calibrated and (size := np.linalg.norm(read - clean)):
                self._unit = float(np.linalg.norm([raw - clean, stds]) / size)
        clean, noisy, read = expected(self._unit)
        effects = np.array([noisy - clean, read - noisy])
        weighted = effects / (stds**2 + (_MODEL_ERROR * (read - clean)) ** 2)
        self._precision += weighted @ effects.T
        self._evidence += weighted @ (raw - read)

    def _strengths(self) -> np.ndarray:
        """The fit. Once it rests on anything, one standard error is added to it."""
        covariance = np.linalg.inv(self._precision)
        margin = np.sqrt(covariance.diagonal()) * (1 - covariance.diagonal() / _PRIOR_SPREAD**2)
        return (self._unit or 1) * (np.maximum(1 + covariance @ self._evidence, 0) + margin)

    def biases(
        self, forecast: Forecast, values: np.ndarray, factors: tuple[int, ...]
    ) -> np.ndarray:
        """Mitigated minus noiseless values, of shape (scenarios, strings).

        The measured ``values`` stand in for a circuit that is too large to simulate.
        """
        (gates, readout), rng = self._strengths(), np.random.default_rng(0)

        @cache
        def drawn(source: tuple[object, ...]) -> np.ndarray:
            """One error in each scenario, with a mean of 1."""
            errors = np.exp(_ERROR_SPREAD * rng.standard_normal(NUM_SCENARIOS))
            return errors / errors.mean()

        def strengths(source: tuple[object, ...]) -> np.ndarray:
            return np.append(gates * np.repeat(drawn(source), len(factors)), 0)

        def mitigated(noisy: np.ndarray) -> np.ndarray:
            by_factor = noisy.reshape(NUM_SCENARIOS, len(factors), -1).swapaxes(1, 2)
            flat = by_factor.reshape(-1, len(factors))
            # With errors this large nothing is clipped, and only values near zero take a line.
            stds = np.full(flat.shape, _MIN_SURVIVING / 5)
            fit = extrapolate(factors, flat, stds, self._options.extrapolator)
            found = fit.values.reshape(NUM_SCENARIOS, -1)
            if self._options.mitigation != "none":
                return found
            return found * forecast.readout_fidelities(lambda s: readout * drawn(s))

        # The states are each scenario at each factor, and last one without noise.
        state_factors = np.append(np.tile(factors, NUM_SCENARIOS), 1).astype(float)
        if forecast.can_simulate:
            simulated = forecast.values(strengths, state_factors)
            return mitigated(simulated[:-1]) - simulated[-1]
        surviving = mitigated(forecast.surviving_share(strengths, state_factors)[:-1])
        noiseless = np.clip(values / np.maximum(surviving.mean(axis=0), _MIN_SURVIVING), -1, 1)
        # Strings do not all shrink alike, so their errors must not cancel where they would if so.
        spread = 1 + _ERROR_SPREAD * rng.standard_normal((NUM_SCENARIOS, len(values)))
        return (surviving - 1) * spread * noiseless


class Forecast:
    """What a chip's calibration says that noise will do to some Pauli strings of a circuit."""

    def __init__(
        self, chip: Chip, setting: Setting, strings: PauliList, *, is_twirled: bool
    ) -> None:
        circuit, qubits = setting.bound(), setting.compiled.qubits
        self._chip, self._qubits, self._is_twirled = chip, qubits, is_twirled
        self._strings = on_wires(strings, setting.compiled.final_wires)
        self.is_calibrated = any(
            chip.error(name, (q,)) for q in qubits for name in ("sx", "measure")
        )
        wire_of = {qubit: wire for wire, qubit in enumerate(circuit.qubits)}
        self._steps = [
            (step.name, tuple(wire_of[qubit] for qubit in step.qubits), step.params)
            for step in circuit.data
            if step.name != "barrier"
        ]

    @property
    def can_simulate(self) -> bool:
        """Whether `values` is quick. Otherwise there is only `surviving_share`."""
        pairs = sum(len(wires) == 2 for _, wires, _ in self._steps)
        return 4 ** len(self._qubits) * max(pairs, len(self._qubits)) <= _MAX_WORK

    def values(self, strengths: Strengths, factors: np.ndarray) -> np.ndarray:
        """The strings' values before readout, of shape (states, strings).

        ``factors`` holds each state's noise factor.
        """
        channels = (
            (wires, matrix if decay is None else np.exp(-decay)[:, :, None] * matrix)
            for wires, matrix, decay in self._noisy_steps(strengths, factors)
        )
        tables = pauli_tables(channels, len(self._qubits), len(factors))
        return tables[:, *np.array([0, 1, 3, 2])[self._strings.x + 2 * self._strings.z].T]

    def surviving_share(self, strengths: Strengths, factors: np.ndarray) -> np.ndarray:
        """For each state, the share of shots without an error, which bounds how strings shrink."""
        exponents = np.zeros(len(factors))
        for _, _, decay in self._noisy_steps(strengths, factors):
            exponents += 0 if decay is None else decay.mean(axis=1)
        return np.exp(-exponents)

    def readout_fidelities(self, strengths: Strengths) -> np.ndarray:
        """The factor by which the change of basis and the readout shrink each string."""
        exponents = []
        for wire in range(len(self._qubits)):
            flips = self._error("measure", (wire,)) + _SX_PER_LAYER * self._error("sx", (wire,))
            exponents.append(-np.log1p(-2 * flips) * strengths(("measure", wire)))
        return np.exp(-np.transpose(exponents) @ (self._strings.x | self._strings.z).T)

    def _noisy_steps(
        self, strengths: Strengths, factors: np.ndarray
    ) -> Iterator[tuple[tuple[int, ...], np.ndarray, np.ndarray | None]]:
        """Each step's wires and matrix, and minus the logarithm of what it leaves of each Pauli."""
        chip, ends = self._chip, np.zeros(len(self._qubits))
        last = {
            wire: i
            for i, (_, wires, _) in enumerate(self._steps)
            if len(wires) == 2
            for wire in wires
        }
        for index, (name, wires, params) in enumerate(self._steps):
            if name == "rz":
                yield wires, z_rotations(np.array(params, dtype=float)), None
            elif len(wires) == 1:
                # Gates that are merged into a twirling layer, or the change of basis, count there.
                is_merged = self._is_twirled or index > last.get(wires[0], -1)
                decay = np.outer(strengths(("sx", *wires)), self._depolarizing(name, wires))
                yield wires, noiseless_transfer_matrix(name), None if is_merged else decay
            else:
                on = tuple(self._qubits[wire] for wire in wires)
                start, duration = ends[list(wires)].max(), chip.duration(name, on)
                for wire in wires:
                    idle = start - ends[wire] if ends[wire] else 0
                    decay = np.outer(
                        strengths(("decay", wire)), self._relaxation(wire, idle + duration)
                    )
                    if self._is_twirled:
                        layer = _SX_PER_LAYER * self._depolarizing("sx", (wire,))
                        decay += np.outer(strengths(("sx", wire)), layer)
                    yield (wire,), np.eye(4), factors[:, None] * decay
                ends[list(wires)] = start + duration + _SX_PER_LAYER * chip.duration("sx", on[:1])
                # A gate's calibrated error includes its qubits' decay, which is counted above.
                relaxed = duration * sum(map(chip.idle_error_rate, on)) * chip.has_durations
                rest = np.maximum(self._depolarizing(name, wires) - 16 / 15 * relaxed, 0)
                strength = factors * strengths((name, *sorted(wires)))
                yield wires, noiseless_transfer_matrix(name), np.outer(strength, rest)

    def _depolarizing(self, name: str, wires: tuple[int, ...]) -> np.ndarray:
        size = 2 ** len(wires)
        exponent = -np.log1p(-self._error(name, wires) * size / (size - 1))
        return exponent * (np.arange(size**2) > 0)

    def _relaxation(self, wire: int, seconds: float) -> np.ndarray:
        relaxation, dephasing = self._chip.decay_rates(self._qubits[wire])
        return seconds * self._chip.has_durations * np.array([0, dephasing, dephasing, relaxation])

    def _error(self, name: str, wires: tuple[int, ...]) -> float:
        if not self.is_calibrated:
            return _NOMINAL_ERRORS.get(name, _NOMINAL_ERRORS["entangler"])
        error = self._chip.error(name, tuple(self._qubits[wire] for wire in wires))
        return min(error, 0.9 * BROKEN_GATE_ERROR)
