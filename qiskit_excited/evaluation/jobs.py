"""Collect what is to be measured, run it as one job of a primitive, and hand the values back.

Each request returns a function that gives its values once the job has run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import combinations
from math import log2
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, DataBin, SamplerPubResult
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp

from qiskit_excited.circuits.paulis import PauliSum, distinct_strings, pauli_list
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Support
from qiskit_excited.core.bits import mask_of, signs
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import SAMPLED_ROWS, error_draws, sampled_rows
from qiskit_excited.core.progress import JobNews, report_job
from qiskit_excited.core.units import counted, rough_duration
from qiskit_excited.evaluation.circuits import (
    Runnable,
    compute_uncompute,
    measurable_part,
    measured_qubits,
    preparation,
    swap_test,
)
from qiskit_excited.evaluation.devices import Transpile, default_precision, takes_shots
from qiskit_excited.runtime.interface import DevicePrimitive
from qiskit_excited.sampling.counts import error_mixing, unfold_readout
from qiskit_excited.sampling.estimation import shared_bases

if TYPE_CHECKING:
    from qiskit_algorithms.state_fidelities import BaseStateFidelity

Pending = Callable[[], np.ndarray]
# A Pauli string's X and Z masks, and for each string that was measured the rows of its value.
_String = tuple[int, int]
_Readings = dict[_String, np.ndarray]

# What a result reports is measured once, so halving its error adds little to a run's cost.
FINAL_SHOT_FACTOR = 4
# Covariances need the product of each two strings of a basis, whose number grows quadratically.
_MAX_PRODUCTS = 256
# Readout unfolding tabulates all 2**bits outcomes, a million at this width. Wider circuits are left
# unmitigated.
_MAX_MITIGATED_BITS = 20
_FIT_FAILED = Code(
    "zne-fit-failed", "the zero-noise fit failed or was unphysical for {count} measured values"
)


class Load(NamedTuple):
    """One circuit of a job, run at several points, with the Pauli strings measured at each."""

    points: int
    gates: int
    strings: int = 0


class JobClock:
    """Says what each of a primitive's jobs holds before it is sent, and how long it may take.

    Args:
        name: What to call a job.
        is_timed: False where a queue or a journal decides how long a job takes.
    """

    def __init__(self, name: str, *, is_timed: bool) -> None:
        self._name, self._is_timed = name, is_timed
        self._num_jobs = self._num_circuits = 0
        self._seconds_per_circuit = 0.0
        # Seconds for each unit of work, by the rounded logarithm of a job's work.
        self._paces: dict[int, float] = {}

    @contextmanager
    def running(
        self, purpose: str, loads: Sequence[Load], *, trains: bool = False
    ) -> Iterator[None]:
        """Announce a job, and time the block that runs it. One that trains times the solve."""
        # The unit is one Pauli string, which on Aer's matrix product states is worth ten gates.
        work = max(sum(points * (1 + strings + gates / 10) for points, gates, strings in loads), 1)
        circuits, size = sum(load.points for load in loads), round(log2(work))
        _, gates, strings = map(max, zip(*loads, strict=True))
        self._num_jobs += 1
        text = (
            f"{self._name} {self._num_jobs:,}, for {purpose}, has {counted(circuits, 'circuit')} "
            f"of {'up to ' * (len(loads) > 1)}{counted(gates, 'gate')}"
        ) + f" and {counted(strings, 'Pauli string')}" * bool(strings)
        seconds = 1e-4 * work * self._is_timed  # a fast simulator's pace, until a job is timed
        # A job that is over five doublings away says little, since overheads slow small jobs.
        if alike := [known for known in self._paces if abs(known - size) <= 5]:
            seconds = work * self._paces[min(alike, key=lambda known: abs(known - size))]
            text += f"; roughly {rough_duration(seconds)}" * (seconds >= 1)
        report_job(JobNews(text, seconds, self._estimate()))
        began = monotonic()
        yield
        seconds = monotonic() - began
        # A short first job may have spent its time on loading libraries.
        if self._is_timed and (self._num_jobs > 1 or seconds >= 10):
            self._paces[size] = seconds / work
            self._seconds_per_circuit = max(self._seconds_per_circuit, trains * seconds / circuits)
        self._num_circuits += circuits
        done = counted(self._num_jobs, self._name), counted(self._num_circuits, "circuit")
        report_job(JobNews("{} with {} done".format(*done), 0.0, self._estimate()))

    def _estimate(self, shifts: int = 4, parameters: int = 20, steps: int = 100) -> str | None:
        if not (seconds := self._seconds_per_circuit):
            return None
        return (
            f"One circuit takes up to {rough_duration(seconds)}, and a step of the optimiser runs "
            f"about {shifts} for each parameter. A state of {parameters} parameters and {steps} "
            f"steps would take roughly {rough_duration(seconds * shifts * parameters * steps)}."
        )


@dataclass
class Link:
    """A primitive, with all that is remembered from one job to the next.

    Attributes:
        use_swap_test: Whether a Sampler runs the destructive SWAP test, not compute-uncompute.
        conserved: Diagonal operators to postselect on in compute-uncompute. A shot is dropped if
            it has another eigenvalue of one of them than the reference state.
        readings: The strings that an estimator's final measurements have read on each state.
    """

    primitive: BaseEstimatorV2 | BaseSamplerV2 | BaseStateFidelity
    clock: JobClock
    transpile: Transpile | None
    use_swap_test: bool = False
    conserved: Sequence[PauliSum] = ()
    readings: WeakKeyDictionary[State, _Readings] = field(default_factory=WeakKeyDictionary)
    _transpiled: WeakKeyDictionary[Runnable, Runnable] = field(default_factory=WeakKeyDictionary)

    def sent(self, abstract: Runnable, *, is_placed: bool) -> Runnable:
        """The circuit, transpiled if it must be."""
        if self.transpile is None or is_placed:
            return abstract
        if abstract not in self._transpiled:
            self._transpiled[abstract] = Runnable.of(self.transpile(abstract.circuit))
        return self._transpiled[abstract]


def _rows(
    measured: np.ndarray,
    rng: np.random.Generator | None,
    mixing: np.ndarray | None = None,
    biases: np.ndarray | None = None,
) -> np.ndarray:
    """The rows of `Estimates`, from values, unmitigated ones and errors. One without ``rng``."""
    values, unmitigated, stds = measured
    if rng is None:
        return values[None]
    return sampled_rows(values, unmitigated, error_draws(stds, rng, mixing), biases)


class _Pub(NamedTuple):
    circuit: QuantumCircuit
    observables: Sequence[SparsePauliOp | Pauli]
    points: np.ndarray
    precision: float | None


class EstimatorJob:
    """One call of the estimator.

    Args:
        rng: Draws the bootstrap replicas; None for exact values.
        final: Whether to spend `FINAL_SHOT_FACTOR` times the usual shots.
    """

    def __init__(self, link: Link, rng: np.random.Generator | None, *, final: bool = False) -> None:
        self._link, self._rng, self._final = link, rng, final
        self._num_rows = 1 if rng is None else SAMPLED_ROWS
        self._takes_shots = takes_shots(link.primitive)
        self._precision = default_precision(link.primitive)
        if final and self._takes_shots:
            self._precision /= FINAL_SHOT_FACTOR**0.5
        self._pubs: list[_Pub] = []
        self._measured: list[np.ndarray] = []
        self._after_run: list[Callable[[], None]] = []

    def values(self, state: State, operators: Sequence[PauliSum]) -> Pending:
        """Each operator on a state: (rows, operators)."""
        # Whole sums are far cheaper on state-vector estimators; strings give true error bars.
        if self._takes_shots or (self._final and state in self._link.readings):
            return self.strings(state, operators)
        pending = self.sums(state.program, state.angles[None], operators)
        return lambda: pending()[:, 0]

    def sums(
        self, program: Program, angles: np.ndarray, operators: Sequence[PauliSum], shots: float = 0
    ) -> Pending:
        """Each operator at each row of ``angles``, sent whole: (rows, points, operators)."""
        constants = np.zeros(len(operators), dtype=complex)
        observables, factors, owners = [], [], []
        for index, operator in enumerate(operators):
            reduced = measurable_part(program, operator)
            constants[index] = reduced.constant
            reduced = reduced.select((reduced.x | reduced.z) != 0)
            strings = pauli_list(reduced.num_qubits, reduced.x, reduced.z)
            for phase in (1, 1j):
                coeffs = (reduced.string_coeffs / phase).real
                size = np.abs(coeffs).max(initial=0.0)
                # Estimators drop coefficients under 1e-8 and refuse an empty sum. So a small sum
                # is scaled up, and what is only rounding is left out.
                scale, keep = 1.0 if size > 1e-3 else size, np.abs(coeffs) > 1e-12 * size
                if size > 1e-14:
                    observables.append(SparsePauliOp(strings[keep], coeffs[keep] / scale))
                    factors.append(phase * scale)
                    owners.append(index)
        shape = self._num_rows, len(angles), len(operators)
        if not observables:
            return lambda: np.broadcast_to(constants, shape)
        pub = self._add(program, angles, observables, shots)

        def totals() -> np.ndarray:
            sums = np.zeros(shape, dtype=complex)
            np.add.at(sums.T, owners, (_rows(self._measured[pub], self._rng) * factors).T)
            return constants + sums

        return totals

    def strings(self, state: State, operators: Sequence[PauliSum]) -> Pending:
        """Each operator on a state, from single Pauli strings measured once: (rows, operators)."""
        wanted, weights = _strings_of(state.program, operators)
        readings = self._link.readings.setdefault(state, {}) if self._final else {}
        readings[0, 0] = np.ones(self._num_rows)
        if unread := [string for string in wanted if string not in readings]:
            self._read(state, unread, readings)
        shape = len(wanted), self._num_rows
        return lambda: (weights @ np.reshape([readings[string] for string in wanted], shape)).T

    def count_unread(self, state: State, operators: Sequence[PauliSum]) -> int:
        """How many Pauli strings `strings` would have to measure for these operators."""
        known = self._link.readings.get(state, {}) if self._final else {}
        return sum(string not in known for string in _strings_of(state.program, operators)[0])

    def run(self, purpose: str, *, trains: bool = False) -> None:
        """Send the job, unless every value is known without it. The rest is for `JobClock`."""
        if not self._pubs:
            return
        loads = []
        for circuit, observables, points, _ in self._pubs:
            strings = sum(1 if isinstance(each, Pauli) else len(each) for each in observables)
            loads.append(Load(len(points), len(circuit.data), strings))
        with self._link.clock.running(purpose, loads, trains=trains):
            results = self._link.primitive.run(list(map(tuple, self._pubs))).result()
        self._measured = [self._data(p, r.data) for p, r in zip(self._pubs, results, strict=True)]
        for step in self._after_run:
            step()
        if self._final and (
            failed := sum(np.sum(getattr(r.data, "fit_failed", 0)) for r in results)
        ):
            report(_FIT_FAILED(count=int(failed)))

    def _read(self, state: State, strings: list[_String], readings: _Readings) -> None:
        """A final measurement on shots sends a PUB for each basis, with the strings' products."""

        def paulis(group: list[_String]) -> PauliList:
            return pauli_list(len(measured_qubits(state.program)), *np.array(group, np.uint64).T)

        is_correlated, groups = self._takes_shots and self._final, [strings]
        if is_correlated:
            planned = {*strings, *readings}
            groups = [[strings[i] for i in group] for group in shared_bases(paulis(strings))]
            for group in (each for each in groups if len(each) <= _MAX_PRODUCTS):
                extra = {(x ^ u, z ^ v) for (x, z), (u, v) in combinations(group, 2)} - planned
                if len(extra) <= _MAX_PRODUCTS:
                    group += sorted(extra)
                    planned |= extra
        pubs = [self._add(state.program, state.angles[None], list(paulis(g))) for g in groups]

        def record() -> None:
            measured = [self._measured[pub][:, 0] for pub in pubs]
            raw = {string: rows[min(1, len(rows) - 1)] for string, rows in readings.items()}
            for group, own in zip(groups, measured, strict=True):
                raw.update(zip(group, own[1], strict=True))
            biases = self._biases(pubs, measured) if is_correlated else None
            for index, (group, own) in enumerate(zip(groups, measured, strict=True)):
                mixing = None
                if is_correlated and len(group) <= 2 * _MAX_PRODUCTS:
                    products = [
                        [raw.get((x ^ u, z ^ v), np.nan) for u, v in group] for x, z in group
                    ]
                    mixing = error_mixing(own[1], np.array(products))
                rows = _rows(own, self._rng, mixing, biases[index] if biases else None)
                readings.update(zip(group, rows.T, strict=True))

        self._after_run.append(record)

    def _biases(self, pubs: list[int], measured: list[np.ndarray]) -> list[np.ndarray] | None:
        """For each PUB on one state, what our own device says of its strings' biases."""
        estimator, first = self._link.primitive, self._pubs[pubs[0]]
        model = estimator.interface.bias if isinstance(estimator, DevicePrimitive) else None
        if model is None or self._link.transpile is not None:
            return None
        strings = PauliList([string for pub in pubs for string in self._pubs[pub].observables])
        biases = model.of_result(first.circuit, first.points[0, 0], strings, np.hstack(measured))
        return np.split(biases, np.cumsum([own.shape[1] for own in measured])[:-1], axis=1)

    def _add(
        self,
        program: Program,
        angles: np.ndarray,
        observables: Sequence[SparsePauliOp | Pauli],
        shots: float = 0,
    ) -> int:
        placement, abstract = program.placement, preparation(program, measured_qubits(program))
        sent = self._link.sent(abstract, is_placed=bool(placement))
        layout = (
            (list(placement.physical), placement.width) if placement else (sent.circuit.layout,)
        )
        if layout[0] is not None:
            observables = [observable.apply_layout(*layout) for observable in observables]
        precision = float(np.ceil(shots) ** -0.5) if shots else self._precision or None
        self._pubs.append(_Pub(sent.circuit, observables, angles[:, None, sent.columns], precision))
        return len(self._pubs) - 1

    def _data(self, pub: _Pub, data: DataBin) -> np.ndarray:
        """The values, unmitigated values and errors, each of shape (points, observables)."""
        values, stds = np.real(data.evs), getattr(data, "stds", 0.0)
        if pub.precision and not self._takes_shots and not np.any(stds):
            stds = pub.precision  # StatevectorEstimator adds noise but reports none
        parts = values, getattr(data, "evs_unmitigated", values), stds
        return np.array(
            [np.broadcast_to(p, (len(pub.points), len(pub.observables))) for p in parts]
        )


