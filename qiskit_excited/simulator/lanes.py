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
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

from qiskit_excited.numerics.compiled import FAST_MATH, kernel

_INDEX = ir.IntType(32)
# Makes a function of numba's context and the arguments' types into one of the arguments. It gives
# the signature, and what emits the code from the target, the builder, the signature and the values.
_instruction: Callable[..., Callable[..., Any]] = intrinsic


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.vector = width, ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Lanes({width})")


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _pointer(target: BaseContext, code: ir.IRBuilder, types_: Signature, values: list) -> ir.Value:
    """That to the lanes at an array's position, for the arguments of `load` and `store`."""
    array, position, lanes = types_.args
    data = target.make_array(array)(target, code, values[0]).data
    offset = target.cast(code, values[1], position, types.uint64)
    return code.bitcast(code.gep(data, [offset]), lanes.vector.as_pointer())


def _shuffled(code: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return code.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))


@_instruction
def load(_context: object, array: types.Array, position: types.Integer, like: _Lanes) -> tuple:
    """The array's numbers from this position on, as many as ``like`` has lanes."""
    return like(array, position, like), lambda *call: call[1].load(_pointer(*call), align=8)


@_instruction
def store(_context: object, array: types.Array, position: types.Integer, lanes: _Lanes) -> tuple:
    """Write the lanes into the array, from this position on."""

    def emit(target: BaseContext, code: ir.IRBuilder, types_: Signature, values: list) -> None:
        code.store(values[2], _pointer(target, code, types_, values), align=8)

    return types.void(array, position, lanes), emit


@_instruction(prefer_literal=True)
def repeated(_context: object, _number: types.Float, width: types.IntegerLiteral) -> tuple:
    """One number in every lane, for a constant width."""
    kind = _Lanes(width.literal_value)

    def emit(_target: object, code: ir.IRBuilder, _types: object, values: list) -> ir.Value:
        first = code.insert_element(kind.vector(None), values[0], _INDEX(0))
        return _shuffled(code, first, [0] * kind.width)

    return kind(types.float64, width), emit


@_instruction
def _swapped(_context: object, lanes: _Lanes) -> tuple:
    """Lanes 1, 0, 3, 2 and so on."""
    order = [lane ^ 1 for lane in range(lanes.width)]
    return lanes(lanes), lambda _target, code, _types, values: _shuffled(code, values[0], order)


@_instruction
def alternating_sum(_context: object, lanes: _Lanes) -> tuple:
    """Lane 0, less lane 1, plus lane 2, and so on."""

    def emit(_target: object, code: ir.IRBuilder, _types: object, values: list) -> ir.Value:
        total = code.extract_element(values[0], _INDEX(0))
        for lane in range(1, lanes.width):
            combine = code.fsub if lane % 2 else code.fadd
            total = combine(total, code.extract_element(values[0], _INDEX(lane)))
        return total

    return types.float64(lanes), emit


def _define(operation: Callable, name: str) -> None:
    @_instruction
    def lane_by_lane(_context: object, left: _Lanes, right: _Lanes) -> tuple:
        return left(left, right), lambda *call: getattr(call[1], name)(*call[3], flags=FAST_MATH)

    @overload(operation)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba compares the annotations
        is_ours = isinstance(left, _Lanes) and left == right
        return (lambda left, right: lane_by_lane(left, right)) if is_ours else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@kernel
def undo_rotation(
    array: np.ndarray, i: int, j: int, cos: np.ndarray, sin: np.ndarray
) -> np.ndarray:
    """Rotate back the lanes at two positions, in which psi and O psi alternate.

    The `alternating_sum` of the result is half the derivative of ``<O>`` by the angle.
    """
    low, high = load(array, i, cos), load(array, j, cos)
    store(array, i, cos * low + sin * high)
    store(array, j, cos * high - sin * low)
    return low * _swapped(high)
