"""Collect expectation values to measure, run them as one Estimator job, and hand them back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.circuits.paulis import (
    PauliSum,
    String,
    distinct_strings,
    pauli_list,
    shared_bases,
)
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.estimates import SAMPLED_ROWS, with_draws
from qiskit_excited.core.meter import Strings
from qiskit_excited.evaluation.devices import Transpile, default_precision, takes_shots
from qiskit_excited.evaluation.primitives.circuits import Runnable, measured_qubits, preparation
from qiskit_excited.evaluation.primitives.covariance import error_mixing, products
from qiskit_excited.evaluation.primitives.job_clock import JobClock, Load, Purpose

Pending = Callable[[], np.ndarray]
# What a result reports is measured once, so halving its error adds little to a run's cost.
FINAL_SHOT_FACTOR = 4
# Covariances need the product of each two strings of a basis, whose number grows quadratically.
_MAX_PRODUCTS = 256
# Estimators drop coefficients under 1e-8 and refuse an empty sum, so small sums are scaled up.
_RESCALE_BELOW = 1e-3
# A whole sum, or a share of its largest coefficient, below these is rounding.
_ZERO_SUM = 1e-14
_ZERO_SHARE = 1e-12
_FIT_FAILED = Code(
    "zne-fit-failed", "the zero-noise fit failed or was unphysical for {count} measured values"
)


@dataclass
class EstimatorLink:
    """An estimator, with all that is remembered from one job to the next."""

    estimator: BaseEstimatorV2
    transpile: Transpile | None
    rng: np.random.Generator
    clock: JobClock
    readings: WeakKeyDictionary[State, dict[String, np.ndarray]] = field(
        default_factory=WeakKeyDictionary
    )
    transpiled: WeakKeyDictionary[Runnable, Runnable] = field(default_factory=WeakKeyDictionary)

    @property
    def takes_shots(self) -> bool:
        """Whether precision means shots per basis, rather than noise added to each value."""
        return takes_shots(self.estimator)

    def runnable(self, program: Program) -> Runnable:
        """The program's circuit, transpiled if it must be."""
        abstract = preparation(program, measured_qubits(program))
        if self.transpile is None or program.placement:
            return abstract
        if abstract not in self.transpiled:
            self.transpiled[abstract] = Runnable.of(self.transpile(abstract.circuit))
        return self.transpiled[abstract]


