"""Seeds for Qiskit's stochastic optimisers, which take no generator as an argument.

They all draw from ``algorithm_globals.random``. That property is made to answer with a solver's
generator inside that solver's own call, and as before everywhere else, other threads included.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from qiskit_algorithms.utils import algorithm_globals
from qiskit_algorithms.utils.algorithm_globals import QiskitAlgorithmGlobals

_generator: ContextVar[np.random.Generator | None] = ContextVar("generator", default=None)


class _GlobalsPerCall(QiskitAlgorithmGlobals):
    @property
    def random(self) -> np.random.Generator:
        return _generator.get() or super().random


@contextmanager
def optimizers_draw_from(rng: np.random.Generator) -> Iterator[None]:
    """Within this block, and in this thread alone, ``algorithm_globals.random`` is ``rng``."""
    algorithm_globals.__class__ = _GlobalsPerCall
    token = _generator.set(rng)
    try:
        yield
    finally:
        _generator.reset(token)
