"""Squared overlaps from shots: by a Sampler, or by a ``qiskit_algorithms`` state fidelity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.primitives import BaseSamplerV2, SamplerPubResult

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.support import Support
from qiskit_excited.core.bits import mask_of, signs
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import with_draws
from qiskit_excited.evaluation.devices import Transpile
from qiskit_excited.evaluation.primitives.circuits import (
    Runnable,
    compute_uncompute,
    measured_qubits,
    preparation,
    swap_test,
)
from qiskit_excited.evaluation.primitives.estimator_job import Pending
from qiskit_excited.evaluation.primitives.job_clock import JobClock, Load, Purpose

# Readout unfolding tabulates all 2**bits outcomes, a million at this width. Wider circuits are left
# unmitigated.
_MAX_MITIGATED_BITS = 20
# Two outcomes share a conserved operator's eigenvalue if they differ by no more than rounding.
_EIGENVALUE_TOLERANCE = 1e-8


class _Overlaps(NamedTuple):
    """The squared overlaps of one request, with an entry for each row of its angles."""

    values: np.ndarray
    unmitigated: np.ndarray
    stds: np.ndarray


@dataclass
class OverlapLink:
    """The primitive that measures overlaps, and how its circuits are built.

    Attributes:
        source: A Sampler, or a ``BaseStateFidelity``.
        clock: Announces and times its jobs.
        transpile: The transpiler for a Sampler that cannot run abstract circuits.
        use_swap_test: Whether a Sampler runs the destructive SWAP test, not compute-uncompute.
        conserved: Diagonal operators to postselect on in compute-uncompute. A shot is dropped if
            it has another eigenvalue of one of them than the reference state.
        transpiled: The circuits that have been transpiled so far.
    """

    source: Any
    clock: JobClock
    transpile: Transpile | None = None
    use_swap_test: bool = False
    conserved: Sequence[PauliSum] = ()
    transpiled: WeakKeyDictionary[Runnable, Runnable] = field(default_factory=WeakKeyDictionary)

    def runnable(self, ket: Program, bra: Program) -> Runnable:
        """The overlap circuit, composed and then transpiled."""
        if self.conserved and len(bra.start.bits) > 1:
            raise InputError("postselect needs an ansatz that starts from one basis state")
        if self.use_swap_test:
            abstract = swap_test(ket, bra)
        else:
            abstract = compute_uncompute(ket, bra, keep_symmetry=bool(self.conserved))
        if self.transpile is None or (ket.placement and not self.use_swap_test):
            return abstract
        if abstract not in self.transpiled:
            self.transpiled[abstract] = Runnable.of(self.transpile(abstract.circuit))
        return self.transpiled[abstract]


class OverlapJob:
    """One call of the sampler or fidelity. Requests return functions to call after `run`."""

    def __init__(self, link: OverlapLink, rng: np.random.Generator | None) -> None:
        self._link = link
        self._rng = rng
        self._requests: list[tuple[Program, np.ndarray, State, int | None]] = []
        self._results: list[_Overlaps] = []

    def overlap(
        self, ket: Program, angles: np.ndarray, bra: State, shots: float | None = None
    ) -> Pending:
        """``|<bra|ket>|^2`` at each row of ``angles``, with shape (rows, points)."""
        # Two basis states, or two states that share no basis state, need no measurement.
        differing_bits = ket.support.origin ^ bra.program.support.origin
        joint = Support(0, [*ket.support.basis.values(), *bra.program.support.basis.values()])
        if not joint.live or not joint.holds_flips(np.array([differing_bits], dtype=np.uint64))[0]:
            known = np.full(len(angles), float(differing_bits == 0))
            return lambda: self._rows(known, known, 0 * known)
        index = len(self._requests)
        self._requests.append((ket, angles, bra, int(np.ceil(shots)) if shots else None))
        return lambda: self._rows(*self._results[index])

    def run(self, purpose: Purpose) -> None:
        """Send the job, if there is anything to measure."""
        if self._requests:
            is_sampler = isinstance(self._link.source, BaseSamplerV2)
            self._results = (self._run_sampler if is_sampler else self._run_fidelity)(purpose)

    def _rows(self, values: np.ndarray, unmitigated: np.ndarray, stds: np.ndarray) -> np.ndarray:
        if self._rng is None:
            return values[None]
        return with_draws(values, unmitigated, stds, self._rng)

    def _run_fidelity(self, purpose: Purpose) -> list[_Overlaps]:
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
            result = self._link.source.run(*arguments, **options).result()
        values = np.array(result.fidelities, dtype=float)
        shots_taken = np.asarray(getattr(result, "shots", None) or np.inf, dtype=float)
        # Binomial errors. The added count keeps them above zero when all shots agree.
        stds = np.sqrt((values * (1 - values) + 1 / shots_taken) / shots_taken)
        boundaries = np.cumsum([len(angles) for _, angles, _, _ in self._requests])[:-1]
        parts = (np.split(array, boundaries) for array in (values, values, stds))
        return [_Overlaps(*part) for part in zip(*parts, strict=True)]

    def _run_sampler(self, purpose: Purpose) -> list[_Overlaps]:
        pubs = []
        for ket, angles, bra, shots in self._requests:
            runnable = self._link.runnable(ket, bra.program)
            both = np.hstack((angles, np.tile(bra.angles, (len(angles), 1))))
            pubs.append((runnable.circuit, both[:, runnable.columns], shots))
        loads = [Load(len(points), len(circuit.data)) for circuit, points, _ in pubs]
        with self._link.clock.running(purpose, loads):
            results = self._link.source.run(pubs).result()
        return [
            self._combine(result, ket, bra.program)
            for result, (ket, _, bra, _) in zip(results, self._requests, strict=True)
        ]

    def _combine(self, result: SamplerPubResult, ket: Program, bra: Program) -> _Overlaps:
        bits = result.data.meas
        readout = result.metadata.get("readout_matrices")
        summaries = []
        for point in range(bits.shape[0]):
            outcomes, counts = np.array(list(bits.get_int_counts(point).items()), np.uint64).T
            score, kept = self._scores(outcomes, ket, bra)
            unmitigated = counts @ score / max(counts @ kept, 1)
            if readout is not None and bits.num_bits <= _MAX_MITIGATED_BITS:
                tables = self._scores(np.arange(1 << bits.num_bits, dtype=np.uint64), ket, bra)
                score, kept = (_undo_readout(table, readout)[outcomes] for table in tables)
            total = max(counts @ kept, 1)
            value = counts @ score / total
            # The error of a ratio of two means, with one count added to keep it above zero.
            std = np.sqrt(counts @ (score - value * kept) ** 2 + 1) / total
            summaries.append((value, unmitigated, std))
        return _Overlaps(*np.array(summaries).T)

    def _scores(
        self, outcomes: np.ndarray, ket: Program, bra: Program
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each outcome adds to the overlap, and whether it passes the postselection."""
        qubits = measured_qubits(ket, bra)
        kept = np.ones(len(outcomes))
        if self._link.use_swap_test:
            second_register = outcomes >> np.uint64(len(qubits))
            return signs(outcomes & second_register & np.uint64(mask_of(range(len(qubits))))), kept
        reference = np.uint64(bra.start.restricted(qubits).bits[0])
        for operator in self._link.conserved:
            local = operator.restricted(qubits, bra.support.origin)
            states = np.append(outcomes ^ reference, reference)
            values = signs(states[:, None] & local.z) @ local.coeffs.real
            kept *= np.isclose(values[:-1], values[-1], atol=_EIGENVALUE_TOLERANCE)
        return (outcomes == 0).astype(float), kept


def _undo_readout(table: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Fold the inverse of the readout errors into a diagonal observable.

    If the true distribution ``p`` is read as ``q = A p``, then ``f . p = (A^-T f) . q``. So the
    mitigated value is a plain mean over the measured shots, and its standard error is theirs.

    Args:
        table: The observable ``f``, for each of the ``2**bits`` true outcomes.
        matrices: P(read i | true j) of each bit, whose tensor product is ``A``.

    Returns:
        ``A^-T f``, for each outcome as it is read.
    """
    for bit, matrix in enumerate(np.asarray(matrices)):
        table = np.einsum("atb,tr->arb", table.reshape(-1, 2, 1 << bit), np.linalg.inv(matrix))
    return table.ravel()
