"""The equations of qEOM and QSE, and their roots.

qEOM: Ollitrault et al., Phys. Rev. Research 2, 043140 (2020), whose equations are numbered here.
QSE: McClean et al., Phys. Rev. A 95, 042308 (2017).
"""

from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.bits import signs
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.evaluation.protocol import Applied, Evaluator, Ket
from qiskit_excited.numerics.generalized_eigh import Roots, generalized_eigh
from qiskit_excited.search.inputs import combined
from qiskit_excited.search.task import Task
from qiskit_excited.solvers.response.excitations import Manifold
from qiskit_excited.solvers.response.roots import (
    ROOT_MAY_BE_MISSING,
    Response,
    Root,
    assembled,
    with_pure_spins,
)

Variant = Literal["standard", "self-consistent", "tda"]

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
