"""The evaluator for any V2 primitives. It runs real circuits, and never sees a state vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations, combinations_with_replacement

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.circuits.flatten import flatten
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.primitives.circuits import with_ancilla
from qiskit_excited.evaluation.primitives.estimator_job import (
    EstimatorLink,
    Pending,
    measurable_part,
)
from qiskit_excited.evaluation.primitives.job_clock import Purpose
from qiskit_excited.evaluation.primitives.overlap_job import OverlapLink
from qiskit_excited.evaluation.primitives.round import Round, across, expanded
from qiskit_excited.evaluation.primitives.shift_rule import ShiftObjective
from qiskit_excited.evaluation.protocol import Applied, Cost, Deflated, Ket, Projector, Residuals

# Squaring an operator takes seconds at this many products of Pauli strings.
_MAX_VARIANCE_PRODUCTS = 20_000_000
# Beyond this many strings, a variance would cost more than the search for the state did.
_MAX_VARIANCE_STRINGS = {"sampled": 2_000, "noiseless": 20_000}
# Keeps a ket that an operator has annihilated from being divided by zero.
_MIN_NORM = 1e-12


class PrimitivesEvaluator:
    """Implements `Evaluator` with shift rules, compute-uncompute and ancilla tests.

    Args:
        estimator: Measures expectation values, and overlaps too where ``overlaps`` is None.
        overlaps: Measures squared overlaps.
        target_error: The standard error to aim at for each value of an objective.
        with_errors: Whether values carry statistical noise, and so need bootstrap replicas.
    """

    def __init__(
        self,
        estimator: EstimatorLink,
        overlaps: OverlapLink | None,
        target_error: float | None,
        *,
        with_errors: bool,
    ) -> None:
        self._estimator = estimator
        self._overlaps = overlaps
        self._target_error = target_error
        self._with_errors = with_errors

    def program(self, circuit: QuantumCircuit) -> Program:
        return flatten(circuit, exact_evolution=False)

    def objective(self, terms: Sequence[tuple[Program, Cost]]) -> ShiftObjective:
        # Its draws have their own generator, since the solver's decides which circuits are sent.
        link = replace(self._estimator, rng=np.random.default_rng(0))
        new_round = partial(Round, link, self._overlaps, with_errors=self._with_errors)
        return ShiftObjective(terms, new_round, self._target_error)

    def expectations(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        if any(isinstance(ket, Applied) for ket in kets):
            pairs = [(i, i) for i in range(len(kets))]
            return Estimates(self._sandwiches(kets, operators, pairs, final))
        jobs = self._round(final)
        pending = [self._request(jobs, _state(ket), operators, final) for ket in kets]
        jobs.run(Purpose.VALUES)
        return Estimates(np.stack([get() for get in pending], axis=1))

    def strings(self, state: State, strings: PauliSum) -> np.ndarray:
        jobs = self._round(final=True)
        pending = jobs.estimator.strings(state, [strings.select([i]) for i in range(len(strings))])
        jobs.run(Purpose.MATRICES)
        return (pending()[0] / strings.string_coeffs).real

    def variances(
        self, kets: Sequence[Ket], operator: PauliSum, *, final: bool = False
    ) -> Estimates | None:
        centred = operator - operator.constant
        limit = _MAX_VARIANCE_STRINGS["sampled" if self._estimator.takes_shots else "noiseless"]
        if any(isinstance(ket, Applied) for ket in kets):
            return self._applied_variances(kets, centred, limit, final)
        jobs, pending = self._round(final), []
        for state in map(_state, kets):
            acting = state.program.support.reduce_operator(centred)
            if len(acting) ** 2 > _MAX_VARIANCE_PRODUCTS:
                return None
            square = acting.adjoint() @ acting
            if len(measurable_part(state.program, square)) > limit:
                return None
            pending.append(self._request(jobs, state, [centred, square], final))
        jobs.run(Purpose.VARIANCES)
        moments = np.stack([get().real for get in pending], axis=1)
        return Estimates(moments[..., 1] - moments[..., 0] ** 2)

    def overlaps(self, ket: State, bras: Sequence[State]) -> Estimates:
        jobs = self._round()
        pending = [jobs.observable(ket.program, ket.angles[None], Projector(bra)) for bra in bras]
        jobs.run(Purpose.OVERLAPS)
        return Estimates(np.hstack([get() for get in pending]) if bras else np.zeros((1, 0)))

    def transitions(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        size = len(kets)
        if any(isinstance(ket, Applied) for ket in kets):
            pairs = [(i, j) for i in range(size) for j in range(size)]
            rows = self._sandwiches(kets, operators, pairs, final)
            return Estimates(np.moveaxis(rows.reshape(len(rows), size, size, -1), -1, 1))
        jobs, states = self._round(final), [_state(ket) for ket in kets]
        diagonal = [self._request(jobs, state, operators, final) for state in states]
        off_diagonal = {
            (i, j): self._superposed(
                jobs, states[i], states[j], operators, diagonal[i], diagonal[j]
            )
            if _can_superpose(states[i], states[j])
            else self._by_ancilla(jobs, states[i], states[j], operators)
            for i, j in combinations(range(size), 2)
        }
        jobs.run(Purpose.MATRICES)
        rows = np.zeros((*diagonal[0]().shape, size, size), dtype=complex)
        for i, get in enumerate(diagonal):
            rows[..., i, i] = get()
        for (i, j), get in off_diagonal.items():
            rows[..., i, j], rows[..., j, i] = np.split(get(), 2, axis=-1)
        return Estimates(rows)

    def residuals(
        self, state: State, cost: Cost, pool: Sequence[Rotation], *, final: bool = False
    ) -> Residuals:
        width = state.program.num_qubits
        generators = [rotation.generator(width) * -1j for rotation in pool]
        own = [generator.adjoint() @ generator for generator in generators]
        jobs, tests = self._round(final), {}
        for index, observable in enumerate(cost.observables):
            assert not isinstance(observable, Deflated)
            if isinstance(observable, Projector):
                joint = _joined(observable.state, state)
                wanted = [across(joint.program, o) for o in (PauliSum.identity(width), *generators)]
                tests[index] = jobs.estimator.strings(joint, wanted)
            else:
                operator = expanded(observable)
                own += [operator, *(operator.commutator(generator) for generator in generators)]
        direct = jobs.estimator.strings(state, own)
        jobs.run(Purpose.POOL)
        measured = direct().real
        plain = iter(np.split(measured[:, len(pool) :], len(cost.observables) - len(tests), axis=1))
        tables = []
        for index in range(len(cost.observables)):
            if index in tests:
                amplitudes = tests[index]()
                table = 2 * (amplitudes[:, :1].conj() * amplitudes).real
                table[:, 0] /= 2
            else:
                table = next(plain)
            tables.append(table)
        stacked = np.stack(tables, axis=-1)
        values = Estimates(stacked[:, 0])
        gradients = Estimates(stacked[:, 1:] @ cost.combine(values.values)[1])
        return Residuals(values, gradients, np.clip(measured[0, : len(pool)], 0, 1))

    def curvatures(self, state: State, cost: Cost, energy_scale: float) -> None:
        return None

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
        jobs = self._round(final=True)
        pending = jobs.estimator.strings(state, operators)
        jobs.run(Purpose.MATRICES)
        edges = np.cumsum([2 * len(block) * (len(block) + 1) for block in blocks])[:-1]
        parts = np.split(pending(), edges, axis=1)
        return [_commutator_pair(part, len(b)) for part, b in zip(parts, blocks, strict=True)]

    def release_unused(self) -> None:
        """Only circuits are compiled here, and those go with their programs."""

    def amplitudes(self, ket: Ket) -> None:
        return None

    def _round(self, final: bool = False) -> Round:
        return Round(self._estimator, self._overlaps, with_errors=self._with_errors, final=final)

    def _request(
        self, jobs: Round, state: State, operators: Sequence[PauliSum], final: bool
    ) -> Pending:
        # Whole sums are far cheaper on state-vector estimators; strings give true error bars.
        if self._estimator.takes_shots or (final and state in self._estimator.readings):
            return jobs.estimator.strings(state, operators)
        pending = jobs.estimator.sums(state.program, state.angles[None], operators)
        return lambda: pending()[:, 0]

    def _sandwiches(
        self,
        kets: Sequence[Ket],
        operators: Sequence[PauliSum],
        pairs: list[tuple[int, int]],
        final: bool,
    ) -> np.ndarray:
        """``<ket_i|O|ket_j>`` where some kets are `Applied`: (rows, pairs, operators)."""
        states, acting = zip(*map(_factored, kets), strict=True)
        images = [
            [state.program.support.reduce_operator(o @ factor) for o in operators]
            for state, factor in zip(states, acting, strict=True)
        ]
        joined = cache(_joined)

        def element(i: int, j: int, operator: PauliSum) -> tuple[State, PauliSum]:
            if states[i] is states[j]:
                return states[i], _without_zeros(states[i].program, operator)
            # One circuit serves both directions.
            reverse = states.index(states[i]) > states.index(states[j])
            joint = joined(states[j], states[i]) if reverse else joined(states[i], states[j])
            return joint, across(joint.program, operator, reverse=reverse)

        wanted = [element(i, j, acting[i].adjoint() @ each) for i, j in pairs for each in images[j]]
        jobs = self._round(final)
        pending = _request_each(jobs, wanted)
        jobs.run(Purpose.MATRICES)
        return pending().reshape(-1, len(pairs), len(operators))

    def _applied_variances(
        self, kets: Sequence[Ket], operator: PauliSum, max_strings: int, final: bool
    ) -> Estimates | None:
        """From ``<A^+ O^n A>`` for n = 0, 1 and 2, where each ket is ``A`` times a state."""
        products, wanted = 0, []
        for state, factor in map(_factored, kets):
            program = state.program
            products += len(operator) * len(factor)
            if products > _MAX_VARIANCE_PRODUCTS:
                return None
            image = program.support.reduce_operator(operator @ factor)
            products += len(image) ** 2
            if products > _MAX_VARIANCE_PRODUCTS:
                return None
            for left, right in (factor, factor), (factor, image), (image, image):
                wanted.append((state, _without_zeros(program, left.adjoint() @ right)))
        jobs = self._round(final)
        for state, places in _places_by_state(wanted).items():
            limit = max_strings
            if self._estimator.takes_shots:  # at most double what the state has cost so far
                limit = min(limit, len(self._estimator.readings.get(state, ())))
            if jobs.estimator.count_unread(state, [wanted[i][1] for i in places]) > limit:
                return None
        pending = _request_each(jobs, wanted)
        jobs.run(Purpose.VARIANCES)
        norm, mean, square = np.moveaxis(pending().real.reshape(-1, len(kets), 3), -1, 0)
        norm = np.maximum(norm, _MIN_NORM)
        return Estimates(square / norm - (mean / norm) ** 2)

    def _by_ancilla(
        self, jobs: Round, bra: State, ket: State, operators: Sequence[PauliSum]
    ) -> Pending:
        joint = _joined(bra, ket)
        wanted = [across(joint.program, o, reverse=r) for r in (False, True) for o in operators]
        return self._request(jobs, joint, wanted, final=False)

    def _superposed(
        self, jobs: Round, bra: State, ket: State, operators: Sequence[PauliSum], *own: Pending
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
            parts.append((norm, self._request(jobs, state, operators, final=False)))

        def both() -> np.ndarray:
            total, *skew = (norm * get() - own[0]() - own[1]() for norm, get in parts)
            difference = -1j * skew[0] if skew else 0
            return np.hstack((total + difference, total - difference)) / 2

        return both


def _state(ket: Ket) -> State:
    assert isinstance(ket, State)
    return ket


def _factored(ket: Ket) -> tuple[State, PauliSum]:
    """A ket's circuit, and the operator that makes the ket of it."""
    if isinstance(ket, Applied):
        return ket.state, ket.state.program.support.reduce_operator(ket.operator)
    return ket, PauliSum.identity(ket.program.num_qubits)


def _places_by_state(wanted: Sequence[tuple[State, PauliSum]]) -> dict[State, list[int]]:
    places: dict[State, list[int]] = {}
    for index, (state, _) in enumerate(wanted):
        places.setdefault(state, []).append(index)
    return places


def _request_each(jobs: Round, wanted: Sequence[tuple[State, PauliSum]]) -> Pending:
    """Each operator's value on its state. The operators of one state share their strings."""
    places = _places_by_state(wanted)
    parts = [jobs.estimator.strings(s, [wanted[i][1] for i in own]) for s, own in places.items()]
    order = np.argsort([index for own in places.values() for index in own])
    return lambda: np.hstack([get() for get in parts])[:, order]


def _joined(bra: State, ket: State) -> State:
    return State(with_ancilla(bra.program, ket.program), np.append(bra.angles, ket.angles))


def _can_superpose(first: State, second: State) -> bool:
    """Whether the states are one unitary on two starts, whose sum has a short circuit."""
    same_steps = first.program.steps == second.program.steps and not first.program.placement
    is_short = first.program.start.superposes_cheaply and second.program.start.superposes_cheaply
    return same_steps and is_short and np.array_equal(first.angles, second.angles)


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
