"""What a chip's calibration says that noise will do to a circuit's Pauli strings.

This is a plainer model than the one that simulates a fake backend: every error is a Pauli channel,
which only shrinks strings. So its strength can be varied freely, to follow what was measured.
"""

from collections.abc import Callable, Iterator

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_excited.core.meter import Strings
from qiskit_excited.runtime.compilation.chip import BROKEN_GATE_ERROR, Chip
from qiskit_excited.runtime.fake.channels import Channel, pauli_tables, z_rotations
from qiskit_excited.runtime.fake.noise import noiseless_transfer_matrix

# Given a name for a source of error, how many times as strong it is in each of several states.
Strengths = Callable[[tuple[object, ...]], np.ndarray]

# The errors that are assumed of a backend without a calibration, until measurements correct them.
_NOMINAL_ERRORS = {"sx": 3e-4, "x": 3e-4, "measure": 1e-2, "entangler": 1e-2}
# Twirling and a change of basis make each one-qubit gate a general one, which takes two sx.
_SX_PER_LAYER = 2
# Up to this many Pauli strings times two-qubit gates, a forecast takes about a second.
_MAX_WORK = 3_000_000


class Forecast:
    """The forecast for one circuit in the chip's gates, whose wire ``i`` is ``qubits[i]``."""

    def __init__(
        self, chip: Chip, circuit: QuantumCircuit, qubits: tuple[int, ...], *, is_twirled: bool
    ) -> None:
        self._chip, self._qubits, self._is_twirled = chip, qubits, is_twirled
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

    def values(self, strings: Strings, strengths: Strengths, factors: np.ndarray) -> np.ndarray:
        """The strings' values before readout, of shape (states, strings).

        ``factors`` holds each state's noise factor.
        """
        width = len(self._qubits)
        tables = pauli_tables(self._channels(strengths, factors), width, len(factors))
        letters = tuple(
            np.array([0, 1, 3, 2])[(strings.x >> wire & 1) + 2 * (strings.z >> wire & 1)]
            for wire in range(width)
        )
        return tables[(slice(None), *letters)]

    def surviving_share(self, strengths: Strengths, factors: np.ndarray) -> np.ndarray:
        """For each state, the share of shots without an error, which bounds how strings shrink."""
        exponents = np.zeros(len(factors))
        for _, _, decay in self._noisy_steps(strengths, factors):
            exponents += 0 if decay is None else decay.mean(axis=1)
        return np.exp(-exponents)

    def readout_fidelities(self, strings: Strings, strengths: Strengths) -> np.ndarray:
        """The factor by which the change of basis and the readout shrink each string."""
        exponents = []
        for wire in range(len(self._qubits)):
            flips = self._error("measure", (wire,)) + _SX_PER_LAYER * self._error("sx", (wire,))
            exponents.append(-np.log1p(-2 * flips) * strengths(("measure", wire)))
        acts = (strings.x | strings.z) >> np.arange(len(exponents))[:, None] & 1
        return np.exp(-np.transpose(exponents) @ acts)

    def _channels(self, strengths: Strengths, factors: np.ndarray) -> Iterator[Channel]:
        for wires, matrix, decay in self._noisy_steps(strengths, factors):
            yield wires, matrix if decay is None else np.exp(-decay)[:, :, None] * matrix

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
