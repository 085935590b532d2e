"""What a `RuntimeDevice` offers beyond a plain primitive. It imports nothing heavy."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qiskit_excited.runtime.runner import Runner


class DevicePrimitive:
    """The base of a device's estimator and sampler."""

    runner: Runner


def runner_of(primitive: object) -> Runner | None:
    """The runner behind one of our own primitives; None for any other."""
    return primitive.runner if isinstance(primitive, DevicePrimitive) else None
