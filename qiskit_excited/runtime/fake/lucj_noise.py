"""Put the errors of a compiled circuit onto the gates of the LUCJ circuit that it came from.

Each error of a native gate or of an idle time becomes a depolarising channel of the same fidelity.
On two qubits that commutes with the gates of its pair, so it can be moved out of a Givens rotation.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from math import log1p, prod

import numpy as np

from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.compiler import Compiled, native_steps
from qiskit_excited.sampling.lucj import PHASE, Lucj
from qiskit_excited.sampling.shots import ON_BOTH, ON_FIRST, ON_SECOND, LucjNoise

Wires = tuple[int, ...]


def lucj_noise(lucj: Lucj, compiled: Compiled, chip: Chip, decouples: bool) -> LucjNoise:
    """The noise of a circuit that runs with each gate as late as it can."""
    native = _native_rates(compiled, chip, decouples)
    sites: dict[Wires, list[tuple[int, int]]] = defaultdict(list)
    for index, gate in enumerate(lucj.gates):
        if gate.kind != PHASE:
            sites[gate.first,].append((index, ON_FIRST))
            sites[gate.second,].append((index, ON_SECOND))
            sites[gate.first, gate.second].append((index, ON_BOTH))
    if not compiled.is_on_ladder:
        native, sites = _pooled(native), _pooled(sites)
    rates = np.zeros((len(lucj.gates), 3))
    for wires, own in sites.items():
        if wires in native:
            rates[tuple(np.transpose(own))] = _stretched(native[wires], len(own))
    flips = [chip.error("measure", (compiled.qubits[wire],)) for wire in compiled.final_wires]
    return LucjNoise(rates, np.array(flips))


def _pooled(by_wires: dict[Wires, list]) -> dict[Wires, list]:
    """Routing moves qubits between wires, so all single wires count as one, and so do all pairs."""
    pooled: dict[Wires, list] = defaultdict(list)
    for wires, entries in by_wires.items():
        pooled[(0,) * len(wires)] += entries
    return pooled


def _stretched(rates: list[float], count: int) -> np.ndarray:
    """The same total in ``count`` steps, since the transpiler joins some gates and drops others."""
    totals = np.append(0, np.cumsum(rates))
    return np.diff(np.interp(np.linspace(0, len(rates), count + 1), range(len(totals)), totals))


@dataclass
class _Wire:
    """A wire, as the circuit is read from its end.

    Attributes:
        seconds: From the start of the last instruction read to the measurement.
        pending: The rate of the errors since the last two-qubit gate read.
        link: The wires of that gate.
    """

    seconds: float = 0.0
    pending: float = 0.0
    link: Wires = ()


def _native_rates(compiled: Compiled, chip: Chip, decouples: bool) -> dict[Wires, list[float]]:
    """For each wire and each link, the mean number of errors after each of its two-qubit gates."""
    qubits, width = compiled.qubits, compiled.template.num_qubits
    gate_noise = cache(lambda name, on: _gate_noise(chip, name, tuple(qubits[w] for w in on)))
    idle_rates = [chip.idle_error_rate(qubit) * chip.has_durations for qubit in qubits]
    decouples = decouples and chip.has_durations and "x" in chip.gates
    states = [_Wire() for _ in qubits]
    rates: dict[Wires, list[float]] = defaultdict(list)
    for name, wires in reversed(native_steps(compiled.circuit)):
        rate, duration = gate_noise(name, wires)
        if len(wires) == 1:
            states[wires[0]].pending += rate
            states[wires[0]].seconds += duration
            continue
        link, end = tuple(sorted(wires)), max(states[wire].seconds for wire in wires)
        if all(states[wire].link == link for wire in wires):
            # An error between two gates of one pair spreads over both of its qubits.
            for wire in wires:
                rate += states[wire].pending
                states[wire].pending = 0.0
        for wire in wires:
            state, idle = states[wire], end - states[wire].seconds
            if decouples:
                x_rate, x_seconds = gate_noise("x", (wire,))
                if idle > 2 * x_seconds + 1e-13:  # by more than rounding
                    state.pending, idle = state.pending + 2 * x_rate, idle - 2 * x_seconds
            # Of the 15 Pauli errors on a qubit and its ancilla, 12 act on the qubit.
            through_ancilla = 12 / 15 * rate * (link[1] >= width)
            rates[wire,].append(state.pending + idle * idle_rates[wire] + through_ancilla)
            states[wire] = _Wire(end + duration, 0.0, link)
        rates[link].append(rate)
    for wire, state in enumerate(states):
        if state.link:  # the gates before its first two-qubit gate
            rates[wire,][-1] += state.pending
    return {wires: own[::-1] for wires, own in rates.items()}


def _gate_noise(chip: Chip, name: str, qubits: tuple[int, ...]) -> tuple[float, float]:
    """A gate's mean number of errors, and its duration."""
    duration, size = chip.duration(name, qubits), 2 ** len(qubits)
    # As in Aer, a gate's calibrated error includes its qubits' decay, unless that is larger.
    decay = 1 - prod(1 - duration * chip.idle_error_rate(qubit) for qubit in qubits)
    infidelity = max(chip.error(name, qubits) * (size + 1) / size, decay)
    share = 1 - 1 / size**2
    # A channel that depolarises fully would have an infinite rate.
    return -share * log1p(-min(infidelity / share, 1 - 1e-6)), duration
