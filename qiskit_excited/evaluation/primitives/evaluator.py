"""The evaluator for any V2 primitives. It runs real circuits, and never sees a state vector."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.flatten import flatten
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import Program, State
from qiskit_excited.core.rotation import Rotation
from qiskit_excited.core.superposition import Superposition
from qiskit_excited.evaluation.devices import default_precision
from qiskit_excited.evaluation.primitives.circuits import with_ancilla
from qiskit_excited.evaluation.primitives.estimator_job import (
    EstimatorLink,
    Pending,
    measurable_part,
)
from qiskit_excited.evaluation.primitives.overlap_job import OverlapLink
from qiskit_excited.evaluation.primitives.round import Round, across, expanded
from qiskit_excited.evaluation.primitives.shift_rule import ShiftObjective
from qiskit_excited.evaluation.protocol import Applied, Cost, Deflated, Ket, Projector, Residuals

_MAX_VARIANCE_PRODUCTS = 20_000_000
_MAX_VARIANCE_STRINGS = {"sampled": 2_000, "noiseless": 20_000}


class PrimitivesEvaluator:
    """Implements `Evaluator` with shift rules, compute-uncompute and ancilla tests.

    Args:
        estimator: Measures expectation values, and overlaps too where ``overlaps`` is None.
        overlaps: Measures squared overlaps.
        target_error: The standard error to aim at for each value of an objective.
    """

    def __init__(
        self,
        estimator: EstimatorLink,
        overlaps: OverlapLink | None = None,
        target_error: float | None = None,
    ) -> None:
        self._estimator = estimator
        self._overlaps = overlaps
        self._target_error = target_error

    @property
    def sampled(self) -> bool:
        is_noisy = self._estimator.takes_shots or default_precision(self._estimator.estimator) > 0
        return is_noisy or self._overlaps is not None or self._target_error is not None

    def program(self, circuit: QuantumCircuit) -> Program:
        return flatten(circuit, exact_evolution=False)

    def objective(self, terms: Sequence[tuple[Program, Cost]]) -> ShiftObjective:
        return ShiftObjective(
            terms,
            lambda: Round(self._estimator, self._overlaps, with_errors=False),
            self._target_error,
        )

    def expectations(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        if any(isinstance(ket, Applied) for ket in kets):
            pairs = [(i, i) for i in range(len(kets))]
            return Estimates(self._sandwiches(kets, operators, pairs, final))
        trip = self._round(final)
        pending = [self._request(trip, _state(ket), operators, final) for ket in kets]
        trip.run()
        return Estimates(np.stack([get() for get in pending], axis=1))

    def strings(self, state: State, strings: PauliSum) -> np.ndarray:
        trip = self._round(final=True)
        pending = trip.estimator.strings(state, [strings.select([i]) for i in range(len(strings))])
        trip.run()
        return (pending()[0] / strings.string_coeffs).real

    def variances(
        self, kets: Sequence[Ket], operator: PauliSum, *, final: bool = False, if_free: bool = False
    ) -> Estimates | None:
        trip, pending = self._round(final), []
        centred = operator - operator.constant
        limit = _MAX_VARIANCE_STRINGS["sampled" if self._estimator.takes_shots else "noiseless"]
        for ket in kets:
            if if_free or isinstance(ket, Applied):
                return None
            acting = ket.program.support.reduce_operator(centred)
            if len(acting) ** 2 > _MAX_VARIANCE_PRODUCTS:
                return None
            square = acting.adjoint() @ acting
            if len(measurable_part(ket.program, square)) > limit:
                return None
            pending.append(self._request(trip, ket, [centred, square], final))
        trip.run()
        moments = np.stack([get().real for get in pending], axis=1)
        return Estimates(moments[..., 1] - moments[..., 0] ** 2)

    def overlaps(self, ket: State, bras: Sequence[State]) -> Estimates:
        trip = self._round()
        pending = [trip.observable(ket.program, ket.angles[None], Projector(bra)) for bra in bras]
        trip.run()
        return Estimates(np.hstack([get() for get in pending]) if bras else np.zeros((1, 0)))

    def transitions(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        size = len(kets)
        if any(isinstance(ket, Applied) for ket in kets):
            pairs = [(i, j) for i in range(size) for j in range(size)]
            rows = self._sandwiches(kets, operators, pairs, final)
            return Estimates(np.moveaxis(rows.reshape(len(rows), size, size, -1), -1, 1))
        trip, states = self._round(final), [_state(ket) for ket in kets]
        diagonal = [self._request(trip, state, operators, final) for state in states]
        off_diagonal = {
            (i, j): self._superposed(
                trip, states[i], states[j], operators, diagonal[i], diagonal[j]
            )
            if _share_unitary(states[i], states[j])
            else self._by_ancilla(trip, states[i], states[j], operators)
            for i, j in combinations(range(size), 2)
        }
        trip.run()
        rows = np.zeros((*diagonal[0]().shape, size, size), dtype=complex)
        for i, get in enumerate(diagonal):
            rows[..., i, i] = get()
        for (i, j), get in off_diagonal.items():
            rows[..., i, j], rows[..., j, i] = np.split(get(), 2, axis=-1)
        return Estimates(rows)

    def residuals(self, state: State, cost: Cost, pool: Sequence[Rotation]) -> Residuals:
        width = state.program.num_qubits
        turns = [rotation.generator(width) * -1j for rotation in pool]
        own = [turn.adjoint() @ turn for turn in turns]
        trip, tests = self._round(), {}
        for place, observable in enumerate(cost.observables):
            assert not isinstance(observable, Deflated)
            if isinstance(observable, Projector):
                joint = _joined(observable.state, state)
                wanted = [across(joint.program, o) for o in (PauliSum.identity(width), *turns)]
                tests[place] = trip.estimator.strings(joint, wanted)
            else:
                operator = expanded(observable)
                own += [operator, *(operator.commutator(turn) for turn in turns)]
        direct = trip.estimator.strings(state, own)
        trip.run()
        measured = direct().real
        plain = iter(np.split(measured[:, len(pool) :], len(cost.observables) - len(tests), axis=1))
        tables = []
        for place in range(len(cost.observables)):
            if place in tests:
                amplitudes = tests[place]()
                table = 2 * (amplitudes[:, :1].conj() * amplitudes).real
                table[:, 0] /= 2
            else:
                table = next(plain)
            tables.append(table)
        stacked = np.stack(tables, axis=-1)
        values = Estimates(stacked[:, 0])
        slopes = Estimates(stacked[:, 1:] @ cost.combine(values.values)[1])
        return Residuals(values, slopes, np.clip(measured[0, : len(pool)], 0, 1))

    def commutators(
        self, state: State, hamiltonian: PauliSum, blocks: Sequence[Sequence[PauliSum]]
    ) -> list[Estimates]:
        operators = []
        for block in blocks:
            adjoints = [operator.adjoint() for operator in block]
            raised = [hamiltonian.commutator(operator) for operator in block]
            lowered = [hamiltonian.commutator(operator) for operator in adjoints]
            for i, j in combinations_with_replacement(range(len(block)), 2):
                for right, after_h in ((block[j], raised[j]), (adjoints[j], lowered[j])):
                    twice = adjoints[i].commutator(after_h) + right.commutator(lowered[i])
                    for part in (twice * 0.5, adjoints[i].commutator(right)):
                        operators.append(_without_zeros(state.program, part))
        if not operators:
            return []
        trip = self._round(final=True)
        pending = trip.estimator.strings(state, operators)
        trip.run()
        edges = np.cumsum([2 * len(block) * (len(block) + 1) for block in blocks])[:-1]
        parts = np.split(pending(), edges, axis=1)
        return [_commutator_pair(part, len(b)) for part, b in zip(parts, blocks, strict=True)]

    def amplitudes(self, ket: Ket) -> None:
        return None

    def _round(self, final: bool = False) -> Round:
        return Round(self._estimator, self._overlaps, with_errors=self.sampled, final=final)

    def _request(
        self, trip: Round, state: State, operators: Sequence[PauliSum], final: bool
    ) -> Pending:
        # Whole sums are far cheaper on state-vector estimators; strings give true error bars.
        if self._estimator.takes_shots or (final and state in self._estimator.readings):
            return trip.estimator.strings(state, operators)
        pending = trip.estimator.sums(state.program, state.angles[None], operators)
        return lambda: pending()[:, 0]

    def _sandwiches(
        self,
        kets: Sequence[Ket],
        operators: Sequence[PauliSum],
        pairs: list[tuple[int, int]],
        final: bool,
    ) -> np.ndarray:
        """``<ket_i|O|ket_j>`` for kets on one state: (rows, pairs, operators)."""
        (state,) = {ket.state if isinstance(ket, Applied) else ket for ket in kets}
        support, identity = state.program.support, PauliSum.identity(state.program.num_qubits)
        acting = [
            support.reduce_operator(ket.operator) if isinstance(ket, Applied) else identity
            for ket in kets
        ]
        images = [[support.reduce_operator(o @ factor) for o in operators] for factor in acting]
        wanted = [
            _without_zeros(state.program, acting[i].adjoint() @ image)
            for i, j in pairs
            for image in images[j]
        ]
        trip = self._round(final)
        pending = trip.estimator.strings(state, wanted)
        trip.run()
        return pending().reshape(-1, len(pairs), len(operators))

    def _by_ancilla(
        self, trip: Round, bra: State, ket: State, operators: Sequence[PauliSum]
    ) -> Pending:
        joint = _joined(bra, ket)
        wanted = [across(joint.program, o, reverse=r) for r in (False, True) for o in operators]
        return self._request(trip, joint, wanted, final=False)

    def _superposed(
        self, trip: Round, bra: State, ket: State, operators: Sequence[PauliSum], *own: Pending
    ) -> Pending:
        """Both elements from the inputs ``bra + ket`` and ``bra + i ket`` (SSVQE, section IV)."""
        is_real = bra.program.is_real and ket.program.is_real
        is_symmetric = all((np.bitwise_count(o.x & o.z) % 2 == 0).all() for o in operators)
        parts = []
        for phase in (1,) if is_real and is_symmetric else (1, 1j):
            start = Superposition.mixture([(1, bra.program.start), (phase, ket.program.start)])
            norm = start.inner(start).real
            start = start.scaled(norm**-0.5) if start.bits else bra.program.start
            state = State(bra.program.starting_from(start), bra.point)
            parts.append((norm, self._request(trip, state, operators, final=False)))

        def both() -> np.ndarray:
            total, *skew = (norm * get() - own[0]() - own[1]() for norm, get in parts)
            difference = -1j * skew[0] if skew else 0
            return np.hstack((total + difference, total - difference)) / 2

        return both


def _state(ket: Ket) -> State:
    assert isinstance(ket, State)
    return ket


def _joined(bra: State, ket: State) -> State:
    return State(with_ancilla(bra.program, ket.program), np.append(bra.angles, ket.angles))


def _share_unitary(first: State, second: State) -> bool:
    same_steps = first.program.steps == second.program.steps and not first.program.placement
    return same_steps and np.array_equal(first.angles, second.angles)


def _without_zeros(program: Program, operator: PauliSum) -> PauliSum:
    support = program.support
    return support.reduce_operator(operator.select(support.holds_flips(operator.x)))


def _commutator_pair(rows: np.ndarray, size: int) -> Estimates:
    """Both matrices from the upper triangles of their blocks M, V, Q and W."""
    upper, lower = np.triu_indices(size), np.triu_indices(size)[::-1]
    m, v, q, w = blocks = np.zeros((4, len(rows), size, size), dtype=complex)
    triangles = np.moveaxis(rows.reshape(len(rows), -1, 4), -1, 0)
    mirrored = triangles[0].conj(), triangles[1].conj(), triangles[2], -triangles[3]
    for block, triangle, mirror in zip(blocks, triangles, mirrored, strict=True):
        block[:, *lower], block[:, *upper] = mirror, triangle
    energy = np.block([[m, q], [q.conj(), m.conj()]])
    metric = np.block([[v, w], [-w.conj(), -v.conj()]])
    return Estimates(np.stack((energy, metric), axis=1))
