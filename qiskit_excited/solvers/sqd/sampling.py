"""Where a run's bit strings come from: the user, the user's circuits, or our own circuits."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate

from qiskit_excited.circuits.checks import check_circuit
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import gather_bits, set_bits
from qiskit_excited.core.checks import check_list
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace, Integrals
from qiskit_excited.core.records import SamplingRecord
from qiskit_excited.evaluation.bit_strings import BitStringSource
from qiskit_excited.fermions.ci_vector import spin_strings
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.sqd.lucj import lucj_circuits
from qiskit_excited.solvers.sqd.samples import Samples, read_samples

_WRONG_ELECTRONS = Code(
    "samples-with-wrong-electrons",
    "no sample has the problem's {wanted[0]} up and {wanted[1]} down electrons; they have "
    "{means[0]:.1f} and {means[1]:.1f} on average. All are repaired towards the low "
    "configurations, but check the charge, the spin, and that the right half of a bit string is "
    "spin up",
)


class Sampling(NamedTuple):
    """A run's bit strings.

    Attributes:
        samples: In the order of the problem's orbitals.
        order: The bit that each of theirs has outside, where an FCIDUMP's own order holds.
        is_users: Whether the user gave them or their circuits, and so chose the order of the bits.
    """

    samples: Samples
    order: Sequence[int]
    circuits: Sequence[QuantumCircuit]
    is_users: bool
    record: SamplingRecord

    def counts(self) -> dict[str, float]:
        """As `sampled` would take them again."""
        masks = gather_bits(self.samples.bit_strings, np.argsort(self.order).tolist())
        values = self.samples.counts.astype(float if self.samples.shots is None else int)
        pairs = zip(masks.tolist(), values.tolist(), strict=True)
        return {f"{mask:0{len(self.order)}b}": value for mask, value in pairs}


def sampled(
    target: ElectronicSystem | PauliSum,
    references: np.ndarray,
    source: BitStringSource,
    given: object,
    given_circuits: object,
) -> Sampling:
    """The user's samples, those of the user's circuits, both, or else those of our circuits."""
    is_users = given is not None or given_circuits is not None
    order = _outside_order(target, is_users=is_users)
    parts = [] if given is None else [read_samples(given, len(order))]
    circuits, kind = [], None
    if given_circuits is not None:
        circuits, kind = checked_circuits(given_circuits, len(order)), "your own"
    elif given is None and isinstance(target, PauliSum):
        circuits, kind = evolution_circuits(target, references), "time evolution"
    elif given is None and isinstance(target, ElectronicSystem):
        circuits, kind = lucj_circuits(target, references, source)
    if circuits:
        parts.append(Samples.of(source.sample(circuits)))
    samples = Samples.pooled(parts)
    if is_users:
        samples = Samples.of(gather_bits(samples.bit_strings, order), samples.counts)
    record = SamplingRecord(
        sampler=source.name if circuits else None,
        circuits=len(circuits),
        kind_of_circuits=kind,
        has_given_samples=given is not None,
        file=os.fspath(given) if isinstance(given, str | os.PathLike) else None,
        shots=samples.shots,
        distinct_samples=len(samples.bit_strings),
        right_electrons=None if isinstance(target, PauliSum) else _share_right(samples, target),
    )
    return Sampling(samples, order, circuits, is_users, record)


def in_orbitals_of_samples(space: ActiveSpace, options: Mapping[str, object]) -> ActiveSpace:
    """Undo an FCIDUMP's change to Hartree-Fock orbitals, if there are samples or circuits."""
    info = space.orbital_info
    is_users = any(options.get(name) is not None for name in ("samples", "circuits"))
    if not is_users or info is None or (c := info.orbitals_in_file) is None:
        return space
    (one_body, _), (two_body, *_) = space.integrals.one_body, space.integrals.two_body
    two_body = np.einsum("pi,qj,rk,sl,ijkl->pqrs", c, c, c, c, two_body, optimize=True)
    irreps = tuple(info.irreps[i] for i in np.abs(c).argmax(axis=1))
    info = replace(info, irreps=irreps, file_order=tuple(range(len(c))), orbitals_in_file=None)
    integrals = Integrals.restricted(c @ one_body @ c.T, two_body)
    return ActiveSpace(integrals, space.particles, info, space.constants, is_molecular=False)


def _outside_order(target: ElectronicSystem | PauliSum, *, is_users: bool) -> Sequence[int]:
    """Loading an FCIDUMP sorts its orbitals, which whoever measured elsewhere cannot have known."""
    if isinstance(target, PauliSum):
        return range(target.num_qubits)
    info, size = target.active_space.orbital_info, target.num_orbitals
    in_file = info.file_order if info else None
    if in_file == () and is_users:
        raise InputError(
            "samples and circuits count an FCIDUMP's own orbitals, but this problem is in the "
            "Hartree-Fock orbitals that replaced them; use solve with all of the file's orbitals, "
            "and with no active space"
        )
    return [place + offset for offset in (0, size) for place in in_file or range(size)]


def _share_right(samples: Samples, system: ElectronicSystem) -> float:
    """The share of the shots that need no repair, with a warning if there are none."""
    up, down = map(np.bitwise_count, spin_strings(samples.bit_strings, system.num_orbitals))
    is_right = (up == system.particles[0]) & (down == system.particles[1])
    if not is_right.any():
        means = [float(np.average(each, weights=samples.counts)) for each in (up, down)]
        report(_WRONG_ELECTRONS(wanted=list(system.particles), means=means))
    return float(np.average(is_right, weights=samples.counts))


def evolution_circuits(
    hamiltonian: PauliSum, references: np.ndarray, flips: float = 2, steps: int = 2
) -> list[QuantumCircuit]:
    """A Trotter evolution of each reference, as in sample-based Krylov diagonalisation.

    It lasts as long as the operator takes to act about ``flips`` times.
    """
    evolution = QuantumCircuit(hamiltonian.num_qubits)
    if coupling := hamiltonian.select(hamiltonian.x != 0).spread:
        # The terms that flip the same bits stand together, so that what they conserve is kept.
        terms = hamiltonian.select((hamiltonian.x | hamiltonian.z) != 0).to_qiskit()
        step = PauliEvolutionGate(terms, flips**0.5 / coupling / steps)
        evolution = step.definition.repeat(steps).decompose()
    circuits = [QuantumCircuit(hamiltonian.num_qubits) for _ in references]
    for circuit, reference in zip(circuits, references.tolist(), strict=True):
        for qubit in set_bits(reference):
            circuit.x(qubit)
        circuit.compose(evolution, inplace=True)
    return circuits


def checked_circuits(given: object, num_bits: int) -> list[QuantumCircuit]:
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
