"""`SectorEstimator`: the simulator behind Qiskit's Estimator interface."""

import pickle
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import lru_cache
from threading import RLock

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ControlledGate, Instruction, Operation, Parameter
from qiskit.circuit.library import PauliEvolutionGate, StatePreparation, UnitaryGate
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveJob, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_excited.circuits.flatten import flatten
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import FixedGate
from qiskit_excited.circuits.synthesis import RotationGate, SuperpositionGate
from qiskit_excited.core.errors import InputError
from qiskit_excited.simulator.simulator import Simulator

# These bound the memory of a long-lived estimator; what is dropped is compiled again if needed.
_CIRCUITS_KEPT = 32
_OBSERVABLES_KEPT = 256

# A PUB, with its circuit's program and parameters as they were when it was submitted.
_Task = tuple[EstimatorPub, Program, tuple[Parameter, ...]]


class SectorEstimator(BaseEstimatorV2):
    """An exact Estimator that works only on the basis states a circuit can reach.

    Circuits of X gates and excitations (qiskit-nature's ``UCC`` and ``HartreeFock``,
    ``PauliEvolutionGate``) run on that sector, under any linear fermion encoding and on up to 64
    qubits. Any other unitary circuit runs on all 2^n amplitudes. Circuits and observables are
    compiled once, and again if they are edited. The solvers of this package also get exact
    overlaps and adjoint gradients from it.

    Args:
        default_precision: The standard deviation of the Gaussian noise added to each value.
        seed: The seed of that noise. Each call draws new noise.

    Raises:
        InputError: ``default_precision`` is negative.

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
        self._programs: dict[Hashable, Program] = {}
        self._lock = RLock()

    @property
    def default_precision(self) -> float:
        """The precision of a PUB that gives none."""
        return self._default_precision

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> PrimitiveJob[PrimitiveResult[PubResult]]:
        """Estimate each PUB's expectation values, with Qiskit's broadcasting rules.

        Args:
            pubs: Tuples of a circuit, observables and, optionally, parameter values and a
                precision.
            precision: The precision of each PUB that gives none, in place of the default.

        Returns:
            A job whose result has ``data.evs`` and ``data.stds`` for each PUB.

        Raises:
            InputError: A circuit is not unitary.
            ProblemTooLargeError: A circuit uses over 64 qubits. If its state does not fit in
                memory, the job's ``result()`` raises this.
        """
        precision = self._default_precision if precision is None else precision
        coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
        # Read and seed now: the caller may change a circuit, or submit again, before the job runs.
        with self._lock:
            tasks = [(p, self._program(p.circuit), tuple(p.circuit.parameters)) for p in coerced]
            job = PrimitiveJob(self._run, tasks, self._rng.spawn(1)[0])
        job._submit()
        return job

    def __getstate__(self) -> dict:
        """A worker gets the settings, and neither the lock nor what was compiled."""
        return {"default_precision": self._default_precision, "seed": self._rng}

    def __setstate__(self, state: dict) -> None:
        SectorEstimator.__init__(self, **state)

    def _run(self, tasks: list[_Task], rng: np.random.Generator) -> PrimitiveResult[PubResult]:
        with self._lock:
            results = [self._run_task(task, rng) for task in tasks]
        return PrimitiveResult(results, metadata={"version": 2})

    def _run_task(self, task: _Task, rng: np.random.Generator) -> PubResult:
        pub, program, parameters = task
        engine = self._simulator.engine(program)
        points = pub.parameter_values.as_array(parameters)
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
        for index in np.argsort(point_of, kind="stable"):
            if point_of[index] != current:
                current = point_of[index]
                psi = engine.run(program.angles(points[current]))
            values[index] = np.vdot(psi, operators[operator_of[index]](psi)).real
        precision = pub.precision or 0.0
        evs = (values + precision * rng.standard_normal(len(values))).reshape(pub.shape)
        data = DataBin(evs=evs, stds=np.full(pub.shape, precision), shape=pub.shape)
        metadata = {"target_precision": precision, "circuit_metadata": pub.circuit.metadata}
        return PubResult(data, metadata=metadata)

    def _program(self, circuit: QuantumCircuit) -> Program:
        """The circuit's program, which is read again only if the circuit's content has changed."""
        key = _fingerprint(circuit)
        program = self._programs.get(key)
        if program is None:
            program = self._programs[key] = _detached(flatten(circuit))
            if len(self._programs) > _CIRCUITS_KEPT:
                del self._programs[next(iter(self._programs))]
        return program


def _detached(program: Program) -> Program:
    """The program with copies of the caller's gates, so that later edits cannot reach it."""
    steps = tuple(
        replace(step, gate=step.gate.copy())
        if isinstance(step, FixedGate) and step.gate.mutable
        else step
        for step in program.steps
    )
    return replace(program, steps=steps, source=None)


