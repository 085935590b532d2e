"""Refuse what a method's main loop yields by mistake, with the cause."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from qiskit_excited.core.errors import ExcitedStatesError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.protocol import Ket
from qiskit_excited.search.task import Solution, Solutions

_RULE = "a method must yield a tuple of all its Solutions so far"


def checked_yields(progress: Iterable[Any]) -> Iterator[Solutions]:
    """Each yield that holds a state, of which there must be at least one."""
    if not isinstance(progress, Iterable):
        raise ExcitedStatesError(f"{_RULE}, but its main loop is no generator")
    has_states = False
    for solutions in progress:
        if not isinstance(solutions, tuple | list):
            raise ExcitedStatesError(f"{_RULE}, not one {type(solutions).__name__}")
        for solution in solutions:
            _check(solution)
        if solutions:
            has_states = True
            yield tuple(solutions)
    if not has_states:
        raise ExcitedStatesError(f"{_RULE}, but it yielded no state")


def _check(solution: Any) -> None:
    if not isinstance(solution, Solution):
        raise ExcitedStatesError(f"{_RULE}, not a tuple of {type(solution).__name__}")
    if not isinstance(solution.ket, Ket):
        raise ExcitedStatesError(
            f"a Solution's ket must be a State or an Applied, not {type(solution.ket).__name__}"
        )
    energy = solution.energy
    if not isinstance(energy, Estimates) or energy.values.ndim:
        given = "an array of them" if isinstance(energy, Estimates) else type(energy).__name__
        raise ExcitedStatesError(
            "a Solution's energy must be the Estimates of one value, as task.energies([ket])[0] "
            f"is, not {given}"
        )
