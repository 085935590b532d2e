"""The state from which excitations are counted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_excited.chemistry.assignment.configurations import Configurations

# With less weight, the leading configuration does not describe a state.
_DOMINANT_WEIGHT = 0.5


class Reference(NamedTuple):
    """A state, or with ``state`` None a closed-shell determinant, and its main configuration.

    Attributes:
        is_dominant: Whether that configuration describes it.
    """

    state: int | None
    occupations: np.ndarray
    is_dominant: bool


def reference_among(states: Sequence[Configurations], lowest: np.ndarray) -> Reference:
    """The first state, unless that is itself an excitation of a closed shell.

    That happens when only triplets, or only one irrep, were asked for.

    Args:
        lowest: The occupations of the problem's lowest configuration.
    """
    first = states[0]
    is_dominant = bool(first.weights[0] > _DOMINANT_WEIGHT)
    has_closed_shell = first.weight_moved(lowest)[0] > 0 and 1 not in first.occupations[0]
    if 1 in lowest or has_closed_shell:
        return Reference(0, first.occupations[0], is_dominant)
    for index, state in enumerate(states):
        if state.weight_moved(lowest)[0] > _DOMINANT_WEIGHT:
            return Reference(index, lowest, True)
    return Reference(None, lowest, True)