def _strings_of(
    program: Program, operators: Sequence[PauliSum]
) -> tuple[list[_String], scipy.sparse.csr_array]:
    """The distinct strings that must be measured, and each operator's coefficients of them."""
    reduced = [measurable_part(program, operator) for operator in operators]
    x, z, columns = distinct_strings(
        np.concatenate([part.x for part in reduced]), np.concatenate([part.z for part in reduced])
    )
    coeffs = np.concatenate([part.string_coeffs for part in reduced])
    bounds = np.cumsum([0] + [len(part) for part in reduced])
    weights = scipy.sparse.csr_array((coeffs, columns, bounds), shape=(len(reduced), len(x)))
    return list(zip(x.tolist(), z.tolist(), strict=True)), weights


class OverlapJob:
    """One call of a Sampler, or of a ``qiskit_algorithms`` state fidelity."""

    def __init__(self, link: Link, rng: np.random.Generator | None) -> None:
        self._link, self._rng = link, rng
        self._requests: list[tuple[Program, np.ndarray, State, int | None]] = []
        self._measured: list[np.ndarray] = []

    def overlap(self, ket: Program, angles: np.ndarray, bra: State, shots: float = 0) -> Pending:
        """``|<bra|ket>|^2`` at each row of ``angles``, with shape (rows, points)."""
        # Two basis states, or two states that share no basis state, need no measurement.
        differing_bits = ket.support.origin ^ bra.program.support.origin
        joint = Support(0, [*ket.support.basis.values(), *bra.program.support.basis.values()])
        if not joint.live or not joint.holds_flips(np.array([differing_bits], dtype=np.uint64))[0]:
            known = np.outer([1.0, 1.0, 0.0], np.full(len(angles), differing_bits == 0))
            return lambda: _rows(known, self._rng)
        index = len(self._requests)
        self._requests.append((ket, angles, bra, int(np.ceil(shots)) or None))
        return lambda: _rows(self._measured[index], self._rng)

    def run(self, purpose: str) -> None:
        """Send the job, if there is anything to measure."""
        if self._requests:
            is_sampler = isinstance(self._link.primitive, BaseSamplerV2)
            self._measured = (self._run_sampler if is_sampler else self._run_fidelity)(purpose)

    def _run_fidelity(self, purpose: str) -> list[np.ndarray]:
        calls = []
        for ket, angles, bra, shots in self._requests:
            qubits = measured_qubits(ket, bra.program)
            first, second = preparation(ket, qubits), preparation(bra.program, qubits)
            fixed = list(bra.angles[second.columns])
            for row in angles[:, first.columns]:
                calls.append((first.circuit, second.circuit, list(row), fixed, shots))
        *arguments, counts = (list(column) for column in zip(*calls, strict=True))
        options = {"shots": counts} if all(counts) else {}
        loads = [Load(1, len(one.data) + len(other.data)) for one, other, *_ in calls]
        with self._link.clock.running(purpose, loads):
            result = self._link.primitive.run(*arguments, **options).result()
        values = np.array(result.fidelities, dtype=float)
        taken = np.asarray(getattr(result, "shots", None) or np.inf, dtype=float)
        # Binomial errors. The added count keeps them above zero when all shots agree.
        stds = np.sqrt((values * (1 - values) + 1 / taken) / taken)
        ends = np.cumsum([len(angles) for _, angles, _, _ in self._requests])
        return np.split(np.array([values, values, stds]), ends[:-1], axis=1)

    def _run_sampler(self, purpose: str) -> list[np.ndarray]:
        link, pubs = self._link, []
        for ket, angles, bra, shots in self._requests:
            if link.conserved and len(bra.program.start.bits) > 1:
                raise InputError("postselect needs an ansatz that starts from one basis state")
            if link.use_swap_test:
                sent = link.sent(swap_test(ket, bra.program), is_placed=False)
            else:
                abstract = compute_uncompute(ket, bra.program, keep_symmetry=bool(link.conserved))
                sent = link.sent(abstract, is_placed=bool(ket.placement))
            both = np.hstack((angles, np.tile(bra.angles, (len(angles), 1))))
            pubs.append((sent.circuit, both[:, sent.columns], shots))
        with link.clock.running(purpose, [Load(len(at), len(each.data)) for each, at, _ in pubs]):
            results = link.primitive.run(pubs).result()
        pairs = zip(results, self._requests, strict=True)
        return [self._overlaps(result, ket, bra.program) for result, (ket, _, bra, _) in pairs]

    def _overlaps(self, result: SamplerPubResult, ket: Program, bra: Program) -> np.ndarray:
        bits, readout = result.data.meas, result.metadata.get("readout_matrices")
        unfolded, found = None, []
        if readout is not None and bits.num_bits <= _MAX_MITIGATED_BITS:
            tables = self._scores(np.arange(1 << bits.num_bits, dtype=np.uint64), ket, bra)
            unfolded = np.array([unfold_readout(table, readout) for table in tables])
        for point in range(bits.shape[0]):
            outcomes, counts = np.array(list(bits.get_int_counts(point).items()), np.uint64).T
            score, kept = self._scores(outcomes, ket, bra)
            unmitigated = counts @ score / max(counts @ kept, 1)
            if unfolded is not None:
                score, kept = unfolded[:, outcomes]
            value = counts @ score / (total := max(counts @ kept, 1))
            # The error of a ratio of two means, with one count added to keep it above zero.
            std = np.sqrt(counts @ (score - value * kept) ** 2 + 1) / total
            found.append((value, unmitigated, std))
        return np.transpose(found)

    def _scores(
        self, outcomes: np.ndarray, ket: Program, bra: Program
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each outcome adds to the overlap, and whether it passes the postselection."""
        qubits, kept = measured_qubits(ket, bra), np.ones(len(outcomes))
        if self._link.use_swap_test:
            second_register = outcomes >> np.uint64(len(qubits))
            return signs(outcomes & second_register & np.uint64(mask_of(range(len(qubits))))), kept
        reference = np.uint64(bra.start.restricted(qubits).bits[0])
        for operator in self._link.conserved:
            local = operator.restricted(qubits, bra.support.origin)
            states = np.append(outcomes ^ reference, reference)
            values = signs(states[:, None] & local.z) @ local.coeffs.real
            kept *= np.isclose(values[:-1], values[-1])
        return (outcomes == 0).astype(float), kept
