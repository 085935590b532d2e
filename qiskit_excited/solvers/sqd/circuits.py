"""The circuits that SQD samples: its own for a molecule or an operator, or the user's."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate

from qiskit_excited.circuits.checks import check_circuit
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.checks import check_list
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.extras import require_extra
from qiskit_excited.evaluation.bit_strings import BitStringSource
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.sqd.amplitudes import cluster_amplitudes
from qiskit_excited.solvers.sqd.lucj import Layer

# An operator evolves its references for as long as it takes to act about this many times.
_MEAN_FLIPS = 2
_TROTTER_STEPS = 2


def lucj_circuits(
    system: ElectronicSystem, lowest: np.uint64, references: np.ndarray, source: BitStringSource
) -> tuple[list[QuantumCircuit], str]:
    """The lowest determinant's LUCJ layer on each reference, and where its amplitudes came from."""
    require_extra("sqd", "making SQD's circuits", "give your own samples (--samples) or circuits")
    size = system.num_orbitals
    coupled = source.coupled_orbitals(size)
    is_closed = int(lowest) >> size == int(lowest) % (1 << size)

    def fit() -> list[Any]:
        return Layer.fitted(cluster_amplitudes(system, lowest), coupled, is_closed).to_json()

    key = [*system.particles, *system.integrals.one_body[0].diagonal().real.tolist()]
    layer = Layer.from_json(source.planned(key, fit))
    return [layer.circuit(reference) for reference in references.tolist()], layer.source


def evolution_circuits(hamiltonian: PauliSum, references: np.ndarray) -> list[QuantumCircuit]:
    """A short Trotter evolution of each reference, as in sample-based Krylov diagonalisation."""
    evolution = QuantumCircuit(hamiltonian.num_qubits)
    if coupling := hamiltonian.select(hamiltonian.x != 0).spread:
        # The terms that flip the same bits stand together, so that what they conserve is kept.
        terms = hamiltonian.select((hamiltonian.x | hamiltonian.z) != 0).to_qiskit()
        step = PauliEvolutionGate(terms, _MEAN_FLIPS**0.5 / coupling / _TROTTER_STEPS)
        evolution = step.definition.repeat(_TROTTER_STEPS).decompose()
    circuits = [QuantumCircuit(hamiltonian.num_qubits) for _ in references]
    for circuit, reference in zip(circuits, references.tolist(), strict=True):
        for qubit in set_bits(reference):
            circuit.x(qubit)
        circuit.compose(evolution, inplace=True)
    return circuits


def checked_circuits(given: Any, num_bits: int) -> list[QuantumCircuit]:
    """A user's circuit or circuits, each of which must give bit strings of this width."""
    circuits = [given] if isinstance(given, QuantumCircuit) else check_list("circuits", given)
    if not circuits:
        raise InputError("circuits is empty")
    for index, circuit in enumerate(circuits):
        name = f"circuits[{index}]"
        if check_circuit(name, circuit).num_parameters:
            raise InputError(f"{name} has free parameters; assign them first")
        if "measure" in circuit.count_ops():
            width, what = circuit.num_clbits, "classical bits"
        elif circuit.layout is not None:
            width, what = len(circuit.layout.final_index_layout()), "qubits before transpiling"
        else:
            width, what = circuit.num_qubits, "qubits"
        if width != num_bits:
            raise InputError(f"{name} has {width} {what}, but the problem needs {num_bits}")
    return circuits
