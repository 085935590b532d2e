"""Parts for the methods that build their own circuits from a pool of gates."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import combinations, product
from typing import Any

import numpy as np

from qiskit_excited.circuits.checks import check_hermitian
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation, split_generator
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.bits import extend_basis, parity, set_bits, signs
from qiskit_excited.core.checks import check_dimension, check_list, check_state_count
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import SIGNIFICANCE
from qiskit_excited.evaluation.protocol import Cost, GateChoice, Residuals
from qiskit_excited.fermions.size import check_operator_size
from qiskit_excited.fermions.space import Block, PlainStart, SearchSpace, lowest_reach
from qiskit_excited.search.inputs import InputState, input_states
from qiskit_excited.search.scales import energy_spreads, low_energy_scale, lowest_basis_states
from qiskit_excited.search.task import Task

# The variance to aim at, in hartree^2, by the determinants in a molecule's largest block. Levels
# closer than its square root may mix, and small blocks can afford to separate them. In large ones
# each tenfold reduction doubles the circuit.
_TIGHT_UP_TO = 250
_TIGHT_TOLERANCE = 1e-8
_LOOSER_TOLERANCES = ((500, 1e-6), (2000, 1e-5), (16_000, 1e-4), (np.inf, 6e-4))
# The same trade for any other operator, as shares of its squared energy scale.
_TIGHT_BELOW_QUBITS = 8
_WIDE_OPERATOR_TOLERANCE = 1e-6
# A state is always flagged once its variance exceeds the tolerance by this share of the squared
# energy scale, so that a loose tolerance is not loosened a hundredfold.
_MAX_EXCESS_VARIANCE = 1e-4
# An excitation between degenerate orbitals still has some curvature: this share of the scale.
_MIN_GAP = 0.5
# A gate that gains less than this share of the best gate's gain is not worth its depth.
_MIN_RELATIVE_GAIN = 0.003
# Keeps the curvature of a gate that acts on none of the state above zero.
_MIN_WEIGHT = 1e-4
# Random gates favour those that act on much of the state, but any gate keeps this much chance.
_MIN_CHANCE = 1e-3
# In radians: enough to leave a saddle point without undoing the state.
_RANDOM_ANGLE = 0.3
# Basis states to start from beyond two for each wanted state, so that a probe has enough to mix.
_SPARE_STARTS = 16
# An operator whose whole spectrum has gaps this many times its lowest ones is stiff.
_STIFF = 10
# A double excitation has three.
_MAX_CONDITIONS = 3


def qubit_space(
    task: Task,
    k: int,
    pool: Sequence[Any] | None,
    initial_states: Sequence[InputState] | None,
) -> SearchSpace:
    """The search space of a qubit operator with no molecule behind it: one block of all states.

    Args:
        task: Gives the operator.
        k: How many states are wanted.
        pool: Generators; by default those of `default_pool`.
        initial_states: Starts; by default the basis states of lowest energy.
    """
    hamiltonian, width = task.hamiltonian, task.hamiltonian.num_qubits
    check_dimension(k, 2**width)
    check_state_count(k, 2**width)
    if pool is None and task.strategy.select(exact=True, sampled=False):
        # The pool has about n^3 gates, and only real ones can do without a table.
        check_operator_size(width, width**3 if task.is_simulated and not hamiltonian.is_real else 0)
    if initial_states is None:
        lowest = lowest_basis_states(hamiltonian, 2 * k + _SPARE_STARTS)
        states = [Superposition.basis_state(bits) for bits in lowest]
    else:
        states = given_starts(task, initial_states)
    starts = measured_starts(task, states)
    rotations = default_pool(hamiltonian) if pool is None else given_pool(task, pool)
    scale = max(task.resolution, low_energy_scale(hamiltonian))
    gaps = np.full(len(rotations), scale)
    if task.energy_scale > _STIFF * scale:
        spreads = energy_spreads(hamiltonian, [start.state.bits[0] for start in starts])
        starts = [s._replace(spread=spread) for s, spread in zip(starts, spreads, strict=True)]
        starts.sort(key=lowest_reach)
        if pool is None:
            own = own_excitations(hamiltonian)
            flips = {gate.x for gate in own}
            rotations = own + [gate for gate in rotations if gate.x not in flips]
        gaps = scale + _diagonal_gaps(hamiltonian, rotations, starts)
    blocks = (Block(2**width, 2**width, starts),)
    return SearchSpace(width, blocks, tuple(rotations), gaps, scale)


def given_starts(task: Task, initial_states: Sequence[InputState]) -> list[Superposition]:
    """A user's ``initial_states``, checked."""
    if not (states := input_states(task, initial_states)):
        raise InputError("initial_states is empty")
    return states


