"""Squared overlaps from shots: by a Sampler, or by a ``qiskit_algorithms`` state fidelity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.primitives import BaseSamplerV2

from qiskit_excited.core.bits import mask_of, signs
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import with_draws
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import Program, State
from qiskit_excited.core.support import Support
from qiskit_excited.evaluation.devices import Transpile
from qiskit_excited.evaluation.primitives.circuits import (
    Runnable,
    compute_uncompute,
    measured_qubits,
    preparation,
    swap_test,
)
from qiskit_excited.evaluation.primitives.estimator_job import Pending

_MAX_MITIGATED_BITS = 20


@dataclass
class OverlapLink:
    """Where overlaps are measured, and how.

    Attributes:
        source: A Sampler, or a ``BaseStateFidelity``.
        use_swap_test: For a Sampler: the destructive SWAP test in place of compute-uncompute.
        conserved: For compute-uncompute: diagonal operators; shots that break one are dropped.
    """

    source: Any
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
        self._results: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def overlap(
        self, ket: Program, angles: np.ndarray, bra: State, shots: float | None = None
    ) -> Pending:
        """``|<bra|ket>|^2`` at each row of ``angles``, with shape (rows, points)."""
        apart = ket.support.origin ^ bra.program.support.origin
        joint = Support(0, [*ket.support.basis.values(), *bra.program.support.basis.values()])
        if not joint.live or not joint.holds_flips(np.array([apart], dtype=np.uint64))[0]:
            known = np.full(len(angles), float(apart == 0))
            return lambda: self._rows(known, known, 0 * known)
        place = len(self._requests)
        self._requests.append((ket, angles, bra, int(np.ceil(shots)) if shots else None))
        return lambda: self._rows(*self._results[place])

    def run(self) -> None:
        """Send the job, if there is anything to measure."""
        if self._requests:
            is_sampler = isinstance(self._link.source, BaseSamplerV2)
            self._results = self._run_sampler() if is_sampler else self._run_fidelity()

    def _rows(self, values: np.ndarray, unmitigated: np.ndarray, stds: np.ndarray) -> np.ndarray:
        if self._rng is None:
            return values[None]
        return with_draws(values, unmitigated, stds, self._rng)

    def _run_fidelity(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        calls = []
        for ket, angles, bra, shots in self._requests:
            qubits = measured_qubits(ket, bra.program)
            first, second = preparation(ket, qubits), preparation(bra.program, qubits)
            fixed = list(bra.angles[second.columns])
            for row in angles[:, first.columns]:
                calls.append((first.circuit, second.circuit, list(row), fixed, shots))
        *arguments, counts = (list(column) for column in zip(*calls, strict=True))
        options = {"shots": counts} if all(counts) else {}
        result = self._link.source.run(*arguments, **options).result()
        values = np.array(result.fidelities, dtype=float)
        taken = np.asarray(getattr(result, "shots", None) or np.inf, dtype=float)
        stds = np.sqrt((values * (1 - values) + 1 / taken) / taken)
        edges = np.cumsum([len(angles) for _, angles, _, _ in self._requests])[:-1]
        parts = (np.split(array, edges) for array in (values, values, stds))
        return list(zip(*parts, strict=True))

    def _run_sampler(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        pubs = []
        for ket, angles, bra, shots in self._requests:
            runnable = self._link.runnable(ket, bra.program)
            both = np.hstack((angles, np.tile(bra.angles, (len(angles), 1))))
            pubs.append((runnable.circuit, both[:, runnable.columns], shots))
        results = self._link.source.run(pubs).result()
        return [
            self._combine(result, ket, bra.program)
            for result, (ket, _, bra, _) in zip(results, self._requests, strict=True)
        ]

    def _combine(
        self, result: Any, ket: Program, bra: Program
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        bits = result.data.meas
        readout = result.metadata.get("readout_matrices")
        summaries = []
        for point in range(bits.shape[0]):
            outcomes, counts = np.array(list(bits.get_int_counts(point).items()), np.uint64).T
            score, kept = self._scores(outcomes, ket, bra)
            raw = counts @ score / max(counts @ kept, 1)
            if readout is not None and bits.num_bits <= _MAX_MITIGATED_BITS:
                every = self._scores(np.arange(1 << bits.num_bits, dtype=np.uint64), ket, bra)
                score, kept = (_undo_readout(table, readout)[outcomes] for table in every)
            total = max(counts @ kept, 1)
            value = counts @ score / total
            std = np.sqrt(counts @ (score - value * kept) ** 2 + 1) / total
            summaries.append((value, raw, std))
        values, raws, stds = np.array(summaries).T
        return values, raws, stds

    def _scores(
        self, outcomes: np.ndarray, ket: Program, bra: Program
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each outcome adds to the overlap, and whether it counts as a shot."""
        qubits = measured_qubits(ket, bra)
        kept = np.ones(len(outcomes))
        if self._link.use_swap_test:
            twins = outcomes >> np.uint64(len(qubits))
            return signs(outcomes & twins & np.uint64(mask_of(range(len(qubits))))), kept
        reference = np.uint64(bra.start.restricted(qubits).bits[0])
        for operator in self._link.conserved:
            local = operator.restricted(qubits, bra.support.origin)
            states = np.append(outcomes ^ reference, reference)
            values = signs(states[:, None] & local.z) @ local.coeffs.real
            kept *= np.isclose(values[:-1], values[-1], atol=1e-8)
        return (outcomes == 0).astype(float), kept


def _undo_readout(table: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """A table over read outcomes whose mean is that of ``table`` over true outcomes."""
    for bit, matrix in enumerate(np.asarray(matrices)):
        table = np.einsum("atb,tr->arb", table.reshape(-1, 2, 1 << bit), np.linalg.inv(matrix))
    return table.ravel()
