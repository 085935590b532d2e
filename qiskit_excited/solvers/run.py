"""The state of one call of a solver, kept apart from the solver's settings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import Program
from qiskit_excited.evaluation.protocol import Evaluator, Ket
from qiskit_excited.fermions.space import Block

Callback = Callable[[int, np.ndarray, float, dict[str, Any], int], None]


@dataclass(frozen=True, eq=False)
class Solution:
    """One state as a method hands it over.

    Attributes:
        energy: Its latest energy. The result measures it afresh, unless the run was stopped.
        doubt: Why it is not to be trusted, if the method knows a reason.
        details: What the method's own result reports about it.
    """

    ket: Ket
    energy: Estimates
    doubt: str | None = None
    block: Block | None = None
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class Run:
    """What every part of a method needs.

    Attributes:
        tolerance: The variance up to which a state counts as an eigenstate.
        program: The ansatz, where the user gave one.
        solutions: The states finished so far. They survive an interruption.
        notes: What a method passes on, from its set-up or to its own result class.
        largest_gain: The most that a block's lowest state has lain below its lowest start.
        operator_of: Converts a user's operator, given the name to use in an error.
    """

    evaluator: Evaluator
    hamiltonian: PauliSum
    operator_of: Callable[[Any, str], PauliSum]
    rng: np.random.Generator
    tolerance: float
    callback: Callback | None = None
    program: Program | None = None
    solutions: list[Solution] = field(default_factory=list)
    notes: dict[str, Any] = field(default_factory=dict)
    largest_gain: float = 0.0
    evaluations: dict[int, int] = field(default_factory=dict)

    def report(self, point: np.ndarray, value: float, **metadata: Any) -> None:
        """Count one value of a cost function, and tell the callback."""
        step = len(self.solutions) + 1
        count = self.evaluations[step] = self.evaluations.get(step, 0) + 1
        if self.callback is not None:
            self.callback(count, point.copy(), value, metadata, step)


def tie(run: Run) -> float:
    """Energies closer than this are one level."""
    return 2e-6 * energy_scale(run.hamiltonian)


@lru_cache(maxsize=8)
def energy_scale(hamiltonian: PauliSum) -> float:
    """A typical gap of the operator, which grows with it and ignores its constant.

    The coupling terms cap it, so that a molecule's deep core levels do not inflate it.
    """
    coupling = hamiltonian.select(hamiltonian.x != 0).spread
    spread = hamiltonian.spread
    return min(spread, max(6 * coupling, spread / 3) if coupling else spread) or 1.0
