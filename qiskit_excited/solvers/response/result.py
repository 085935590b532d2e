"""The result of qEOM and QSE, with the fields of qiskit-nature's raw qEOM result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info.operators.base_operator import BaseOperator

from qiskit_excited.core.diagnostics import Diagnostic
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.numerics.generalized_eigh import Roots
from qiskit_excited.search.task import Solutions, Task
from qiskit_excited.solvers.result import ExcitedStatesResult, Findings, states_of

# In machine epsilons: imaginary parts below about 2e-12 are rounding.
_REAL_TOLERANCE = 1e4


@dataclass(frozen=True)
class Response:
    """All the roots, and the matrices behind them.

    Attributes:
        gaps: Every excitation energy, ascending.
        matrix: Each entry's value and standard error, stacked.
        metric: The same.
        vectors: One column for each gap.
    """

    gaps: Estimates
    matrix: np.ndarray
    metric: np.ndarray
    vectors: np.ndarray
    complex_roots: np.ndarray
    num_dropped: int


class Snapshot(NamedTuple):
    """What qEOM or QSE has found so far, and would report if it were stopped now.

    Attributes:
        task: The task on the qubits that the solutions lie on.
        ground_raw_result: What the optimiser or the user's ground-state solver returned.
    """

    task: Task
    solutions: Solutions
    response: Response | None = None
    ground_raw_result: Any = None
    diagnostics: tuple[Diagnostic, ...] = ()


def assembled(
    size: int, parts: Sequence[tuple[list[int], Estimates, Roots]], num_rows: int
) -> Response:
    """The whole problem from its blocks: each one's indices, pair of matrices, and roots."""
    matrices = np.zeros((2, 2, size, size), dtype=complex)
    gaps, vectors = [np.zeros((num_rows, 0))], [np.zeros((size, 0))]
    for indices, pair, found in parts:
        matrices[:, :, np.array(indices)[:, None], indices] = np.stack(
            (pair.values, pair.stds), axis=1
        )
        gaps.append(found.values.rows)
        vectors.append(np.zeros((size, len(found.vectors)), dtype=complex))
        vectors[-1][indices] = found.vectors.T
    rows = np.hstack(gaps)
    order = np.argsort(rows[0], kind="stable")
    matrix, metric = np.real_if_close(matrices, tol=_REAL_TOLERANCE)
    return Response(
        Estimates(rows[:, order]),
        matrix,
        metric,
        np.real_if_close(np.hstack(vectors)[:, order]),
        np.concatenate([np.zeros(0), *(found.complex_roots for _, _, found in parts)]),
        sum(found.num_dropped for _, _, found in parts),
    )


class Amplitudes(dict[tuple[int, int], dict[str, Any]]):
    """qiskit-nature's table of ``aux_eval_rules`` results; called, it measures an operator."""

    measure: Callable[[BaseOperator], np.ndarray]

    def __call__(self, operator: BaseOperator) -> np.ndarray:
        return self.measure(operator)


class QEOMResult(ExcitedStatesResult):
    """An `ExcitedStatesResult` of qEOM or QSE. Excited states have no circuit.

    Attributes:
        excitation_energies: Every real root, ascending, however small ``k`` is.
        excitation_energy_stds: Their standard errors, by bootstrap.
        excitation_energy_quartiles: The first and third quartile of each, with shape (2, roots).
        unmitigated_excitation_energies: The same roots without error mitigation.
        complex_roots: The roots with no real value.
        num_dropped: How many roots were dropped because their norm is zero within error.
        h_matrix: ``[[M, Q], [Q*, M*]]`` of Eq. 4; for QSE, the Hamiltonian in its subspace.
        s_matrix: ``[[V, W], [-W*, -V*]]``; for QSE, the overlaps.
        h_matrix_std: The mean standard error in each of the four blocks.
        s_matrix_std: The same.
        expansion_coefficients: A unit column for each root. For qEOM they are, as in
            qiskit-nature, the eigenvectors of minus the excitation energies.
        gamma_square: The size of each column under ``s_matrix``.
        transition_amplitudes: Call it with an operator for the matrix between the states. As a
            mapping from ``(i, j)``, it holds what ``aux_eval_rules`` asked for.
    """

    def __init__(
        self, findings: Findings, response: Response | None, ground_raw_result: Any
    ) -> None:
        super().__init__(findings)
        self.transition_amplitudes = table = Amplitudes()  # type: ignore[method-assign]
        table.measure = super().transition_amplitudes
        if response is None:
            empty = np.zeros((2, 0, 0))
            response = Response(Estimates(np.zeros((1, 0))), empty, empty, empty[0], np.zeros(0), 0)
        gaps = response.gaps
        self.excitation_energies, self.excitation_energy_stds = gaps.values, gaps.stds
        self.excitation_energy_quartiles = np.percentile(gaps.draws, [25, 75], axis=0)
        self.unmitigated_excitation_energies = gaps.unmitigated
        self.complex_roots, self.num_dropped = response.complex_roots, response.num_dropped
        self.ground_state_raw_result = ground_raw_result
        self.h_matrix, self.h_matrix_std = response.matrix[0], _block_means(response.matrix[1])
        self.s_matrix, self.s_matrix_std = response.metric[0], _block_means(response.metric[1])
        vectors = response.vectors / np.linalg.norm(response.vectors, axis=0)
        self.expansion_coefficients = vectors
        self.gamma_square = np.abs((vectors.conj() * (self.s_matrix @ vectors)).sum(axis=0))
        half = len(self.h_matrix) // 2
        self.m_matrix, self.q_matrix = np.split(self.h_matrix[:, :half], [half])
        self.v_matrix, self.w_matrix = np.split(self.s_matrix[:, :half], [half])
        self.m_matrix_std, self.q_matrix_std = self.h_matrix_std[0]
        self.v_matrix_std, self.w_matrix_std = self.s_matrix_std[0]

    @property
    def irreps(self) -> list[str | None]:
        """Each state's irrep, where the problem and the ground state have one."""
        return [summary.irrep for summary in states_of(self).summaries]

    def s_squared(self) -> np.ndarray:
        """Measure ``<S^2>`` on each state of a molecule."""
        states = states_of(self)
        return states.expectations([states.spin_squared]).values[:, 0].real


def _block_means(stds: np.ndarray) -> np.ndarray:
    halves = [np.array_split(half, 2, axis=1) for half in np.array_split(stds.real, 2)]
    return np.array([[part.mean() if part.size else 0.0 for part in row] for row in halves])
