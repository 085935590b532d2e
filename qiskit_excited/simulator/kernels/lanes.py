"""A few numbers side by side in the processor's vector registers, for use within kernels.

Numba does not vectorise a loop that reads through a table of positions. With these, such a loop
says itself which numbers go together. Lanes can be added, subtracted and multiplied. Positions
count the doubles of a contiguous array from its start, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from qiskit_excited.numerics.compiled import FAST_MATH, kernel

_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.vector = width, ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Lanes({width})")


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _pointer(target: Any, builder: Any, signature: Any, arguments: Any, kind: _Lanes) -> Any:
    data = target.make_array(signature.args[0])(target, builder, arguments[0]).data
    position = target.cast(builder, arguments[1], signature.args[1], types.uint64)
    return builder.bitcast(builder.gep(data, [position]), kind.vector.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))


def _load(_context: Any, array: Any, position: Any, like: Any) -> Any:
    """The array's numbers from this position on, as many as ``like`` has lanes."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(target, builder, signature, arguments, like), align=8)

    return like(array, position, like), generate


def _store(_context: Any, array: Any, position: Any, lanes: Any) -> Any:
    """Write the lanes into the array, from this position on."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(target, builder, signature, arguments, lanes)
        builder.store(arguments[2], pointer, align=8)

    return types.void(array, position, lanes), generate


def _repeated(_context: Any, _number: Any, width: Any) -> Any:
    """One number in every lane, for a constant width."""
    kind = _Lanes(width.literal_value)

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(kind.vector(None), arguments[0], _INDEX(0))
        return _shuffled(builder, first, [0] * kind.width)

    return kind(types.float64, width), generate


def _neighbours_swapped(_context: Any, lanes: Any) -> Any:
    """Lanes 1, 0, 3, 2 and so on."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _shuffled(builder, arguments[0], [lane ^ 1 for lane in range(lanes.width)])

    return lanes(lanes), generate


def _alternating_sum(_context: Any, lanes: Any) -> Any:
    """Lane 0, less lane 1, plus lane 2, and so on."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total = builder.extract_element(arguments[0], _INDEX(0))
        for lane in range(1, lanes.width):
            combine = builder.fsub if lane % 2 else builder.fadd
            total = combine(total, builder.extract_element(arguments[0], _INDEX(lane)))
        return total

    return types.float64(lanes), generate


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def lane_by_lane(_context: Any, left: Any, right: Any) -> Any:
        def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=FAST_MATH)

        return left(left, right), generate

    compiled: Any = intrinsic(lane_by_lane)

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the annotations
        is_ours = isinstance(left, _Lanes) and left == right
        return (lambda left, right: compiled(left, right)) if is_ours else None

    overload(operation)(choose)


load: Any = intrinsic(_load)
repeated: Any = intrinsic(prefer_literal=True)(_repeated)
store: Any = intrinsic(_store)
_swapped: Any = intrinsic(_neighbours_swapped)
alternating_sum: Any = intrinsic(_alternating_sum)
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@kernel
def undo_rotation(array: np.ndarray, i: Any, j: Any, cos: Any, sin: Any) -> Any:
    """Rotate back the lanes at two positions, in which psi and O psi alternate.

    The `alternating_sum` of the result is half the derivative of ``<O>`` by the angle.
    """
    low, high = load(array, i, cos), load(array, j, cos)
    store(array, i, cos * low + sin * high)
    store(array, j, cos * high - sin * low)
    return low * _swapped(high)