def measured_starts(task: Task, states: Sequence[Superposition]) -> list[PlainStart]:
    """The states with their energies, lowest first."""
    if not states:
        return []
    width = task.hamiltonian.num_qubits
    kets = [State(Program.of_rotations(width, state), np.zeros(0)) for state in states]
    energies = task.energies(kets).values
    return [PlainStart(float(energies[i]), states[i]) for i in np.argsort(energies, kind="stable")]


def pool_tolerance(
    molecule: SearchSpace | None, num_qubits: int, scale: float, tight_up_to: int = _TIGHT_UP_TO
) -> float:
    """The variance to aim at by default, which is looser for larger problems."""
    if molecule is None:
        is_narrow = num_qubits < _TIGHT_BELOW_QUBITS
        return (_TIGHT_TOLERANCE if is_narrow else _WIDE_OPERATOR_TOLERANCE) * scale**2
    largest = max(block.num_basis_states for block in molecule.blocks)
    ladder = (tight_up_to, _TIGHT_TOLERANCE), *_LOOSER_TOLERANCES
    return next(tolerance for size, tolerance in ladder if largest <= size)


def pool_variance_limit(task: Task, space: SearchSpace) -> float:
    """The variance above which a state that aimed at the tolerance is flagged."""
    ceiling = task.tolerance + _MAX_EXCESS_VARIANCE * space.energy_scale**2
    limit = min(task.strategy.variance_margin * task.tolerance, ceiling)
    return max(limit, task.rounding * task.energy_scale)


def estimated_curvatures(
    gaps: np.ndarray, energy_scale: float, residuals: Residuals, min_weight: float
) -> np.ndarray:
    """An estimate of the cost's second derivative along each gate of the pool."""
    return 2 * (gaps + _MIN_GAP * energy_scale) * (residuals.weights + min_weight)


def gates_one_by_one(space: SearchSpace, residuals: Residuals) -> GateChoice:
    """The whole pool, with each gate judged as if it were appended alone.

    With gradient ``g`` and curvature ``c`` it should gain ``g^2 / (2 c + 2 |g|)``. That is Newton's
    estimate, damped so that it stays finite where the curvature is small.
    """
    gradients = np.abs(residuals.gradients.values)
    curvatures = estimated_curvatures(space.gaps, space.energy_scale, residuals, _MIN_WEIGHT)
    gains = gradients**2 / (2 * curvatures + 2 * gradients)
    return GateChoice(np.arange(len(gains)), curvatures, gains)


def best_gates(
    space: SearchSpace, residuals: Residuals, pool: GateChoice, count: int
) -> GateChoice:
    """Up to ``count`` gates that promise the most, on noiseless values, in the order to append.

    ``pool`` is that of `gates_one_by_one`.
    """
    if residuals.choose is None:
        best = np.argsort(-pool.gains, kind="stable")[:count]
        return pool.picked(best[pool.gains[best] > _MIN_RELATIVE_GAIN * pool.gains.max()])
    choice = residuals.choose(count, _MIN_RELATIVE_GAIN, space.energy_scale)
    # Neighbours that flip the same high qubits share amplitudes, which then stay in the cache.
    flips = np.array([space.pool[index].x for index in choice.indices], dtype=np.uint64)
    return choice.picked(np.argsort(flips, kind="stable"))


def significant_gradients(residuals: Residuals) -> np.ndarray:
    """By how much the size of each gradient exceeds what noise could account for."""
    return np.abs(residuals.gradients.values) - SIGNIFICANCE * residuals.gradients.stds


