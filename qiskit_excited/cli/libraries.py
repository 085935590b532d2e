"""Load qiskit-nature without the libraries that it imports and a command never uses.

Its lattices import Matplotlib and NetworkX for their type hints alone, and
qiskit-algorithms imports ``scipy.stats`` for three distributions. Those would take a quarter of
a short run.
"""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

_STATISTICS = "scipy.stats"
_DISTRIBUTIONS = "beta", "chi2", "norm"


def load_libraries() -> None:
    """Import qiskit-nature. What is left out still loads as usual if something asks for it."""
    from qiskit.utils.optionals import HAS_MATPLOTLIB, HAS_NETWORKX

    # Should another version import more than this allows for, it is loaded in full later.
    with suppress(ImportError), _statistics_deferred():
        importlib.import_module("qiskit_algorithms")
    with HAS_MATPLOTLIB.disable_locally(), HAS_NETWORKX.disable_locally():
        importlib.import_module("qiskit_nature.second_q.hamiltonians.lattices")


class _Deferred:
    """Stands for one of SciPy's distributions, and imports that on first use."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(getattr(importlib.import_module(_STATISTICS), self._name), attribute)


@contextmanager
def _statistics_deferred() -> Iterator[None]:
    """Meanwhile, to import those distributions loads nothing. Any other name is the real one."""
    stand_in = ModuleType(_STATISTICS)

    def withdraw() -> None:
        if sys.modules.get(_STATISTICS) is stand_in:
            del sys.modules[_STATISTICS]

    def real_attribute(name: str) -> Any:
        if name == "__path__":  # Python asks this at every import from a module
            raise AttributeError(name)
        withdraw()
        return getattr(importlib.import_module(_STATISTICS), name)

    vars(stand_in).update({n: _Deferred(n) for n in _DISTRIBUTIONS}, __getattr__=real_attribute)
    sys.modules.setdefault(_STATISTICS, stand_in)
    try:
        yield
    finally:
        withdraw()
