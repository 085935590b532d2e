"""Quantum subspace expansion (McClean et al., Phys. Rev. A 95, 042308, 2017)."""

from __future__ import annotations

from functools import partial

import numpy as np

from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import State
from qiskit_excited.evaluation.protocol import Applied
from qiskit_excited.numerics.generalized_eigh import solve_pencil
from qiskit_excited.solvers.manifold import Manifold
from qiskit_excited.solvers.response import ResponseSolver, Root
from qiskit_excited.solvers.response_result import Response, assembled
from qiskit_excited.solvers.run import Run


class QSE(ResponseSolver):
    """Diagonalises the Hamiltonian in the span of the ground state and its excitations.

    It takes the arguments of `QEOM`, without ``variant``. Its energies are upper bounds, and the
    ground state's improves too; unlike qEOM's, its gaps are not size-intensive.
    """

    def _respond(self, run: Run, ground: State, manifold: Manifold) -> tuple[list[Root], Response]:
        identity = PauliSum.identity(run.hamiltonian.num_qubits)
        operators = [identity, *manifold.operators]
        blocks = {label: [i + 1 for i in places] for label, places in manifold.blocks.items()}
        blocks[0] = [0, *blocks.get(0, [])]
        roots, parts = [], []
        for label, places in blocks.items():
            basis = [operators[place] for place in places]
            kets = [Applied(operator, ground) for operator in basis]
            pair = run.evaluator.transitions(kets, [run.hamiltonian, identity], final=True)
            found = solve_pencil(pair[0], pair[1], self.tol)
            for place, vector in enumerate(found.vectors):
                roots.append(
                    Root(found.values[place], label, partial(_state, ground, basis, vector))
                )
            parts.append((places, pair, found))
        response = assembled(len(operators), parts, len(parts[0][1].rows))
        energies = response.gaps.rows
        response.gaps = Estimates(energies[:, 1:] - energies[:, :1])
        response.vectors = response.vectors[:, 1:]
        if response.num_dropped:
            doubt = "roots were dropped, so a lower state may be missing"
            lowest = min(roots, key=lambda root: float(root.energy.values))
            roots = [root if root is lowest else root._replace(doubt=doubt) for root in roots]
        return roots, response


def _state(ground: State, basis: list[PauliSum], vector: np.ndarray) -> Applied:
    parts = [operator * c for operator, c in zip(basis, vector, strict=True)]
    return Applied(PauliSum.total(parts), ground)
