"""Decide how a state is prepared: on which qubits, and with how many gates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.circuits.gate_counts import two_qubit_gates_of
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.core.estimates import scenario_bias
from qiskit_excited.core.progress import report_stage
from qiskit_excited.evaluation.density import Frame
from qiskit_excited.evaluation.shallow import Amplitudes, ShallowCircuit, Tapering, closer_circuits
from qiskit_excited.runtime.interface import Device

if TYPE_CHECKING:
    from qiskit_excited.runtime.bias import Forecast

# A whole density matrix takes 3,281 bases at the first width. One operator takes far fewer.
_MAX_QUBITS_FOR_MATRICES, _MAX_QUBITS_FOR_ENERGY = 8, 10
# A bias is a cautious estimate, and a circuit's own error a sure one, so the bias counts this much.
BIAS_WEIGHT = 0.4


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
        limit = _MAX_QUBITS_FOR_MATRICES if self.operator is None else _MAX_QUBITS_FOR_ENERGY
        if self.given is None:
            return Tapering.of(self.state, limit)
        if (width := self.given.program.num_qubits) > limit:
            raise ProblemTooLargeError(
                f"a circuit that is sent as it is may have {limit} qubits here, not {width}; "
                "refit=True (--refit) fits a shallow one on the qubits that the state needs"
            )
        return Tapering(0, tuple(1 << qubit for qubit in range(width)))

    def frame(self, tapering: Tapering, device: Device, max_checked_qubits: int = 7) -> Frame:
        """Checking the electrons turns one operator's few strings into many, so it pays on few."""
        pays = self.operator is None or tapering.width <= max_checked_qubits
        is_kept = self.passes_check(tapering.states) | (not (device.mitigates and pays))
        return Frame(tapering, is_kept, np.isrealobj(self.state.values), self.operator)


class GivenCircuit(NamedTuple):
    """What a `ShallowCircuit` tells of itself, for a circuit that is sent as it is."""

    num_two_qubit_gates: int
    circuit: QuantumCircuit
    vector: np.ndarray


class StoredPreparation(TypedDict, total=False):
    """All that was decided of a preparation, for a journal. A given circuit has the first two."""

    extrapolates: bool
    wide: bool
    origin: int
    flips: Sequence[int]
    links: Sequence[Sequence[int]]
    angles: list[float]
    real: bool


@dataclass(frozen=True, eq=False)
class Preparation:
    """A subject's frame and circuit on a device.

    Attributes:
        coefficients: Each energy's sensitivity: a constant, and then one for each string.
        extrapolates: Whether it is measured at several noise factors, if the device has any.
        is_wide: Whether those are the device's ``wide_noise_factors``.
    """

    device: Device
    frame: Frame
    shallow: ShallowCircuit | GivenCircuit
    coefficients: np.ndarray
    extrapolates: bool = True
    is_wide: bool = False

    @classmethod
    def from_json(cls, subject: Subject, device: Device, stored: StoredPreparation) -> Preparation:
        """The inverse of `to_json`."""
        if subject.given is None:
            frame = subject.frame(Tapering(stored["origin"], tuple(stored["flips"])), device)
            links, angles = tuple((a, b) for a, b in stored["links"]), np.array(stored["angles"])
            shallow = ShallowCircuit(frame.tapering.width, links, angles, stored["real"])
            found = cls(device, frame, shallow, frame.coefficients(subject.sensitivities(frame)))
        else:
            found = next(candidates(subject, device))
        return replace(found, extrapolates=stored["extrapolates"], is_wide=bool(stored.get("wide")))

    def to_json(self) -> StoredPreparation:
        """What a journal keeps of it."""
        stored = StoredPreparation(extrapolates=self.extrapolates, wide=self.is_wide)
        if isinstance(shallow := self.shallow, ShallowCircuit):
            stored |= {"origin": self.frame.tapering.origin, "flips": self.frame.tapering.flips}
            stored |= {"links": shallow.links, "angles": shallow.angles.tolist()}
            stored["real"] = shallow.is_real
        return stored

    @property
    def is_refitted(self) -> bool:
        """Whether the circuit was fitted to the state, and is not the one that was trained."""
        return isinstance(self.shallow, ShallowCircuit)

    @cached_property
    def noiseless(self) -> np.ndarray:
        """The strings' values in the circuit's own state."""
        return self.frame.values_of(self.shallow.vector)

    @property
    def circuit_errors(self) -> np.ndarray:
        """To first order, how far the circuit leaves each energy from that of the state itself."""
        return self.coefficients @ np.append(1, self.noiseless)

    @property
    def noise_factors(self) -> tuple[int, ...]:
        """Without a two-qubit gate there is nothing to fold."""
        if not (self.shallow.num_two_qubit_gates and self.extrapolates):
            return (1,)
        return self.device.wide_noise_factors if self.is_wide else self.device.noise_factors

    @cached_property
    def forecast(self) -> Forecast | None:
        """What noise is expected to do to its strings; None if nothing is known of that."""
        if self.device.bias is None or not self.frame.needs_shots:
            return None
        return self.device.bias.forecast(self.shallow.circuit, self.frame.strings)

    def biases(self, values: np.ndarray) -> np.ndarray | None:
        """What it leaves in these values of the strings, for each scenario."""
        if self.device.bias is None or self.forecast is None:
            return None
        return self.device.bias.biases(self.forecast, values, self.noise_factors)


