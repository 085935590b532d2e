"""Quantum subspace expansion (McClean et al., Phys. Rev. A 95, 042308, 2017)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.protocol import Applied, Evaluator
from qiskit_excited.numerics.generalized_eigh import generalized_eigh
from qiskit_excited.search.task import Task
from qiskit_excited.solvers.response.excitations import Manifold
from qiskit_excited.solvers.response.ground_state import (
    Ground,
)
from qiskit_excited.solvers.response.roots import (
    ROOT_MAY_BE_MISSING,
    Equations,
    Response,
    Root,
    Snapshot,
    assembled,
    reported_roots,
    with_pure_spins,
)
from qiskit_excited.solvers.response.solver import ResponseSolver


def qse_matrices(
    evaluator: Evaluator, ground: State, hamiltonian: PauliSum, basis: Sequence[PauliSum]
) -> Estimates:
    """The two matrices of ``H c = E S c``, where the ``O`` are 1 and the excitations::

    H_uv = <0| O_u^+ H O_v |0>,    S_uv = <0| O_u^+ O_v |0>
    """
    kets = [Applied(operator, ground) for operator in basis]
    identity = PauliSum.identity(hamiltonian.num_qubits)
    return evaluator.transitions(kets, [hamiltonian, identity], final=True)


def _matrix(
    ground: State, basis: Sequence[PauliSum], evaluator: Evaluator, operator: PauliSum
) -> np.ndarray:
    return np.asarray(qse_matrices(evaluator, ground, operator, basis).values[0])


def expanded_state(ground: State, basis: Sequence[PauliSum], vector: np.ndarray) -> Applied:
    """``sum_u c_u O_u |0>``."""
    parts = [operator * c for operator, c in zip(basis, vector, strict=True)]
    return Applied(PauliSum.total(parts), ground)


def qse_roots(task: Task, manifold: Manifold, tol: float) -> tuple[list[Root], Response]:
    """Measure the matrices, and solve them block by block."""
    ground, identity = manifold.ground, PauliSum.identity(task.hamiltonian.num_qubits)
    operators = [identity, *manifold.operators]
    blocks = {label: [i + 1 for i in indices] for label, indices in manifold.blocks.items()}
    blocks[0] = [0, *blocks.get(0, [])]
    roots, parts = [], []
    for label, indices in blocks.items():
        basis = [operators[i] for i in indices]
        pair = qse_matrices(task.evaluator, ground, task.hamiltonian, basis)
        found = generalized_eigh(pair[0], pair[1], tol)
        found = with_pure_spins(task, manifold, found, partial(_matrix, ground, basis))
        for j, vector in enumerate(found.vectors):
            state = partial(expanded_state, ground, basis, vector)
            roots.append(Root(found.values[j], label, state))
        parts.append((indices, pair, found))

    response = assembled(len(operators), parts, len(parts[0][1].rows))
    response = replace(response, num_dropped=max(response.num_dropped - manifold.num_spare, 0))
    if response.num_dropped:
        diagnostic = ROOT_MAY_BE_MISSING()
        lowest = min(roots, key=lambda root: float(root.energy.values))
        roots = [root if root is lowest else root._replace(diagnostic=diagnostic) for root in roots]
    energies = response.gaps.rows  # these roots are total energies
    gaps = Estimates(energies[:, 1:] - energies[:, :1])
    return roots, replace(response, gaps=gaps, vectors=response.vectors[:, 1:])


class QSE(ResponseSolver):
    """Diagonalises the Hamiltonian in the span of the ground state and its excitations.

    Its energies are upper bounds, and the ground state's improves too. Unlike qEOM's, its gaps are
    not size-intensive.

    Args:
        ground_state_solver: As for `QEOM`, like every argument below.
        estimator: Any V2 estimator.
        excitations: The operators that, with the identity, span the subspace.
        aux_eval_rules: Which properties of which states `solve` measures.
        tol: Directions of the overlap matrix below this, or zero within error, are dropped.
        k: How many states to report. By default all.
        mapper: The mapper, where no ground-state solver brings one.
        ansatz: The ground state's ansatz, where there is no ground-state solver.
        optimizer: Optimises that ansatz.
        tolerance: The variance above which a state is flagged.
        seed: Makes the run repeatable.
        callback: Follows the optimisation of the ground state.

    Returns:
        From `compute_eigenvalues`, a `QEOMResult`; `solve` has it as its ``raw_result``.

    Raises:
        InputError: From those two, if the problem, the operator or a setting cannot be used.

    Example:
        >>> from qiskit_excited import load_problem
        >>> result = QSE(None, None).solve(load_problem("H 0 0 0; H 0 0 0.735"))
        >>> result.total_energies.round(5)
        array([-1.13731, -0.52462, -0.16275,  0.49506])
    """

    def _find_roots(self, task: Task, ground: Ground) -> Iterator[Snapshot]:
        task, manifold = self._manifold(task, ground)
        equations = Equations(manifold, None, self.tol)
        return reported_roots(task, ground, equations, *qse_roots(task, manifold, self.tol))
