"""Lets qiskit-nature's integrals be unpickled, so that problems can go to worker processes.

``Tensor`` forwards unknown attributes to its array. Pickle asks an empty instance for
``__setstate__``, and that lookup recurses for ever; restoring the state directly avoids it.
"""

import copyreg
from typing import Any

from qiskit_nature.second_q.operators import Tensor
from qiskit_nature.second_q.operators.symmetric_two_body import (
    S1Integrals,
    S4Integrals,
    S8Integrals,
)


def _restore(kind: type, state: dict[str, Any]) -> Any:
    tensor: Any = object.__new__(kind)
    vars(tensor).update(state)
    return tensor


def _reduce(tensor: Any) -> tuple[Any, ...]:
    return _restore, (type(tensor), vars(tensor))


for _kind in (Tensor, S1Integrals, S4Integrals, S8Integrals):
    copyreg.pickle(_kind, _reduce)