class EstimatorJob:
    """One call of the estimator. Requests return functions to call after `run`.

    Args:
        link: The estimator.
        with_errors: Whether results have the rows of sampled `Estimates`, or one row.
        final: Whether to spend `FINAL_SHOT_FACTOR` times the usual shots.
    """

    def __init__(self, link: EstimatorLink, *, with_errors: bool, final: bool = False) -> None:
        self._link = link
        self._num_rows = SAMPLED_ROWS if with_errors else 1
        self._final = final
        self._precision = default_precision(link.estimator)
        if final and link.takes_shots:
            self._precision /= FINAL_SHOT_FACTOR**0.5
        self._pubs: list[tuple[Any, ...]] = []
        self._results: Any = []
        self._after_run: list[Callable[[], None]] = []

    def sums(
        self,
        program: Program,
        angles: np.ndarray,
        operators: Sequence[PauliSum],
        shots: float | None = None,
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
                scale = 1.0 if size > _RESCALE_BELOW else size
                if size > _ZERO_SUM:
                    keep = np.abs(coeffs) > _ZERO_SHARE * size
                    observables.append(SparsePauliOp(strings[keep], coeffs[keep] / scale))
                    factors.append(phase * scale)
                    owners.append(index)
        shape = self._num_rows, len(angles), len(operators)
        if not observables:
            return lambda: np.broadcast_to(constants, shape)
        pub = self._add(program, angles, observables, shots)

        def totals() -> np.ndarray:
            sums = np.zeros(shape, dtype=complex)
            np.add.at(sums.T, owners, (self._rows(pub) * np.array(factors)).T)
            return constants + sums

        return totals

    def strings(self, state: State, operators: Sequence[PauliSum]) -> Pending:
        """Each operator on a state, from single Pauli strings measured once: (rows, operators)."""
        reduced = [measurable_part(state.program, operator) for operator in operators]
        x, z, columns = distinct_strings(
            np.concatenate([part.x for part in reduced]),
            np.concatenate([part.z for part in reduced]),
        )
        coeffs = np.concatenate([part.string_coeffs for part in reduced])
        bounds = np.cumsum([0] + [len(part) for part in reduced])
        weights = scipy.sparse.csr_array((coeffs, columns, bounds), shape=(len(reduced), len(x)))
        readings = self._link.readings.setdefault(state, {}) if self._final else {}
        readings[0, 0] = np.ones(self._num_rows)
        wanted = list(zip(x.tolist(), z.tolist(), strict=True))
        self._read(state, [string for string in wanted if string not in readings], readings)
        return lambda: (
            (
                weights
                @ np.array([readings[string] for string in wanted]).reshape(-1, self._num_rows)
            ).T
        )

    def count_unread(self, state: State, operators: Sequence[PauliSum]) -> int:
        """How many Pauli strings `strings` would have to measure for these operators."""
        parts = (measurable_part(state.program, operator) for operator in operators)
        wanted = {s for part in parts for s in zip(part.x.tolist(), part.z.tolist(), strict=True)}
        return len(wanted.difference(self._link.readings.get(state, ()) if self._final else ()))

    def run(self, purpose: Purpose) -> None:
        """Send the job, unless every value asked for is known without it."""
        if self._pubs:
            with self._link.clock.running(purpose, [_load(*pub[:3]) for pub in self._pubs]):
                self._results = self._link.estimator.run(self._pubs).result()
        for step in self._after_run:
            step()
        failed = sum(np.sum(getattr(result.data, "fit_failed", 0)) for result in self._results)
        if self._final and failed:
            report(_FIT_FAILED(count=int(failed)))

    def _read(self, state: State, strings: list[String], readings: dict[String, Any]) -> None:
        if not strings:
            return
        correlated = self._link.takes_shots and self._final and self._num_rows > 1
        groups = shared_bases(strings) if correlated else [strings]
        if correlated:
            planned = {*strings, *readings}
            for group in groups:
                extra = products(group) - planned if len(group) <= _MAX_PRODUCTS else set()
                if len(extra) <= _MAX_PRODUCTS:
                    group += sorted(extra)
                    planned |= extra
        width = len(measured_qubits(state.program))
        pubs = []
        for group in groups:
            paulis = pauli_list(width, *np.array(group, dtype=np.uint64).T)
            pubs.append(self._add(state.program, state.angles[None], list(paulis), None))

        def record() -> None:
            means = {string: rows[min(1, len(rows) - 1)] for string, rows in readings.items()}
            for group, pub in zip(groups, pubs, strict=True):
                means.update(zip(group, self._data(pub)[1][0], strict=True))
            biases = self._biases(state.program, groups, pubs) if correlated else {}
            for group, pub in zip(groups, pubs, strict=True):
                is_mixed = correlated and len(group) <= 2 * _MAX_PRODUCTS
                rows = self._rows(
                    pub, error_mixing(group, means) if is_mixed else None, biases.get(pub)
                )
                readings.update(zip(group, rows[:, 0].T, strict=True))

        self._after_run.append(record)

    def _biases(
        self, program: Program, groups: list[list[String]], pubs: list[int]
    ) -> dict[int, np.ndarray]:
        """For each PUB on one state, what a device says of its strings' biases."""
        meter = getattr(self._link.estimator, "meter", None)
        if meter is None or self._link.transpile is not None:
            return {}
        x, z = np.array([string for group in groups for string in group], dtype=np.int64).T
        if program.placement:
            physical = list(enumerate(program.placement.physical))
            x, z = (sum((masks >> i & 1) << qubit for i, qubit in physical) for masks in (x, z))
        circuit, _, points, _ = self._pubs[pubs[0]]
        measured = np.hstack([np.vstack(self._data(pub)) for pub in pubs])
        biases = meter.biases_of_result(circuit, points[0, 0], Strings(x, z), measured)
        ends = np.cumsum([len(group) for group in groups])
        return dict(zip(pubs, np.split(biases[:, None], ends[:-1], axis=2), strict=True))

    def _add(
        self, program: Program, angles: np.ndarray, observables: list[Any], shots: float | None
    ) -> int:
        runnable = self._link.runnable(program)
        circuit = runnable.circuit
        if program.placement:
            layout = list(program.placement.physical), program.placement.width
            observables = [observable.apply_layout(*layout) for observable in observables]
        elif circuit.layout is not None:
            observables = [observable.apply_layout(circuit.layout) for observable in observables]
        precision = float(np.ceil(shots) ** -0.5) if shots else self._precision or None
        self._pubs.append((circuit, observables, angles[:, None, runnable.columns], precision))
        return len(self._pubs) - 1

    def _data(self, pub: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        _, observables, points, precision = self._pubs[pub]
        data, shape = self._results[pub].data, (len(points), len(observables))
        values = np.broadcast_to(np.real(data.evs), shape)
        stds = np.broadcast_to(getattr(data, "stds", 0.0), shape)
        if precision and not self._link.takes_shots and not stds.any():
            stds = np.full(shape, precision)  # StatevectorEstimator adds noise but reports none
        return values, np.broadcast_to(getattr(data, "evs_unmitigated", values), shape), stds

    def _rows(
        self, pub: int, mixing: np.ndarray | None = None, biases: np.ndarray | None = None
    ) -> np.ndarray:
        values, unmitigated, stds = self._data(pub)
        if self._num_rows == 1:
            return values[None]
        return with_draws(values, unmitigated, stds, self._link.rng, mixing, biases)


def _load(circuit: QuantumCircuit, observables: list[Any], points: np.ndarray) -> Load:
    strings = sum(len(each) if isinstance(each, SparsePauliOp) else 1 for each in observables)
    return Load(len(points), len(circuit.data), strings)


def measurable_part(program: Program, operator: PauliSum) -> PauliSum:
    """The operator on the measured qubits, without the strings that symmetry makes zero."""
    support = program.support
    keep = support.holds_flips(operator.x)
    if program.is_real:
        keep &= np.bitwise_count(operator.x & operator.z) % 2 == 0
    reduced = support.reduce_operator(operator.select(keep))
    wide = PauliSum(program.num_qubits, reduced.x, reduced.z, reduced.coeffs)
    return wide.restricted(measured_qubits(program), support.origin)
