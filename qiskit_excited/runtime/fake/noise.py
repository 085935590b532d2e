"""The noise of a simulated backend, restricted to the qubits in use.

Aer's ``NoiseModel`` has no public way to list its errors, so this module reads its attributes.
"""

import json
from dataclasses import dataclass, field
from functools import cache, lru_cache

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.quantum_info import PTM
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError, thermal_relaxation_error
from qiskit_aer.noise.device import basic_device_gate_errors

from qiskit_excited.core.errors import InputError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.snapshot import chip_from, snapshot_of


@dataclass(frozen=True)
class WireNoise:
    """Noise on wires, of which the ``i``-th stands for the ``i``-th physical qubit in use.

    Attributes:
        gates: The quantum errors.
        readout: P(read i | true j) for each wire, of shape (wires, 2, 2).
        decay_times: T1 and T2 of each wire, in the unit of a delay; empty if nothing decays.
    """

    gates: NoiseModel
    readout: np.ndarray
    decay_times: tuple[tuple[float, float], ...] = ()
    _matrices: dict[object, np.ndarray] = field(default_factory=dict)

    def transfer_matrix(
        self, name: str, wires: tuple[int, ...], duration: float | None = None
    ) -> np.ndarray:
        """The Pauli transfer matrix of a noisy gate; for a delay, rz and measure, of the noise."""
        if duration is not None:
            t1, t2 = self.decay_times[wires[0]] if self.decay_times else (np.inf, np.inf)
            matrix = np.diag(np.exp(-duration / np.array([np.inf, t2, t2, t1])))
            matrix[3, 0] = 1 - matrix[3, 3]
            return matrix
        if (key := (name, wires)) not in self._matrices:
            matrix = np.eye(4)
            if name not in ("rz", "measure"):
                matrix = noiseless_transfer_matrix(name)
            default_error = self.gates._default_quantum_errors.get(name)
            error = self.gates._local_quantum_errors.get(name, {}).get(wires, default_error)
            if error is not None:
                matrix = PTM(error.to_quantumchannel()).data.real @ matrix
            self._matrices[key] = matrix
        return self._matrices[key]

    def idle_error(self, wire: int, duration: float) -> QuantumError | None:
        """The decay of a wire during a delay, as Aer takes it."""
        if not self.decay_times:
            return None
        return thermal_relaxation_error(*self.decay_times[wire], duration)


@cache
def noiseless_transfer_matrix(name: str) -> np.ndarray:
    """The Pauli transfer matrix of a gate without angles."""
    return np.asarray(PTM(get_standard_gate_name_mapping()[name]).data.real)


def noise_on(backend: BackendV2, chip: Chip, qubits: tuple[int, ...]) -> WireNoise:
    """The noise that Aer would give these qubits if it simulated the whole, scheduled backend."""
    if isinstance(backend, AerSimulator):
        return _from_noise_model(backend.options.noise_model or NoiseModel(), qubits)
    return _from_snapshot(json.dumps(snapshot_of(chip, qubits)))


# Aer takes seconds to work out the gates' channels, so they are kept for the next device.
@lru_cache(maxsize=16)
def _from_snapshot(snapshot: str) -> WireNoise:
    chip = chip_from(json.loads(snapshot))
    qubits = range(chip.target.num_qubits)
    gates = NoiseModel(basis_gates=chip.gates)
    for name, wires, error in basic_device_gate_errors(target=chip.target):
        if name in chip.gates:
            gates.add_quantum_error(error, name, wires)
    flips = [chip.error("measure", (qubit,)) for qubit in qubits]
    readout = np.array([[[1 - flip, flip], [flip, 1 - flip]] for flip in flips])
    if not chip.has_durations:
        return WireNoise(gates, readout)
    times = [[(time or np.inf) / chip.target.dt for time in chip.decay_times(q)] for q in qubits]
    return WireNoise(gates, readout, tuple((t1, t2) for t1, t2 in times))


def _from_noise_model(model: NoiseModel, qubits: tuple[int, ...]) -> WireNoise:
    gates = NoiseModel(basis_gates=model.basis_gates)
    for name, error in model._default_quantum_errors.items():
        gates.add_all_qubit_quantum_error(error, name)
    for name, errors in model._local_quantum_errors.items():
        for physical, error in errors.items():
            if set(physical) <= set(qubits):
                gates.add_quantum_error(error, name, [qubits.index(q) for q in physical], False)
    if any(len(physical) > 1 for physical in model._local_readout_errors):
        raise InputError("A noise model with readout errors on several qubits cannot be simulated.")
    readout = [model._local_readout_errors.get((q,), model._default_readout_error) for q in qubits]
    matrices = [np.eye(2) if error is None else error.probabilities.T for error in readout]
    return WireNoise(gates, np.array(matrices))
