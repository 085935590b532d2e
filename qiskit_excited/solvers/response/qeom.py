"""The quantum equation of motion (Ollitrault et al., Phys. Rev. Research 2, 043140, 2020)."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit_nature.second_q.mappers import QubitMapper

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.bits import signs
from qiskit_excited.core.checks import check_choice
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.evaluation.protocol import Applied, Evaluator, Ket
from qiskit_excited.numerics.generalized_eigh import Roots, generalized_eigh
from qiskit_excited.search.inputs import combined
from qiskit_excited.search.optimization import optimization_error
from qiskit_excited.search.optimizers import OptimizerLike
from qiskit_excited.search.task import Task
from qiskit_excited.solvers.response.excitations import Excitations, Manifold
from qiskit_excited.solvers.response.ground_state import (
    Ground,
    GroundAnsatzName,
    GroundStateSource,
)
from qiskit_excited.solvers.response.qse import qse_roots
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
from qiskit_excited.solvers.response.solver import AuxEvalRules, ResponseSolver

Variant = Literal["standard", "self-consistent", "tda"]

_SINGULAR_METRIC = Code(
    "singular-metric",
    "the ground state has no leading determinant, so qEOM's metric is singular; these states "
    "come from the equations of QSE, with the same excitations",
)
_NEGATIVE_ROOT = Code(
    "negative-root",
    "a root is negative, so the reference is not the ground state",
    Severity.UNCONVERGED,
)
_COMPLEX_ROOT = Code(
    "complex-root", "a root is complex, so a lower state may exist", Severity.UNCONVERGED
)
_MULTIREFERENCE = Code(
    "multireference-ground-state",
    "the ground state is far from one determinant (the metric falls to {metric:.2g})",
    Severity.UNCONVERGED,
)


def qeom_matrices(
    evaluator: Evaluator,
    ground: State,
    hamiltonian: PauliSum,
    excitations: Sequence[Sequence[PauliSum]],
) -> list[Estimates]:
    """Eq. 4: for each symmetry block of excitations ``E``, the two matrices of::

        | M   Q  | |X|       |  V    W  | |X|
        | Q*  M* | |Y| = E_0n| -W*  -V* | |Y|

        M_uv =  <0|[E_u^+, H, E_v]|0>        V_uv =  <0|[E_u^+, E_v]|0>
        Q_uv = -<0|[E_u^+, H, E_v^+]|0>      W_uv = -<0|[E_u^+, E_v^+]|0>

    where ``[A, H, B] = ([[A, H], B] + [A, [H, B]]) / 2``. They are returned for the vector
    ``(X, -Y)``, which takes the minus signs out of ``Q`` and ``W``.
    """
    return evaluator.commutators(ground, hamiltonian, excitations)


def self_consistent_matrices(
    evaluator: Evaluator, rotated: Sequence[State], hamiltonian: PauliSum, ground_energy: Estimates
) -> Estimates:
    """Eq. 4 for the excitations ``U E U^+``, where the ground state is ``U |ref>``::

        M_uv = <ref| E_u^+ U^+ (H - E_0) U E_v |ref>,    V = 1,    Q = W = 0

    ``rotated`` holds the states ``U E_u |ref>``. The paper lacks this variant.
    """
    rows = evaluator.transitions(rotated, [hamiltonian], final=True).rows[:, 0]
    identity = np.broadcast_to(np.eye(len(rotated)), rows.shape)
    m, zero = rows - ground_energy.rows[:, None, None] * identity, 0 * identity
    matrices = (
        np.block([[m, zero], [zero, m.conj()]]),
        np.block([[identity, zero], [zero, -identity]]),
    )
    return Estimates(np.stack(matrices, axis=1))


def excited_state(
    evaluator: Evaluator, ground: State, excitations: Sequence[PauliSum], vector: np.ndarray
) -> Applied:
    """Eq. 3, made orthogonal to the ground state and normalised. ``vector`` is ``(X, -Y)``::

    |n> = sum_u (X_u E_u - Y_u E_u^+) |0>
    """
    operator = _root_operator(excitations, vector)
    identity = PauliSum.identity(operator.num_qubits)
    kets: list[Ket] = [ground, Applied(operator, ground)]
    mean, norm = evaluator.transitions(kets, [identity], final=True).values[0, :, 1]
    scale = max(norm.real - abs(mean) ** 2, 1e-12) ** -0.5  # it may annihilate the ground state
    return Applied((operator - mean) * scale, ground)


class GroundError(NamedTuple):
    """What is known of the ground state's own error.

    Attributes:
        energy: What an optimisation on shots has left in its energy; None if there was none.
        flips: If the state lacks some excitations by design, the qubit masks of those that were
            optimised. The share of the others is the method's error, and no noise.
    """

    energy: float | None = None
    flips: frozenset[int] | None = None


def root_shifts(
    task: Task, manifold: Manifold, excitations: Sequence[PauliSum], flips: Container[int] | None
) -> Estimates:
    """For each root's operator ``X``, normalised to ``<[X^+, X]> = 1``, the root's error::

        dE_0n = -Re <0| (H - E_0) X^+ X |0> = -g F^-1 b / 2

        g_u = <[H, A_u]>,    F_uv = Re <A_u^+ A_v>,    b_u = Re <A_u^+ X^+ X>

    The second form expands the residual ``(H - E_0) |0>`` in the vectors ``A_u |0>``, where ``A``
    is ``E - E^+`` for each excitation that keeps the symmetry. It is linear in the energy's
    gradient ``g``, which a device's depolarising noise leaves at zero.
    """
    ground, reduced = manifold.ground, manifold.ground.program.support.reduce_operator
    symmetric = [manifold.operators[i] for i in manifold.blocks.get(0, ())]
    generators = [e - e.adjoint() for e in symmetric if flips is None or int(e.x[0]) in flips]
    if not generators or not excitations:
        return Estimates(np.zeros((1, len(excitations))))

    def measure(operators: Sequence[PauliSum]) -> Estimates:
        return task.evaluator.expectations([ground], operators, final=True)[0]

    centred = [x - mean for x, mean in zip(excitations, measure(excitations).values, strict=True)]
    images = [*map(reduced, generators), *(reduced(x.adjoint() @ reduced(x)) for x in centred)]
    size = len(generators)
    measured = measure(
        [
            *(task.hamiltonian.commutator(generator) for generator in generators),
            *(generator.adjoint() @ image for generator in generators for image in images),
        ]
    ).real
    norms, couplings = np.split(measured.values[size:].reshape(size, -1), [size], axis=1)
    # Directions with a small share of the largest norm are too noisy to divide by.
    inverse = np.linalg.pinv((norms + norms.T) / 2, rcond=0.05, hermitian=True)
    return Estimates(measured.rows[:, :size] @ inverse @ couplings / -2)


def qeom_roots(
    task: Task, manifold: Manifold, variant: Variant, tol: float, error: GroundError
) -> tuple[list[Root], Response]:
    """Measure the matrices, and solve them block by block. The first root is the ground state."""
    evaluator, hamiltonian, ground = task.evaluator, task.hamiltonian, manifold.ground
    blocks = [[manifold.operators[i] for i in indices] for indices in manifold.blocks.values()]
    is_rotated = variant == "self-consistent"
    has_y = variant == "standard"  # the other two solve M X = E_0n V X
    measured = [] if is_rotated else qeom_matrices(evaluator, ground, hamiltonian, blocks)
    ground_energy = task.energies([ground], final=True)[0]
    makers: list[Callable[[np.ndarray], Ket]]
    if is_rotated:
        rotated = [_rotated_excitations(ground, block) for block in blocks]
        makers = [partial(combined, states) for states in rotated]
        measured = [
            self_consistent_matrices(evaluator, states, hamiltonian, ground_energy)
            for states in rotated
        ]
    else:
        makers = [partial(excited_state, evaluator, ground, block) for block in blocks]
    kept = [slice(None if has_y else len(block)) for block in blocks]
    pairs = [matrices[:, part, part] for matrices, part in zip(measured, kept, strict=True)]

    def matrix_of(i: int, simulator: Evaluator, operator: PauliSum) -> np.ndarray:
        if is_rotated:
            return np.asarray(simulator.transitions(rotated[i], [operator]).values[0])
        (matrices,) = qeom_matrices(simulator, ground, operator, [blocks[i]])
        return np.asarray(matrices.values[0, kept[i], kept[i]])

    solved = [
        with_pure_spins(task, manifold, generalized_eigh(p[0], p[1], tol), partial(matrix_of, i))
        for i, p in enumerate(pairs)
    ]
    if error.energy:
        ground_energy = ground_energy.widened(error.energy, task.rng)
    if task.is_sampled and not is_rotated:  # those feel the ground state's error to second order
        solved = _with_ground_error(task, manifold, blocks, solved, error)

    size = len(manifold.operators)
    is_complete = task.system is not None and task.system.num_determinants == size + 1
    roots, parts = [], []
    for i, (label, indices) in enumerate(manifold.blocks.items()):
        diagnostic = None if is_complete and has_y else _weak_metric(pairs[i].values[1])
        for j, vector in enumerate(solved[i].vectors):
            energy = Estimates(ground_energy.rows + solved[i].values.rows[:, j])
            roots.append(Root(energy, label, partial(makers[i], vector), diagnostic))
        parts.append(_in_qiskit_nature_form(indices, size, measured[i], solved[i], has_y))

    response = assembled(2 * size, parts, len(ground_energy.rows))
    ground_root = Root(ground_energy, 0, lambda: ground)
    return _with_spectrum_checked(ground_root, roots, response, tol), response


class QEOM(ResponseSolver):
    """Excitation energies from commutators measured on the ground state alone (Eq. 4).

    An ``Eigensolver``, and a drop-in for qiskit-nature's ``QEOM``. It is approximate unless the
    excitations span all states, so ``converged`` means that it has not broken down. Dropped,
    complex and negative roots are reported and flagged.

    Args:
        ground_state_solver: A ``GroundStateSolver``; a circuit, or ``(circuit, values)``,
            transpiled or not; or None, to optimise ``ansatz``.
        estimator: Any V2 estimator.
        excitations: As for qiskit-nature's ``UCC``: ``"sd"``, ranks, or a function.
        aux_eval_rules: For `solve`: an ``EvaluationRule``, or pairs of states for each operator.
        variant: ``"standard"``; ``"tda"``, without de-excitations; or ``"self-consistent"``, whose
            excitations are rotated by the ground state's circuit, so that the metric is 1.
        tol: Directions of the metric below this, or within three standard errors, are dropped.
        k: How many states to report, the ground state included. By default all.
        mapper: The mapper, where no ground-state solver brings one; Jordan-Wigner by default.
        ansatz: ``"adaptive"``; ``"uccsd"``; ``"compact"``, the largest MP2 double alone; or a
            circuit.
        optimizer: By default BFGS, or on sampled values a fit along each angle. With
            ``"adaptive"``, it refines the circuit once that has grown.
        tolerance: The variance above which a state is flagged.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, point, energy, metadata, step)`` for the ground state.

    Returns:
        From `compute_eigenvalues`, a `QEOMResult`; `solve` has it as its ``raw_result``.

    Raises:
        InputError: From those two, if the problem, the operator or a setting cannot be used.

    Example:
        >>> from qiskit_excited import load_problem
        >>> result = QEOM(None, None).solve(load_problem("H 0 0 0; H 0 0 0.75"))
        >>> result.raw_result.excitation_energies.round(6)
        array([0.594335, 0.957878, 1.596922])
    """

    def __init__(
        self,
        ground_state_solver: GroundStateSource | None,
        estimator: BaseEstimatorV2 | None,
        excitations: Excitations = "sd",
        aux_eval_rules: AuxEvalRules | None = None,
        *,
        tol: float = 1e-6,
        variant: Variant = "standard",
        mapper: QubitMapper | None = None,
        ansatz: GroundAnsatzName | QuantumCircuit = "adaptive",
        optimizer: OptimizerLike | None = None,
        **options: Any,
    ) -> None:
        options |= {"tol": tol, "mapper": mapper, "ansatz": ansatz, "optimizer": optimizer}
        super().__init__(ground_state_solver, estimator, excitations, aux_eval_rules, **options)
        self.variant = check_choice("variant", variant, get_args(Variant))

    def _find_roots(self, task: Task, ground: Ground) -> Iterator[Snapshot]:
        error = self._ground_error(task, ground)
        task, manifold = self._manifold(task, ground)
        report = partial(reported_roots, task, ground)
        if len(ground.determinants) <= 1:
            roots, response = qeom_roots(task, manifold, self.variant, self.tol, error)
            # On shots, lost roots are more likely a sign of noise, which QSE would share.
            if task.is_sampled or len(roots) > 1 or not response.num_dropped:
                return report(Equations(manifold, self.variant, self.tol), roots, response)
        roots, response = qse_roots(task, manifold, self.tol)
        return report(Equations(manifold, None, self.tol), roots, response, _SINGULAR_METRIC())

    def _ground_error(self, task: Task, ground: Ground) -> GroundError:
        """Measure the error of a ground state that was optimised on shots."""
        if ground.solution is None:
            is_fixed_circuit = ground.raw_result is None  # else a user's solver has optimised it
            return GroundError(None, frozenset() if is_fixed_circuit else None)
        is_compact = isinstance(self.ansatz, str) and self.ansatz == "compact"
        gates = cast(Sequence[Rotation], ground.state.program.steps)
        flips = frozenset(gate.x for gate in gates) if is_compact else None
        optimized = replace(ground.solution, ket=ground.state)
        energy = optimization_error(task, optimized, flips) if task.is_sampled else None
        return GroundError(energy, flips)


def _root_operator(excitations: Sequence[PauliSum], vector: np.ndarray) -> PauliSum:
    basis = [*excitations, *(excitation.adjoint() for excitation in excitations)]
    return PauliSum.total([part * c for part, c in zip(basis, vector, strict=False)])


def _with_ground_error(
    task: Task,
    manifold: Manifold,
    blocks: Sequence[Sequence[PauliSum]],
    solved: Sequence[Roots],
    error: GroundError,
) -> list[Roots]:
    """Each block's roots, with the ground state's own error counted in their standard errors."""
    pairs = zip(blocks, solved, strict=True)
    operators = [_root_operator(block, vector) for block, gaps in pairs for vector in gaps.vectors]
    shifts = root_shifts(task, manifold, operators, error.flips)
    # Noise adds its own square to that of a shift, so that is taken off. But a state that was
    # optimised on these shots is off by about as much as they can resolve, so there it stays.
    excess = np.maximum(shifts.values**2 - shifts.stds**2, 0)
    sizes = np.sqrt(excess + shifts.stds**2 * (error.energy is not None))
    by_block = np.split(sizes, np.cumsum([len(gaps.vectors) for gaps in solved])[:-1])
    return [
        gaps._replace(values=gaps.values.widened(stds, task.rng))
        for gaps, stds in zip(solved, by_block, strict=False)
    ]


def _with_spectrum_checked(
    ground: Root, excited: list[Root], response: Response, tol: float
) -> list[Root]:
    """All roots. A fault of the whole spectrum takes the place of one of a single block."""
    if (response.gaps.values < -SIGNIFICANCE * response.gaps.stds - tol).any():
        diagnostic = _NEGATIVE_ROOT()
        return [root._replace(diagnostic=diagnostic) for root in (ground, *excited)]
    if response.num_dropped or len(response.complex_roots):
        diagnostic = ROOT_MAY_BE_MISSING()
        excited = [root._replace(diagnostic=diagnostic) for root in excited]
    if len(response.complex_roots):
        ground = ground._replace(diagnostic=_COMPLEX_ROOT())
    return [ground, *excited]


def _weak_metric(metric: np.ndarray, *, least: float = 0.75) -> Diagnostic | None:
    """It is 1 on one determinant. Below ``least``, only a complete manifold is still reliable."""
    weakest = np.abs(np.linalg.eigvalsh(metric)).min()
    if weakest > least:
        return None
    return _MULTIREFERENCE(metric=float(weakest))


def _rotated_excitations(ground: State, operators: list[PauliSum]) -> list[State]:
    """``U E |reference>``, where the ground state is ``U |reference>``."""
    program, states = ground.program, []
    is_rotations = all(isinstance(step, Rotation) for step in program.steps)
    for operator in operators:
        bits = program.start.bits[0]
        amplitude = complex(operator.coeffs @ signs(operator.z & np.uint64(bits)))
        if len(program.start.bits) > 1 or not is_rotations or not round(abs(amplitude)):
            raise InputError(
                "variant='self-consistent' needs a ground state made by excitation gates from the "
                "determinant that the excitations start from, such as an untranspiled UCC"
            )
        start = Superposition((bits ^ int(operator.x[0]),), (amplitude,))
        states.append(
            State(program.starting_from(start.scaled(program.start.amplitudes[0])), ground.point)
        )
    return states


def _in_qiskit_nature_form(
    indices: list[int], size: int, matrices: Estimates, found: Roots, has_y: bool
) -> tuple[list[int], Estimates, Roots]:
    """A block as `QEOMResult` shows it; the states themselves do not depend on this.

    qiskit-nature's matrices act on ``(X, Y)``, and its vectors are ``(Y*, X*)``, which belong to
    the roots ``-E_0n``.
    """
    flips = np.repeat([1, -1], len(indices))
    vectors = np.zeros((len(found.vectors), len(flips)), dtype=complex)
    vectors[:, : found.vectors.shape[1]] = found.vectors
    mirrored = np.roll(vectors * flips, len(indices), axis=1).conj()
    dropped = (found.num_dropped + 1) // 2 if has_y else found.num_dropped
    return (
        [*indices, *(index + size for index in indices)],
        Estimates(matrices.rows * np.outer(flips, flips)),
        found._replace(vectors=mirrored, num_dropped=dropped),
    )
