"""Make a circuit's idle times explicit, and fill them with dynamical decoupling."""

from functools import lru_cache

from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import XGate
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay, PadDynamicalDecoupling

from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.snapshot import chip_from, snapshot_of


def scheduled(
    circuit: QuantumCircuit, chip: Chip, qubits: tuple[int, ...], *, decouple: bool
) -> QuantumCircuit:
    """The circuit on the wires with each gate as late as possible, and delays between them.

    With ``decouple``, each idle time that is long enough gets two X gates. They undo the phase
    that a slowly drifting frequency would leave. A chip without durations changes nothing.
    """
    if not chip.has_durations:
        return circuit
    padded = _pass_manager(chip, qubits, decouple and "x" in chip.gates).run(circuit)
    padded.global_phase = 0
    return padded


@lru_cache(maxsize=16)
def _pass_manager(chip: Chip, qubits: tuple[int, ...], decouple: bool) -> PassManager:
    target = chip_from(snapshot_of(chip, qubits)).target
    padding = PadDelay(target=target)
    if decouple:
        padding = PadDynamicalDecoupling(dd_sequence=[XGate(), XGate()], target=target)
    return PassManager([ALAPScheduleAnalysis(target=target), padding])
