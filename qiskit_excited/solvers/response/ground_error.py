"""How an error in the ground state moves qEOM's roots, which feel it to first order."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.search.optimization_error import optimization_error
from qiskit_excited.search.task import Task
from qiskit_excited.solvers.response.excitations import Manifold
from qiskit_excited.solvers.response.ground_state import Ground

# Directions with less than this share of the largest norm are too noisy to divide by.
_MIN_NORM = 0.05


class GroundError(NamedTuple):
    """What is known of the ground state's own error.

    Attributes:
        energy: What an optimisation on shots has left in its energy; None if there was none.
        flips: If the state lacks some excitations by design, the qubit masks of those that were
            optimised. The share of the others is the method's error, and no noise.
    """

    energy: float | None = None
    flips: frozenset[int] | None = None


def ground_error(task: Task, ground: Ground, ansatz: Any) -> GroundError:
    """Measure the error of a ground state that was optimised on shots."""
    if ground.solution is None:
        is_fixed_circuit = ground.raw_result is None  # else a user's solver has optimised it
        return GroundError(None, frozenset() if is_fixed_circuit else None)
    is_compact = isinstance(ansatz, str) and ansatz == "compact"
    gates = cast(Sequence[Rotation], ground.state.program.steps)
    flips = frozenset(gate.x for gate in gates) if is_compact else None
    optimized = replace(ground.solution, ket=ground.state)
    energy = task.strategy.if_noisy(partial(optimization_error, task, optimized, flips))
    return GroundError(energy, flips)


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
    inverse = np.linalg.pinv((norms + norms.T) / 2, rcond=_MIN_NORM, hermitian=True)
    return Estimates(measured.rows[:, :size] @ inverse @ couplings / -2)


def shift_sizes(shifts: Estimates, *, is_optimized: bool) -> np.ndarray:
    """The standard error that stands for each measured shift.

    Noise adds its own square to that of a shift, so that is taken off. But a state that was
    optimised on these shots is off by about as much as they can resolve, so there it stays.
    """
    excess = np.maximum(shifts.values**2 - shifts.stds**2, 0)
    return np.sqrt(excess + shifts.stds**2 * is_optimized)
