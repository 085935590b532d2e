"""Decide how a state is prepared: on which qubits, and with how many gates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.circuits.gate_counts import two_qubit_gates_of
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.core.estimates import scenario_bias
from qiskit_excited.core.meter import Meter
from qiskit_excited.core.progress import report_stage
from qiskit_excited.evaluation.planned.fitting import ShallowCircuit, closer_circuits
from qiskit_excited.evaluation.planned.matrices import Frame
from qiskit_excited.evaluation.planned.tapered import Amplitudes, Tapering
from qiskit_excited.evaluation.planned.tomography import Tomography

# A whole density matrix takes 3,281 bases at the first width. One operator takes far fewer.
MAX_QUBITS_FOR_MATRICES, MAX_QUBITS_FOR_ENERGY = 8, 10
# Checking the electron counts turns one operator's few strings into many, which pays up to here.
_MAX_CHECKED_QUBITS = 7
# On today's chips, noise outweighs any gain well before this many two-qubit gates.
_MAX_GATES = 40
# Real noise is less regular than a calibration, so this share of it is expected to outlast ZNE.
_UNMITIGATED_SHARE = 0.05
# A bias is a cautious estimate, and a circuit's own error a sure one, so the bias counts this much.
_BIAS_WEIGHT = 0.4
# A deeper circuit is weighed against its noise only if it leaves less than this share of the error.
_WORTH_WEIGHING = 0.8
# The search ends once this many more gates have not led to such a circuit.
_PATIENCE = 8


class Subject(NamedTuple):
    """A state to prepare, and what is wanted of it.

    Attributes:
        operator: The one operator that is needed. None asks for the whole density matrix.
        passes_check: For basis states, whether they have the state's electron counts.
        sensitivities: For a frame, the first-order change of every reported energy, as linear
            functions of the table that are zero for the state itself.
        judged: Combinations of those energies, one to a row, by whose errors a circuit is judged.
        given: The circuit to send as it is. None asks for a shallow one to be fitted.
    """

    state: Amplitudes
    operator: PauliSum | None
    passes_check: Callable[[np.ndarray], np.ndarray]
    sensitivities: Callable[[Frame], np.ndarray]
    judged: np.ndarray
    given: State | None = None

    @property
    def tapering(self) -> Tapering:
        """Its qubits, in no particular basis."""
        limit = MAX_QUBITS_FOR_MATRICES if self.operator is None else MAX_QUBITS_FOR_ENERGY
        if self.given is None:
            return Tapering.of(self.state, limit)
        if (width := self.given.program.num_qubits) > limit:
            raise ProblemTooLargeError(
                f"a circuit that is sent as it is may have {limit} qubits here, not {width}; "
                "refit=True (--refit) fits a shallow one on the qubits that the state needs"
            )
        return Tapering(0, tuple(1 << qubit for qubit in range(width)))


class GivenCircuit(NamedTuple):
    """What a `ShallowCircuit` tells of itself, for a circuit that is sent as it is."""

    width: int
    num_two_qubit_gates: int
    circuit: QuantumCircuit
    vector: np.ndarray


@dataclass(frozen=True, eq=False)
class Preparation:
    """A subject's frame and circuit.

    Attributes:
        coefficients: Each energy's sensitivity: a constant, and then one for each string.
        extrapolates: Whether it is to be measured at several noise factors, if the meter has any.
        is_wide: Whether those are the meter's ``wide_noise_factors``.
    """

    frame: Frame
    shallow: ShallowCircuit | GivenCircuit
    coefficients: np.ndarray
    extrapolates: bool = True
    is_wide: bool = False

    @classmethod
    def from_json(cls, subject: Subject, meter: Meter, stored: Any) -> Preparation:
        """The inverse of `to_json`."""
        folding = {"extrapolates": stored["extrapolates"], "is_wide": stored.get("wide", False)}
        if subject.given is not None:
            return replace(next(candidates(subject, meter)), **folding)
        tapering = Tapering(stored["origin"], tuple(stored["flips"]))
        links = tuple((control, target) for control, target in stored["links"])
        shallow = ShallowCircuit(tapering.width, links, np.array(stored["angles"]), stored["real"])
        frame = _frame(subject, tapering, meter, shallow.is_real)
        coefficients = frame.coefficients(subject.sensitivities(frame))
        return cls(frame, shallow, coefficients, **folding)

    def to_json(self) -> dict[str, Any]:
        """All that was decided."""
        folding = {"extrapolates": self.extrapolates, "wide": self.is_wide}
        if isinstance(self.shallow, GivenCircuit):
            return folding
        return folding | {
            "origin": self.frame.tapering.origin,
            "flips": self.frame.tapering.flips,
            "links": self.shallow.links,
            "angles": self.shallow.angles.tolist(),
            "real": self.shallow.is_real,
        }

    @property
    def is_refitted(self) -> bool:
        """Whether the circuit was fitted to the state, and is not the one that was trained."""
        return isinstance(self.shallow, ShallowCircuit)

    @property
    def is_measured(self) -> bool:
        """False if the energy is known without a shot, as that of one basis state is."""
        return len(self.frame.strings.x) > 0

    @cached_property
    def noiseless(self) -> np.ndarray:
        """The strings' values in the circuit's own state."""
        return self.frame.values_of(self.shallow.vector)

    @cached_property
    def tomography(self) -> Tomography:
        """How they are measured."""
        return Tomography(self.frame.strings, self.shallow.vector)

    @property
    def circuit_errors(self) -> np.ndarray:
        """To first order, how far the circuit leaves each energy from that of the state itself."""
        return self.coefficients @ np.append(1, self.noiseless)

    def noise_factors(self, meter: Meter) -> tuple[int, ...]:
        """Without a two-qubit gate there is nothing to fold."""
        if not (self.shallow.num_two_qubit_gates and self.extrapolates):
            return (1,)
        return meter.wide_noise_factors if self.is_wide else meter.noise_factors

    def expected_biases(self, meter: Meter) -> np.ndarray:
        """To first order, what noise will leave in each energy, for each scenario."""
        biases = None
        if self.is_measured:
            factors = self.noise_factors(meter)
            biases = meter.biases(self.shallow.circuit, self.frame.strings, self.noiseless, factors)
        if biases is None:
            return np.zeros((1, len(self.coefficients)))
        return biases @ self.coefficients[:, 1:].T


def needs_shots(subject: Subject, meter: Meter) -> bool:
    """Whether `Preparation.is_measured` will hold."""
    return (
        len(_frame(subject, subject.tapering, meter, np.isrealobj(subject.state.values)).strings.x)
        > 0
    )


def candidates(subject: Subject, meter: Meter) -> Iterator[Preparation]:
    """The subject with ever more gates, or with its own circuit."""
    rng, tapering, given = np.random.default_rng(0), subject.tapering, subject.given
    if given is None:
        tapering = tapering.for_a_line(subject.state, rng)
    target = tapering.vector(subject.state)
    frame = _frame(subject, tapering, meter, np.isrealobj(target))
    coefficients = frame.coefficients(subject.sensitivities(frame))
    if given is not None:
        # A transpiled circuit is rebuilt on the qubits that it uses.
        own = replace(given.program, source=None) if given.program.placement else given.program
        gates, circuit = two_qubit_gates_of(given) or 0, State(own, given.point).circuit()
        yield Preparation(frame, GivenCircuit(tapering.width, gates, circuit, target), coefficients)
        return
    couplings = meter.couplings(tapering.width) if tapering.width > 1 else []
    for shallow in islice(closer_circuits(target, couplings, rng), _MAX_GATES + 1):
        report_stage("Fitting a shallow circuit", len(shallow.links))
        yield Preparation(frame, shallow, coefficients)


def best_of(
    growing: Iterator[Preparation], subject: Subject, meter: Meter, accuracy: float
) -> Preparation:
    """Add gates until the circuit's error is below ``accuracy``, or their noise outweighs it."""
    best, best_total, last_error, last_gain = None, np.inf, np.inf, 0
    for candidate in growing:
        gates = candidate.shallow.num_two_qubit_gates
        error = np.abs(subject.judged @ candidate.circuit_errors).max()
        if error > _WORTH_WEIGHING * last_error:
            if gates >= last_gain + _PATIENCE:
                break
            continue
        last_gain = gates
        last_error, noise = error, _noise(candidate, subject.judged, meter)
        if error + noise < best_total:
            best, best_total = candidate, error + noise
        if error < accuracy or noise > best_total:
            break
    assert best is not None
    return best


