"""Our own device for a planned measurement: circuits and bases in, counts out."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_excited.runtime.batching import Request, Setting
from qiskit_excited.runtime.bias import BiasModel, setting_of
from qiskit_excited.runtime.interface import Batch, Device
from qiskit_excited.runtime.options import DEFAULT_NOISE_FACTORS, FACTORS_NEEDED
from qiskit_excited.runtime.runner import Runner
from qiskit_excited.sampling.counts import Counted, Reading, Tally
from qiskit_excited.sampling.estimation import Bases, on_wires

# A line through these needs 1.4 times the shots of one factor, and one through 1 and 5 needs 2.25.
_WIDE_NOISE_FACTORS = (1, 11)


def interface_of(runner: Runner) -> Device:
    """What the runner offers a planned measurement."""
    options, mitigates = runner.options, runner.options.mitigation != "none"
    factors = tuple(options.noise_factors) if options.mitigation == "zne" else (1,)
    if len(factors) > 1 and FACTORS_NEEDED[options.extrapolator] == 2:
        factors = factors[0], factors[-1]  # for given shots, its two ends fix a line best
    is_free = options.noise_factors == DEFAULT_NOISE_FACTORS and len(factors) == 2
    return Device(
        runner.compiler.chip.name,
        options.default_shots,
        DeviceMeter(runner),
        budget=runner,
        plans=runner,
        bias=BiasModel(runner.compiler, options),
        has_own_shots=options.shots is not None,
        has_own_cap=options.has_own_cap,
        spends=options.spends,
        mitigates=mitigates,
        calibrates=mitigates,
        noise_factors=factors,
        wide_noise_factors=_WIDE_NOISE_FACTORS if is_free else factors,
        extrapolator=options.extrapolator,
    )


class DeviceMeter:
    """Implements `Meter`."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._compiler = runner, runner.compiler

    def couplings(self, width: int) -> list[tuple[int, int]]:
        links = self._compiler.chip.links_among(self._compiler.qubits_for(width))
        return sorted({(min(link), max(link)) for link in links})

    def on_chip(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
        compiled = setting_of(self._compiler, circuit).compiled
        whole = QuantumCircuit(self._compiler.chip.target.num_qubits)
        ends = [compiled.qubits[wire] for wire in compiled.final_wires]
        return whole.compose(compiled.circuit, compiled.qubits), ends

    def shot_seconds(self, circuits: Sequence[QuantumCircuit], noise_factor: int) -> float:
        longest = max(setting_of(self._compiler, circuit).compiled.seconds for circuit in circuits)
        return longest * noise_factor + self._compiler.chip.repetition_delay

    def measure(self, batches: Sequence[Batch], block_shots: int) -> list[list[Reading]]:
        settings, moved = [], []
        with self._runner.lock:
            for circuit, factor, bases, blocks in batches:
                compiled = setting_of(self._compiler, circuit).compiled
                wires = compiled.final_wires
                strings, letters = on_wires(bases.strings, wires), on_wires(bases.bases, wires)
                moved.append(Bases(strings, letters, bases.members))
                labels = np.repeat(moved[-1].labels, blocks).tolist()
                settings += [Setting(compiled, np.empty(0), label, factor) for label in labels]
            twirl = self._runner.options.mitigation != "none"
            request = Request("estimator", settings, block_shots, twirl=twirl, is_planned=True)
            tallies = (each.tallies[0] for each in self._runner.measure([request])[0])
        return [
            [
                Counted(basis, Tally.joined(list(islice(tallies, count))), bases.supports(basis))
                for basis, count in enumerate(batch.blocks.tolist())
                if count
            ]
            for batch, bases in zip(batches, moved, strict=True)
        ]
