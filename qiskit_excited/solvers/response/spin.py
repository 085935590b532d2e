"""Give the roots of qEOM and QSE pure spins.

The excitations of a correlated open shell are not quite closed under spin, so roots of two spins
mix wherever they happen to lie close. All of this is classical work, on the simulated circuits.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.protocol import Evaluator, Ket
from qiskit_excited.numerics.generalized_eigh import Roots
from qiskit_excited.search.task import Task
from qiskit_excited.solvers.response.excitations import Manifold
from qiskit_excited.solvers.states import spin_operator

_SPIN_CONTAMINATED = Code(
    "mixed-spin-root", "it mixes total spins (S^2 = {s_squared:.2f})", Severity.UNCONVERGED
)


def with_pure_spins(
    task: Task,
    manifold: Manifold,
    roots: Roots,
    matrix_of: Callable[[Evaluator, PauliSum], np.ndarray],
) -> Roots:
    """Diagonalise ``S^2`` among a block's roots, and then the energy within each spin.

    ``matrix_of`` gives the method's matrix with another operator in place of ``H - E_0``.
    """
    spans_all = task.system and task.system.num_determinants == len(manifold.operators) + 1
    is_needed = manifold.is_open_shell and not spans_all
    simulated = task.simulated([manifold.ground]) if is_needed else None
    if simulated is None or task.encoding is None or len(roots.vectors) < 2:
        return roots
    spin, evaluator = spin_operator(task.system, task.encoding), simulated.evaluator
    own = float(evaluator.expectations([manifold.ground], [spin]).values[0, 0].real)
    among = roots.vectors.conj() @ matrix_of(evaluator, spin - own) @ roots.vectors.T
    offsets, directions = np.linalg.eigh(np.real_if_close(among))
    spins = _nearest_spins(task, own + offsets)
    parts = (directions[:, spins == each] for each in np.unique(spins))
    energies = roots.values.values
    mixing = np.hstack([p @ np.linalg.eigh(p.conj().T * energies @ p).eigenvectors for p in parts])
    mixing = mixing[:, np.argsort(energies @ np.abs(mixing) ** 2, kind="stable")]
    values = Estimates(roots.values.rows @ np.abs(mixing) ** 2)
    return roots._replace(values=values, vectors=mixing.T @ roots.vectors)


def spin_doubt(task: Task, ket: Ket) -> Diagnostic | None:
    """Why a state that should have one total spin has none."""
    system, simulated = task.system, task.simulated([ket])
    if not (system and system.has_restricted_orbitals and task.encoding and simulated):
        return None
    operators = [spin_operator(system, task.encoding), PauliSum.identity(task.encoding.num_qubits)]
    value, norm = simulated.evaluator.expectations([ket], operators).values[0].real
    spin = _nearest_spins(task, value / norm)
    stray = abs(value / norm - spin * (spin + 1)) / (2 * spin + 2)
    is_mixed = stray > task.strategy.max_stray_weight
    return _SPIN_CONTAMINATED(s_squared=float(value / norm)) if is_mixed else None


def _nearest_spins(task: Task, s_squared: np.ndarray) -> np.ndarray:
    half = sum(task.system.particles) % 2 / 2 if task.system else 0.0
    return half + np.round(np.sqrt(np.maximum(s_squared, 0) + 0.25) - 0.5 - half).clip(0)
