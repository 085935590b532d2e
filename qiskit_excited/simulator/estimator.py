"""`SectorEstimator`: the simulator behind Qiskit's Estimator interface."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import lru_cache
from threading import RLock
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import (
    BaseEstimatorV2,
    DataBin,
    EstimatorPubLike,
    PrimitiveJob,
    PrimitiveResult,
    PubResult,
)
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.flatten import flatten
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import Program
from qiskit_excited.simulator.simulator import Simulator

_CIRCUITS_KEPT = 32


class SectorEstimator(BaseEstimatorV2):
    """An exact Estimator that works only on the basis states a circuit can reach.

    Circuits of X gates and excitations (qiskit-nature's ``UCC`` and ``HartreeFock``,
    ``PauliEvolutionGate``) run on that sector, under any linear fermion encoding and on up to 64
    qubits. Any other unitary circuit runs on all 2^n amplitudes. Circuits and observables are
    compiled once. The solvers of this package also get exact overlaps and adjoint gradients.

    Args:
        default_precision: The standard deviation of the Gaussian noise added to each value.
        seed: Seeds that noise. Each call draws new noise.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> SectorEstimator().run([(bell, ["ZZ", "YY"])]).result()[0].data.evs.round(9)
        array([ 1., -1.])
    """

    def __init__(
        self, *, default_precision: float = 0.0, seed: int | np.random.Generator | None = None
    ) -> None:
        if not default_precision >= 0:
            raise InputError(f"default_precision must be 0 or more, not {default_precision}")
        self._default_precision = default_precision
        self._rng = np.random.default_rng(seed)
        self._simulator = Simulator()
        self._programs: dict[Hashable, tuple[Program, list[Any]]] = {}
        self._lock = RLock()

    @property
    def default_precision(self) -> float:
        """The precision of a PUB that gives none."""
        return self._default_precision

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> PrimitiveJob[PrimitiveResult[PubResult]]:
        """Estimate each PUB's expectation values, with Qiskit's broadcasting rules."""
        precision = self._default_precision if precision is None else precision
        coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
        # Read and seed now: the caller may change a circuit, or submit again, before the job runs.
        with self._lock:
            programs = [self._program(pub.circuit) for pub in coerced]
            job = PrimitiveJob(self._run, coerced, programs, self._rng.spawn(1)[0])
        job._submit()
        return job

    def __getstate__(self) -> dict[str, Any]:
        return {"default_precision": self._default_precision, "seed": self._rng}

    def __setstate__(self, state: dict[str, Any]) -> None:
        SectorEstimator.__init__(self, **state)

    def _run(
        self, pubs: list[EstimatorPub], programs: list[Program], rng: np.random.Generator
    ) -> PrimitiveResult[PubResult]:
        with self._lock:
            results = [self._run_pub(*pair, rng) for pair in zip(pubs, programs, strict=True)]
        return PrimitiveResult(results, metadata={"version": 2})

    def _run_pub(self, pub: EstimatorPub, program: Program, rng: np.random.Generator) -> PubResult:
        engine = self._simulator.engine(program)
        points = pub.parameter_values.as_array(pub.circuit.parameters)
        points = points.reshape(pub.parameter_values.size, program.num_parameters).astype(float)
        qubits = program.placement.physical if program.placement else None
        operators = [
            self._simulator.operator(engine.sector, _observable(tuple(terms.items()), qubits))
            for terms in pub.observables.ravel().tolist()
        ]
        point_of, operator_of = (
            np.broadcast_to(np.arange(array.size).reshape(array.shape), pub.shape).ravel()
            for array in (pub.parameter_values, pub.observables)
        )
        values, current = np.empty(len(point_of)), -1
        for place in np.argsort(point_of, kind="stable"):
            if point_of[place] != current:
                current = point_of[place]
                psi = engine.run(program.angles(points[current]))
            values[place] = np.vdot(psi, operators[operator_of[place]](psi)).real
        precision = pub.precision or 0.0
        evs = (values + precision * rng.standard_normal(len(values))).reshape(pub.shape)
        data = DataBin(evs=evs, stds=np.full(pub.shape, precision), shape=pub.shape)
        metadata = {"target_precision": precision, "circuit_metadata": pub.circuit.metadata}
        return PubResult(data, metadata=metadata)

    def _program(self, circuit: QuantumCircuit) -> Program:
        """The circuit's program, read again only if its instructions have changed."""
        parameters = tuple(circuit.parameters)
        custom = [item.operation for item in circuit.data if not item.is_standard_gate()]
        instructions = tuple(
            (item.name, item.qubits, *(p for p in item.params if isinstance(p, Hashable)))
            for item in circuit.data
        )
        wires = tuple(circuit.qubits), circuit.global_phase
        key = wires, parameters, instructions, tuple(map(id, custom))
        if key not in self._programs:
            if len(self._programs) == _CIRCUITS_KEPT:
                del self._programs[next(iter(self._programs))]
            self._programs[key] = flatten(circuit), custom  # holding them keeps their ids theirs
        return self._programs[key][0]


@lru_cache(maxsize=256)
def _observable(terms: tuple[tuple[str, float], ...], qubits: tuple[int, ...] | None) -> PauliSum:
    if set("".join(label for label, _ in terms)) <= set("IXYZ"):
        operator = SparsePauliOp.from_list(terms)
    else:
        operator = SparsePauliOp.from_sparse_observable(SparseObservable.from_list(list(terms)))
    return PauliSum.from_qiskit(operator, qubits)
