"""Bit strings from any Sampler, or from this computer's simulators. Nothing else comes back."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.primitives import BaseSamplerV2, BitArray
from qiskit.providers import BackendV2
from qiskit.transpiler import generate_preset_pass_manager

from qiskit_excited.core.bits import masks_of
from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.core.progress import report_stage
from qiskit_excited.evaluation.devices import (
    PLAIN_GATES,
    Transpile,
    backend_name,
    backend_to_compile_for,
    transpiler_for,
)
from qiskit_excited.runtime.interface import runner_of
from qiskit_excited.runtime.options import DEFAULT_SHOTS
from qiskit_excited.sampling.lucj import FOR_SQD, read_lucj
from qiskit_excited.sampling.shots import noiseless_shots

_Json = TypeVar("_Json")
# The rows of a heavy-hex chip are joined at every fourth qubit.
_RUNG_SPACING = 4
# Beyond this many qubits, circuits other than LUCJ are simulated as matrix product states. Their
# bond dimension is capped, which can only change the determinants that are proposed.
_MAX_DENSE_QUBITS, _MAX_BOND = 20, 32


class BitStringSource:
    """Runs SQD's circuits.

    Args:
        sampler: Any V2 sampler; None stands for a noiseless simulation.
        shots: For each circuit; None leaves it to the sampler.
        rng: Draws the simulated shots.
    """

    def __init__(
        self, sampler: BaseSamplerV2 | None, shots: int | None, rng: np.random.Generator
    ) -> None:
        if not isinstance(sampler, BaseSamplerV2 | None):
            raise InputError(f"sampler must be a BaseSamplerV2, not {type(sampler).__name__}")
        self._sampler, self._runner = sampler, runner_of(sampler)
        self._shots, self._rng = shots, rng
        self._transpile = transpiler_for(sampler)
        is_aer = type(sampler).__module__.startswith("qiskit_aer")
        if self._transpile is None and (is_aer or backend_to_compile_for(sampler)):
            self._transpile = _in_plain_gates

    @property
    def name(self) -> str:
        """What the output calls it."""
        if self._sampler is None:
            return "this computer's noiseless simulator"
        return backend_name(self._sampler) or type(self._sampler).__name__

    @property
    def is_dry_run(self) -> bool:
        """Whether only the cost of the shots is wanted."""
        return self._runner is not None and self._runner.options.dry_run

    def coupled_orbitals(self, num_orbitals: int) -> Sequence[int]:
        """The orbitals whose up and down qubits the chip can couple. It lays circuits out so."""
        if self._runner is not None:
            return self._runner.compiler.coupled_orbitals(num_orbitals)
        backend = backend_to_compile_for(self._sampler)
        if backend is not None and (backend.num_qubits or np.inf) < 2 * num_orbitals:
            raise ProblemTooLargeError(
                f"the circuits need {2 * num_orbitals} qubits, and {backend.name} has "
                f"{backend.num_qubits}"
            )
        if backend is not None and backend.coupling_map is not None:
            # A chip of another kind keeps Qiskit's own layout.
            with suppress(InputError):
                if (found := _heavy_hex_layout(backend, num_orbitals)) is not None:
                    self._transpile, coupled = found
                    return coupled
        return range(0, num_orbitals, _RUNG_SPACING)

    def planned(self, key: Sequence[float], decide: Callable[[], _Json]) -> _Json:
        """The JSON value that ``decide`` gives, or gave when a resumed run came this far."""
        return decide() if self._runner is None else self._runner.planned(key, decide)

    def sample(self, circuits: Sequence[QuantumCircuit]) -> np.ndarray:
        """All shots of all the circuits, as masks with qubit i in bit i."""
        measured = [_measured(circuit) for circuit in circuits]
        if self._sampler is None:
            parts = []
            for done, circuit in enumerate(measured):
                report_stage("Sampling", done, len(measured))
                parts.append(self._simulated(circuit))
            return np.concatenate(parts)
        report_stage("Sampling")
        sent = [c if c.layout or not self._transpile else self._transpile(c) for c in measured]
        results = self._sampler.run(sent, shots=self._shots).result()
        return np.concatenate([masks_from(result.join_data()) for result in results])

    def _simulated(self, circuit: QuantumCircuit) -> np.ndarray:
        shots = self._shots or DEFAULT_SHOTS
        if (lucj := read_lucj(circuit)) is not None:
            return noiseless_shots(lucj, shots, self._rng)
        from qiskit_aer.primitives import SamplerV2

        options: dict[str, object] = {}
        if circuit.num_qubits > _MAX_DENSE_QUBITS:
            options["method"] = "matrix_product_state"
            options["matrix_product_state_max_bond_dimension"] = _MAX_BOND
        seed = int(self._rng.integers(2**62))
        sampler = SamplerV2(seed=seed, options={"backend_options": options})
        return masks_from(
            sampler.run([_in_plain_gates(circuit)], shots=shots).result()[0].join_data()
        )


def masks_from(bits: BitArray) -> np.ndarray:
    """Every shot of a ``BitArray`` of any shape, as a mask."""
    return masks_of(bits.to_bool_array(order="little").reshape(-1, bits.num_bits))


def _measured(circuit: QuantumCircuit) -> QuantumCircuit:
    measured = circuit.copy()
    measured.metadata = {**circuit.metadata, FOR_SQD: True}
    if "measure" not in circuit.count_ops():
        measured.remove_final_measurements()  # and with them any idle classical bits
        qubits = circuit.layout.final_index_layout() if circuit.layout else circuit.qubits
        measured.add_register(register := ClassicalRegister(len(qubits), "meas"))
        measured.measure(qubits, register)
    return measured


def _in_plain_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    return transpile(circuit, basis_gates=sorted(PLAIN_GATES), optimization_level=0)


def _heavy_hex_layout(backend: BackendV2, size: int) -> tuple[Transpile, Sequence[int]] | None:
    """A transpiler onto the qubits that our own device would take, and the orbitals they couple."""
    from ffsim.qiskit import PRE_INIT

    from qiskit_excited.runtime.compilation.layout import LadderSearch
    from qiskit_excited.runtime.service.backends import chip_of

    if (ladder := LadderSearch(chip_of(backend), size).default()) is None:
        return None
    layout = list(ladder.qubits[: 2 * size])
    manager = generate_preset_pass_manager(2, backend, initial_layout=layout, seed_transpiler=0)
    manager.pre_init = PRE_INIT
    return manager.run, ladder.rungs
