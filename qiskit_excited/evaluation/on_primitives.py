"""The evaluator for any V2 primitives. It runs real circuits, and never sees a state vector."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations, combinations_with_replacement
from typing import TypeGuard

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.circuits.flatten import flatten
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.circuits import across, with_ancilla, without_zeros
from qiskit_excited.evaluation.devices import takes_shots
from qiskit_excited.evaluation.jobs import EstimatorJob, Link, Pending
from qiskit_excited.evaluation.objective import Round, ShiftObjective, expanded
from qiskit_excited.evaluation.protocol import Applied, Cost, Deflated, Ket, Projector, Residuals

# Squaring an operator takes seconds at this many products of Pauli strings.
_MAX_VARIANCE_PRODUCTS = 20_000_000
_MATRICES = "matrix elements"


class PrimitivesEvaluator:
    """Implements `Evaluator` with shift rules, compute-uncompute and ancilla tests.

    Args:
        estimator: Measures expectation values, and overlaps too where ``overlaps`` is None.
        overlaps: Measures squared overlaps.
        target_error: The standard error to aim at for each value of an objective.
        rng: Draws the bootstrap replicas; None if no value carries statistical noise.
    """

    def __init__(
        self,
        estimator: Link,
        overlaps: Link | None,
        target_error: float | None,
        rng: np.random.Generator | None,
    ) -> None:
        self._estimator, self._overlaps = estimator, overlaps
        self._target_error, self._rng = target_error, rng

    def program(self, circuit: QuantumCircuit) -> Program:
        return flatten(circuit, exact_evolution=False)

    def objective(self, terms: Sequence[tuple[Program, Cost]]) -> ShiftObjective:
        # Its draws have their own generator, since the solver's decides which circuits are sent.
        rng = self._rng and np.random.default_rng(0)
        return ShiftObjective(
            terms, lambda: Round(self._estimator, self._overlaps, rng), self._target_error
        )

    def expectations(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        if not _are_circuits(kets):
            pairs = [(i, i) for i in range(len(kets))]
            return Estimates(self._sandwiches(kets, operators, pairs, final))
        job = self._job(final)
        pending = [job.values(ket, operators) for ket in kets]
        job.run("expectation values", trains=True)
        return Estimates(np.stack([get() for get in pending], axis=1))

    def strings(self, state: State, strings: PauliSum) -> np.ndarray:
        job = self._job(final=True)
        pending = job.strings(state, [strings.select([i]) for i in range(len(strings))])
        job.run(_MATRICES)
        return (pending()[0] / strings.string_coeffs).real

    def variances(
        self, kets: Sequence[Ket], operator: PauliSum, *, final: bool = False
    ) -> Estimates | None:
        """From ``<A^+ O^n A>`` for n = 0, 1 and 2, where each ket is ``A`` times a state."""
        operator, products, wanted = operator - operator.constant, 0, []
        for state, factor in map(_factored, kets):
            # Only kets that share a circuit are limited as a whole.
            products = len(operator) * len(factor) + (0 if _are_circuits(kets) else products)
            if products > _MAX_VARIANCE_PRODUCTS:
                return None
            image = state.program.support.reduce_operator(operator @ factor)
            if (products := products + len(image) ** 2) > _MAX_VARIANCE_PRODUCTS:
                return None
            for left, right in (factor, factor), (factor, image), (image, image):
                wanted.append((state, without_zeros(state.program, left.adjoint() @ right)))
        job, is_sampled = self._job(final), takes_shots(self._estimator.primitive)
        for state, places in _places_by_state(wanted).items():
            # With more strings, a variance would cost more than the search for the state did.
            limit = 2_000 if is_sampled else 20_000
            if is_sampled and not _are_circuits(kets):  # at most double what the state has cost
                limit = min(limit, len(self._estimator.readings.get(state, ())))
            if job.count_unread(state, [wanted[i][1] for i in places]) > limit:
                return None
        pending = _each(job.values if _are_circuits(kets) else job.strings, wanted)
        job.run("variances")
        norm, mean, square = np.moveaxis(pending().real.reshape(-1, len(kets), 3), -1, 0)
        norm = np.maximum(norm, 1e-12)  # an operator may have annihilated its state
        return Estimates(square / norm - (mean / norm) ** 2)

    def overlaps(self, ket: State, bras: Sequence[State]) -> Estimates:
        jobs = Round(self._estimator, self._overlaps, self._rng)
        pending = [jobs.observable(ket.program, ket.angles[None], Projector(bra)) for bra in bras]
        jobs.run("overlaps")
        return Estimates(np.hstack([get() for get in pending]) if bras else np.zeros((1, 0)))

    def transitions(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        size = len(kets)
        if not _are_circuits(kets):
            pairs = [(i, j) for i in range(size) for j in range(size)]
            rows = self._sandwiches(kets, operators, pairs, final)
            return Estimates(np.moveaxis(rows.reshape(len(rows), size, size, -1), -1, 1))
        job = self._job(final)
        diagonal = [job.values(ket, operators) for ket in kets]
        off_diagonal = {
            (i, j): _superposed(job, kets[i], kets[j], operators, diagonal[i], diagonal[j])
            if _can_superpose(kets[i], kets[j])
            else _by_ancilla(job, kets[i], kets[j], operators)
            for i, j in combinations(range(size), 2)
        }
        job.run(_MATRICES)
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
        job, tests = self._job(final), {}
        for index, observable in enumerate(cost.observables):
            assert not isinstance(observable, Deflated)
            if isinstance(observable, Projector):
                joint = _joined(observable.state, state)
                wanted = [across(joint.program, o) for o in (PauliSum.identity(width), *generators)]
                tests[index] = job.strings(joint, wanted)
            else:
                operator = expanded(observable)
                own += [operator, *(operator.commutator(generator) for generator in generators)]
        direct = job.strings(state, own)
        job.run("the pool's gradients")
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
                        operators.append(without_zeros(state.program, part))
        if not operators:
            return []
        job = self._job(final=True)
        pending = job.strings(state, operators)
        job.run(_MATRICES)
        edges = np.cumsum([2 * len(block) * (len(block) + 1) for block in blocks])[:-1]
        parts = np.split(pending(), edges, axis=1)
        return [_commutator_pair(part, len(b)) for part, b in zip(parts, blocks, strict=True)]

    def release_unused(self) -> None:
        """Only circuits are compiled here, and those go with their programs."""

    def amplitudes(self, ket: Ket) -> None:
        return None

    def _job(self, final: bool) -> EstimatorJob:
        return EstimatorJob(self._estimator, self._rng, final=final)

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
                return states[i], without_zeros(states[i].program, operator)
            # One circuit serves both directions.
            reverse = states.index(states[i]) > states.index(states[j])
            joint = joined(states[j], states[i]) if reverse else joined(states[i], states[j])
            return joint, across(joint.program, operator, reverse=reverse)

        wanted = [element(i, j, acting[i].adjoint() @ each) for i, j in pairs for each in images[j]]
        job = self._job(final)
        pending = _each(job.strings, wanted)
        job.run(_MATRICES)
        return pending().reshape(-1, len(pairs), len(operators))


def _by_ancilla(
    job: EstimatorJob, bra: State, ket: State, operators: Sequence[PauliSum]
) -> Pending:
    joint = _joined(bra, ket)
    wanted = [across(joint.program, o, reverse=r) for r in (False, True) for o in operators]
    return job.values(joint, wanted)


def _superposed(
    job: EstimatorJob, bra: State, ket: State, operators: Sequence[PauliSum], *own: Pending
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
        parts.append((norm, job.values(state, operators)))

    def both() -> np.ndarray:
        total, *skew = (norm * get() - own[0]() - own[1]() for norm, get in parts)
        difference = -1j * skew[0] if skew else 0
        return np.hstack((total + difference, total - difference)) / 2

    return both


def _are_circuits(kets: Sequence[Ket]) -> TypeGuard[Sequence[State]]:
    return all(isinstance(ket, State) for ket in kets)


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


def _each(
    request: Callable[[State, Sequence[PauliSum]], Pending],
    wanted: Sequence[tuple[State, PauliSum]],
) -> Pending:
    """Each operator's value on its state. The operators of one state share their strings."""
    places = _places_by_state(wanted)
    parts = [request(state, [wanted[i][1] for i in own]) for state, own in places.items()]
    order = np.argsort([index for own in places.values() for index in own])
    return lambda: np.hstack([get() for get in parts])[:, order]


def _joined(bra: State, ket: State) -> State:
    return State(with_ancilla(bra.program, ket.program), np.append(bra.angles, ket.angles))


def _can_superpose(first: State, second: State) -> bool:
    """Whether the states are one unitary on two starts, whose sum has a short circuit."""
    same_steps = first.program.steps == second.program.steps and not first.program.placement
    is_short = first.program.start.superposes_cheaply and second.program.start.superposes_cheaply
    return same_steps and is_short and np.array_equal(first.angles, second.angles)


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