def candidates(subject: Subject, device: Device, max_gates: int = 40) -> Iterator[Preparation]:
    """The subject with its own circuit, or with ever more gates. Noise ends any gain before 40."""
    rng, tapering, given = np.random.default_rng(0), subject.tapering, subject.given
    if given is None:
        tapering = tapering.for_a_line(subject.state, rng)
    frame, target = subject.frame(tapering, device), tapering.vector(subject.state)
    coefficients = frame.coefficients(subject.sensitivities(frame))
    if given is not None:
        # A transpiled circuit is rebuilt on the qubits that it uses.
        own = replace(given.program, source=None) if given.program.placement else given.program
        gates, circuit = two_qubit_gates_of(given) or 0, State(own, given.point).circuit()
        yield Preparation(device, frame, GivenCircuit(gates, circuit, target), coefficients)
        return
    couplings = device.meter.couplings(tapering.width) if tapering.width > 1 else []
    for shallow in islice(closer_circuits(target, couplings, rng), max_gates + 1):
        report_stage("Fitting a shallow circuit", len(shallow.links))
        yield Preparation(device, frame, shallow, coefficients)


def best_of(growing: Iterable[Preparation], judged: np.ndarray, accuracy: float) -> Preparation:
    """Add gates until the circuit's error is below ``accuracy``, or their noise outweighs it."""
    best, best_total, last_error, last_gain = None, np.inf, np.inf, 0
    for candidate in growing:
        gates = candidate.shallow.num_two_qubit_gates
        error = np.abs(judged @ candidate.circuit_errors).max()
        # A deeper circuit is weighed only if it gains a fifth, and eight idle gates end the search.
        if error > 0.8 * last_error:
            if gates >= last_gain + 8:
                break
            continue
        last_gain, last_error, bias = gates, error, expected_biases([candidate], judged)
        if len(candidate.noise_factors) > 1:
            # Real noise is less regular than a calibration, so some of it will outlast ZNE.
            bias += 0.05 * expected_biases([replace(candidate, extrapolates=False)], judged)
        noise = BIAS_WEIGHT * bias.max()
        if error + noise < best_total:
            best, best_total = candidate, error + noise
        if error < accuracy or noise > best_total:
            break
    assert best is not None
    return best


def expected_biases(preparations: Sequence[Preparation], results: np.ndarray) -> np.ndarray:
    """To first order, what noise will leave in these combinations of the energies."""
    shifts = np.zeros((1, len(results)))
    for each in preparations:
        if (biases := each.biases(each.noiseless)) is not None:
            shifts = shifts + biases @ each.coefficients[:, 1:].T @ results.T
    return scenario_bias(shifts)