def expected_errors(
    preparations: Sequence[Preparation], results: np.ndarray, meter: Meter, *, is_cautious: bool
) -> np.ndarray:
    """For combinations of the energies, the circuits' own error plus the bias that is foreseen."""
    errors = sum(each.circuit_errors for each in preparations)
    weight = 1 if is_cautious else _BIAS_WEIGHT
    return np.abs(results @ errors) + weight * expected_biases(preparations, results, meter)


def expected_biases(
    preparations: Sequence[Preparation], results: np.ndarray, meter: Meter
) -> np.ndarray:
    """The second of those parts alone."""
    return scenario_bias(sum(each.expected_biases(meter) for each in preparations) @ results.T)


def _noise(candidate: Preparation, judged: np.ndarray, meter: Meter) -> float:
    noise = scenario_bias(candidate.expected_biases(meter) @ judged.T)
    if len(candidate.noise_factors(meter)) > 1:
        unmitigated = replace(candidate, extrapolates=False).expected_biases(meter) @ judged.T
        noise += _UNMITIGATED_SHARE * scenario_bias(unmitigated)
    return _BIAS_WEIGHT * float(noise.max())


def _frame(subject: Subject, tapering: Tapering, meter: Meter, is_real: bool) -> Frame:
    is_checked = meter.mitigates and (
        subject.operator is None or tapering.width <= _MAX_CHECKED_QUBITS
    )
    is_kept = subject.passes_check(tapering.states) | (not is_checked)
    return Frame(tapering, is_kept, is_real, subject.operator)
