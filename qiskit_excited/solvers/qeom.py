"""The quantum equation of motion (Ollitrault et al., Phys. Rev. Research 2, 043140, 2020)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2

from qiskit_excited.core.bits import signs
from qiskit_excited.core.checks import check_choice
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import State
from qiskit_excited.core.rotation import Rotation
from qiskit_excited.core.superposition import Superposition
from qiskit_excited.evaluation.protocol import Applied, Ket
from qiskit_excited.numerics.generalized_eigh import Roots, solve_pencil
from qiskit_excited.solvers.manifold import Manifold
from qiskit_excited.solvers.response import ResponseSolver, Root
from qiskit_excited.solvers.response_result import Response, assembled
from qiskit_excited.solvers.run import Run
from qiskit_excited.solvers.subspace import combined

_WEAK_METRIC = 0.75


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
        optimizer: For a fixed ansatz. By default BFGS, or on sampled values a fit along each angle.
        tolerance: The variance above which a state is flagged, where it can be had for free.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, point, energy, metadata, step)`` for the ground state.

    Example:
        >>> from qiskit_excited import load_problem
        >>> result = QEOM(None, None).solve(load_problem("H 0 0 0; H 0 0 0.75"))
        >>> result.raw_result.excitation_energies.round(6)
        array([0.594335, 0.957878, 1.596922])
    """

    def __init__(
        self,
        ground_state_solver: Any,
        estimator: BaseEstimatorV2 | None,
        excitations: Any = "sd",
        aux_eval_rules: Any = None,
        *,
        tol: float = 1e-6,
        variant: str = "standard",
        **options: Any,
    ) -> None:
        super().__init__(
            ground_state_solver, estimator, excitations, aux_eval_rules, tol=tol, **options
        )
        self.variant = check_choice("variant", variant, ("standard", "self-consistent", "tda"))

    def _respond(self, run: Run, ground: State, manifold: Manifold) -> tuple[list[Root], Response]:
        blocks = [[manifold.operators[i] for i in places] for places in manifold.blocks.values()]
        is_rotated = self.variant == "self-consistent"
        pairs = [] if is_rotated else run.evaluator.commutators(ground, run.hamiltonian, blocks)
        energy = run.evaluator.expectations([ground], [run.hamiltonian], final=True)[0, 0].real
        roots, parts, size = [], [], len(manifold.operators)
        build: Callable[[np.ndarray], Ket]
        for i, (label, places) in enumerate(manifold.blocks.items()):
            if is_rotated:
                states = _rotated_excitations(ground, blocks[i])
                pair, build = _rotated_pair(run, states, energy), partial(combined, states)
            else:
                basis = [*blocks[i], *(operator.adjoint() for operator in blocks[i])]
                pair, build = pairs[i], partial(_excited, run, ground, basis)
            half = len(places)
            used = pair if self.variant == "standard" else pair[:, :half, :half]
            found = solve_pencil(used[0], used[1], self.tol)
            doubt = self._weakness(used[1].values, size)
            for place, vector in enumerate(found.vectors):
                total = Estimates(energy.rows + found.values.rows[:, place])
                roots.append(Root(total, label, partial(build, vector), doubt))
            parts.append(_as_in_nature(places, size, pair, found, self.variant == "standard"))
        response = assembled(2 * size, parts, len(energy.rows))
        doubt = _loss(response)
        roots = [root._replace(doubt=doubt or root.doubt) for root in roots]
        is_lowest = not (response.gaps.values < -3 * response.gaps.stds - self.tol).any()
        below = (
            None if is_lowest else "a root is negative, so the reference is not the ground state"
        )
        roots = [Root(energy, 0, lambda: ground), *roots]
        return [root._replace(doubt=below or root.doubt) for root in roots], response

    def _weakness(self, metric: np.ndarray, size: int) -> str | None:
        """Far from one determinant the equations hold only if the excitations span all states."""
        is_complete = self._system is not None and self._system.num_determinants == size + 1
        weakest = np.abs(np.linalg.eigvalsh(metric)).min()
        if weakest > _WEAK_METRIC or (is_complete and self.variant == "standard"):
            return None
        return f"the ground state is far from one determinant (the metric falls to {weakest:.2g})"


def _loss(response: Response) -> str | None:
    if response.num_dropped or len(response.complex_roots):
        return "roots were dropped or complex, so a lower state may be missing"
    return None


def _excited(run: Run, ground: State, basis: list[PauliSum], vector: np.ndarray) -> Applied:
    """``O^+|0>`` of Eq. 3, made orthogonal to the ground state and normalised."""
    operator = PauliSum.total([part * c for part, c in zip(basis, vector, strict=False)])
    identity = PauliSum.identity(operator.num_qubits)
    kets: list[Ket] = [ground, Applied(operator, ground)]
    mean, norm = run.evaluator.transitions(kets, [identity], final=True).values[0, :, 1]
    scale = max(norm.real - abs(mean) ** 2, 1e-12) ** -0.5
    return Applied((operator - mean) * scale, ground)


def _rotated_excitations(ground: State, operators: list[PauliSum]) -> list[State]:
    """``U E |reference>``, where the ground state is ``U |reference>``."""
    program, states = ground.program, []
    is_rotations = all(isinstance(step, Rotation) for step in program.steps)
    for operator in operators:
        bits = program.start.bits[0]
        amplitude = complex(operator.coeffs @ signs(operator.z & np.uint64(bits)))
        if len(program.start.bits) > 1 or not is_rotations or abs(amplitude) < 0.5:
            raise InputError(
                "variant='self-consistent' needs a ground state made by excitation gates from the "
                "determinant that the excitations start from, such as an untranspiled UCC"
            )
        start = Superposition((bits ^ int(operator.x[0]),), (amplitude,))
        states.append(
            State(program.starting_from(start.scaled(program.start.amplitudes[0])), ground.point)
        )
    return states


def _rotated_pair(run: Run, states: list[State], energy: Estimates) -> Estimates:
    """The commutator matrices of rotated excitations: Q and W vanish, and V is the identity."""
    rows = run.evaluator.transitions(states, [run.hamiltonian], final=True).rows[:, 0]
    identity = np.broadcast_to(np.eye(len(states)), rows.shape)
    m, zero = rows - energy.rows[:, None, None] * identity, 0 * identity
    matrices = (
        np.block([[m, zero], [zero, m.conj()]]),
        np.block([[identity, zero], [zero, -identity]]),
    )
    return Estimates(np.stack(matrices, axis=1))


def _as_in_nature(
    places: list[int], size: int, pair: Estimates, found: Roots, has_both_halves: bool
) -> tuple[list[int], Estimates, Roots]:
    """A block with the signs of Eq. 3, and the vectors of the negative roots."""
    flips = np.repeat([1, -1], len(places))
    vectors = np.zeros((len(found.vectors), len(flips)), dtype=complex)
    vectors[:, : found.vectors.shape[1]] = found.vectors
    mirrored = np.roll(vectors * flips, len(places), axis=1).conj()
    dropped = (found.num_dropped + 1) // 2 if has_both_halves else found.num_dropped
    return (
        [*places, *(place + size for place in places)],
        Estimates(pair.rows * np.outer(flips, flips)),
        found._replace(vectors=mirrored, num_dropped=dropped),
    )