@lru_cache(maxsize=_OBSERVABLES_KEPT)
def _observable(terms: tuple[tuple[str, float], ...], qubits: tuple[int, ...] | None) -> PauliSum:
    if set("".join(label for label, _ in terms)) <= set("IXYZ"):
        operator = SparsePauliOp.from_list(terms)
    else:
        operator = SparsePauliOp.from_sparse_observable(SparseObservable.from_list(list(terms)))
    return PauliSum.from_qiskit(operator, qubits)


def _fingerprint(circuit: QuantumCircuit) -> Hashable:
    """An immutable value that is equal for two circuits only if they flatten to one program.

    It must hold everything that `flatten` reads, so it follows the same cases. It builds no
    definition that `flatten` does not need, because synthesis can cost more than the simulation.
    """
    parameters = tuple(circuit.parameters)  # also builds a circuit that is built on demand
    layout = None if circuit.layout is None else tuple(circuit.layout.final_index_layout())
    return parameters, layout, _circuit_key(circuit)


def _circuit_key(circuit: QuantumCircuit) -> Hashable:
    index_of = {qubit: index for index, qubit in enumerate(circuit.qubits)}.__getitem__
    key: list[Hashable] = [circuit.num_qubits, circuit.global_phase]
    for instruction in circuit.data:
        # The instruction's own name and parameters are copies, which miss an edit of the gate.
        gate = instruction.operation
        content = tuple(gate.params) if instruction.is_standard_gate() else _gate_key(gate)
        key.append((gate.name, content, *map(index_of, instruction.qubits)))
    return tuple(key)


def _gate_key(gate: Operation) -> Hashable:
    if isinstance(gate, PauliEvolutionGate):
        operators = gate.operator if isinstance(gate.operator, list) else [gate.operator]
        return "evolution", gate.params[0], *map(_operator_key, operators)
    if isinstance(gate, RotationGate):
        return "rotation", gate.params[0], gate.rotation
    if isinstance(gate, UnitaryGate):
        return "matrix", gate.to_matrix().tobytes()
    if not _has_cheap_definition(gate):
        return _snapshot(gate)
    if (definition := gate.definition) is not None:
        return "definition", _circuit_key(definition)
    return ("matrix", gate.to_matrix().tobytes()) if hasattr(gate, "__array__") else None


def _has_cheap_definition(gate: Operation) -> bool:
    """Whether `flatten` always reads the definition, and the gate keeps it once it is built."""
    if isinstance(gate, ControlledGate):
        return bool(gate.ctrl_state == 2**gate.num_ctrl_qubits - 1)
    is_preparation = isinstance(gate, StatePreparation | SuperpositionGate)
    return isinstance(gate, Instruction) and not is_preparation


def _operator_key(operator: object) -> Hashable:
    if not isinstance(operator, SparsePauliOp) or operator.coeffs.dtype != complex:
        return _snapshot(operator)
    # The public `phase` is computed on each use, which would take a third of the time here.
    paulis = operator.paulis
    x, z, phase = paulis.x, paulis.z, paulis._phase
    return x.tobytes(), z.tobytes(), phase.tobytes(), operator.coeffs.tobytes()


def _snapshot(value: object) -> Hashable:
    """All that an object stores, which includes a gate's definition only if it has been built."""
    kind: type = type(value)
    try:
        return kind, pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return object()  # equal to nothing, so the circuit is read on every run
