"""What can be learnt about a primitive before it runs anything, and any estimator as a `Device`.

The V2 interface says nothing of a backend or a precision, so another library's primitive is asked
for the attributes that Qiskit's, Aer's and Runtime's have.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import combinations, pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, DataBin
from qiskit.primitives.containers import EstimatorPubLike
from qiskit.providers import BackendV2
from qiskit.quantum_info import PauliList
from qiskit.transpiler import generate_preset_pass_manager

from qiskit_excited.runtime.interface import Batch, Device, DevicePrimitive
from qiskit_excited.sampling.counts import Reading, Reported, as_integers, error_mixing

Transpile = Callable[[QuantumCircuit], QuantumCircuit]
PLAIN_GATES = {"x", "h", "rx", "ry", "rz", "cx", "cz"}


def _backend_of(primitive: object) -> object:
    """That of another library's primitive. Ours is not asked, since that may take a network."""
    backend = (
        None if isinstance(primitive, DevicePrimitive) else getattr(primitive, "backend", None)
    )
    return backend() if callable(backend) else backend


def takes_shots(primitive: object) -> bool:
    """Whether it runs on a backend, so that its precision means shots and not added noise."""
    return isinstance(primitive, DevicePrimitive) or _backend_of(primitive) is not None


def backend_name(primitive: object) -> str | None:
    """The name of that backend."""
    if isinstance(primitive, DevicePrimitive):
        return primitive.interface.name
    return getattr(_backend_of(primitive), "name", None)


def default_precision(estimator: object) -> float:
    """The estimator's precision when a job gives none; 0 means exact."""
    options = getattr(estimator, "options", None)
    if shots := getattr(options, "default_shots", None):
        return float(shots**-0.5)
    for holder in (estimator, options):
        if (precision := getattr(holder, "default_precision", None)) is not None:
            return float(precision)
    return 0.0


def backend_to_compile_for(primitive: object) -> BackendV2 | None:
    """The primitive's backend, unless it has none or compiles for it itself."""
    backend = _backend_of(primitive)
    return backend if isinstance(backend, BackendV2) else None


def transpiler_for(primitive: object) -> Transpile | None:
    """A transpiler, if the primitive's backend cannot run abstract circuits."""
    backend = backend_to_compile_for(primitive)
    if backend is None or (
        backend.coupling_map is None and {*backend.operation_names} >= PLAIN_GATES
    ):
        return None
    transpile: Transpile = generate_preset_pass_manager(2, backend, seed_transpiler=0).run
    return transpile


def device_of(estimator: BaseEstimatorV2, nominal_shots: int = 1024) -> Device:
    """Our own, or one made of the estimator. One without noise has the nominal shots."""
    if isinstance(estimator, DevicePrimitive):
        return estimator.interface
    precision = default_precision(estimator)
    shots = round(precision**-2) if precision else nominal_shots
    name = backend_name(estimator) or type(estimator).__name__
    return Device(name, shots, _EstimatorMeter(estimator))


class _EstimatorMeter:
    """Implements `Meter` with a PUB for each basis. The estimator's own mitigation applies."""

    def __init__(self, estimator: BaseEstimatorV2) -> None:
        self._estimator, self._transpile = estimator, transpiler_for(estimator)
        self._takes_shots = takes_shots(estimator)
        self._is_noisy = self._takes_shots or default_precision(estimator) > 0

    def couplings(self, width: int) -> list[tuple[int, int]]:
        return list(pairwise(range(width)) if self._transpile else combinations(range(width), 2))

    def on_chip(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
        sent = self._transpile(circuit) if self._transpile else circuit
        return sent, sent.layout.final_index_layout() if sent.layout else [*range(sent.num_qubits)]

    def shot_seconds(self, circuits: Sequence[QuantumCircuit], noise_factor: int) -> float:
        return 0.0

    def measure(self, batches: Sequence[Batch], block_shots: int) -> list[list[Reading]]:
        by_shots: dict[int, list[tuple[int, int, np.ndarray, EstimatorPubLike]]] = defaultdict(list)
        for index, (circuit, _, bases, blocks) in enumerate(batches):
            sent = self.on_chip(circuit)[0]
            for basis in np.flatnonzero(blocks).tolist():
                # Within a basis a string is known by its qubits, and so is the product of two.
                # Row 0 of the table has the strings themselves; the others give their covariance.
                own = np.insert(as_integers(bases.supports(basis)), 0, 0)
                table = own[: None if self._takes_shots else 1, None] ^ own
                masks, places = np.unique(table, return_inverse=True)
                acts = np.array([masks[1:] >> q & 1 for q in range(circuit.num_qubits)], bool).T
                z, x = acts & bases.bases.z[basis], acts & bases.bases.x[basis]
                strings = [p.apply_layout(sent.layout) for p in PauliList.from_symplectic(z, x)]
                # Runtime's estimator takes one precision a job, so shots are rounded to few values.
                shots = round(block_shots * 2 ** (math.ceil(2 * math.log2(blocks[basis])) / 2))
                by_shots[shots].append((index, basis, places, (sent, strings)))
        readings: list[list[Reading]] = [[] for _ in batches]
        for shots, entries in by_shots.items():
            precision = shots**-0.5 if self._is_noisy else None
            job = self._estimator.run([pub for *_, pub in entries], precision=precision)
            for (index, basis, places, _), result in zip(entries, job.result(), strict=True):
                readings[index].append(self._reading(basis, shots, places, result.data))
        return readings

    def _reading(self, basis: int, shots: int, places: np.ndarray, data: DataBin) -> Reported:
        table = np.append(1, np.real(data.evs))[places]
        means = table[0, 1:]
        if not self._takes_shots:
            return Reported(basis, shots, means, np.eye(len(means)) * self._is_noisy * shots**-0.5)
        stds = np.sqrt(np.maximum(1 - means**2, 0) / shots)
        # An estimator's own mitigation makes its errors larger than those of its shots.
        reported = np.linalg.norm(np.append(0, data.stds)[places[0]])
        stds *= max(reported / np.linalg.norm(stds), 1) if stds.any() else 1
        return Reported(basis, shots, means, error_mixing(means, table[1:, 1:]).T * stds)