def hidden_gradients(task: Task, state: State, pool: Sequence[Rotation]) -> np.ndarray:
    """`significant_gradients` of the energy alone, for the gates that a circuit lacks.

    Overlap penalties add so much shot noise that they can hide a gate which a state needs. An
    eigenstate's energy has no gradient either, and is measured far more precisely.
    """
    residuals = task.evaluator.residuals(state, Cost.linear([(1.0, task.hamiltonian)]), pool)
    is_new = [gate not in state.program.steps for gate in pool]
    return significant_gradients(residuals).clip(0) * is_new


def random_gates(
    residuals: Residuals, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Indices into the pool and angles for them, to leave a saddle point."""
    chances = residuals.weights + _MIN_CHANCE
    chosen = rng.choice(len(chances), count, p=chances / chances.sum())
    return chosen, rng.normal(0, _RANDOM_ANGLE, count)


def default_pool(hamiltonian: PauliSum) -> list[Rotation]:
    """Each flip of one or two qubits, or that the operator makes, with up to one more Z.

    For a real operator only the real gates are kept.
    """
    qubits = [1 << qubit for qubit in range(hamiltonian.num_qubits)]
    flips = {*qubits, *(a | b for a, b in combinations(qubits, 2)), *hamiltonian.x.tolist()} - {0}
    terms = zip(hamiltonian.x.tolist(), hamiltonian.z.tolist(), strict=True)
    strings = {(x, z ^ 1 << y) for x, z in terms for y in set_bits(x)}
    for x in flips:
        strings |= {(x, 1 << y ^ z) for y in set_bits(x) for z in (0, *qubits)}
    if not hamiltonian.is_real:
        strings |= {(0, z) for z in qubits}
    return [Rotation(x, z) for x, z in sorted(strings) if parity(x & z) or not hamiltonian.is_real]


def own_excitations(hamiltonian: PauliSum) -> list[Rotation]:
    """Each flip that the operator makes, split by the parities on which its amplitude depends.

    For electrons these are singles and doubles, under any mapper. Unlike a Pauli rotation, they
    need not lead into states that a penalty has lifted.
    """
    gates: list[Rotation | None] = []
    for x in np.unique(hamiltonian.x[hamiltonian.x != 0]).tolist():
        terms = hamiltonian.select(hamiltonian.x == x)
        first, *others = terms.z[np.argsort(-np.abs(terms.coeffs), kind="stable")].tolist()
        masks: dict[int, int] = {}
        for z in others:
            if len(masks) < _MAX_CONDITIONS and not parity((first ^ z) & x):
                extend_basis(masks, first ^ z)
        for odd in product((0, 1), repeat=len(masks)) if masks else ():
            z = first ^ (x & -x)
            conditions = zip(masks.values(), odd, strict=True)
            gates.append(Rotation.of(x, z, 1j ** parity(x & z), conditions))
    return [gate._replace(sign=1) for gate in gates if gate]


def _diagonal_gaps(
    hamiltonian: PauliSum, gates: Sequence[Rotation], starts: Sequence[PlainStart]
) -> np.ndarray:
    """The most by which each gate changes the energy of a start's first basis state."""
    bits = np.array([start.state.bits[0] for start in starts], dtype=np.uint64)
    diagonal = hamiltonian.select(hamiltonian.x == 0)

    @cache
    def energies(flip: int) -> np.ndarray:
        return signs((bits[:, None] ^ np.uint64(flip)) & diagonal.z) @ diagonal.coeffs.real

    def gap(gate: Rotation) -> float:
        changes = np.abs(energies(gate.x) - energies(0))
        for mask, odd in gate.conditions:
            changes *= np.bitwise_count(bits & np.uint64(mask)) % 2 == odd
        return float(changes.max())

    return np.array([gap(gate) for gate in gates])


def given_pool(task: Task, pool: Sequence[Any]) -> list[Rotation]:
    """A user's ``pool``, checked."""
    rotations = []
    for index, generator in enumerate(check_list("pool", pool)):
        name = f"pool[{index}]"
        parts = split_generator(check_hermitian(name, task.read_operator(generator, name)))
        if len(parts) != 1:
            raise InputError(f"{name} must be one Pauli string or one mapped excitation")
        rotations.append(parts[0][0])
    return rotations
