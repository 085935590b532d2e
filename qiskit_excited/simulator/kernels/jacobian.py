"""A small circuit's state together with its derivative by every angle."""

import numpy as np

from qiskit_excited.numerics.compiled import kernel

RY, RZ, CX = range(3)


@kernel
def state_and_derivatives(
    gates: np.ndarray, angles: np.ndarray, width: int, is_complex: bool
) -> np.ndarray:
    """Row 0 is the state, and row 1 + k its derivative by angle k.

    ``gates[g]`` is (kind, qubit, control). A complex state has its imaginary parts after its real
    ones, so that RZ too is a rotation of pairs of real numbers.
    """
    size = 1 << (width + is_complex)
    # The derivatives run along the last axis, where the loops over them are vectorised.
    table = np.zeros((size, len(angles) + 1))
    table[0, 0] = 1.0
    done = 0
    for gate in range(len(gates)):
        kind, bit, control = gates[gate, 0], 1 << gates[gate, 1], 1 << gates[gate, 2]
        flip = 1 << width if kind == RZ else bit
        cos, sin = 0.0, 0.0
        if kind != CX:
            cos, sin = np.cos(angles[done] / 2), np.sin(angles[done] / 2)
            done += 1
        for index in range(size):
            if index & flip or (kind == CX and not index & control):
                continue
            low, high = table[index], table[index | flip]
            if kind == CX:
                for row in range(done + 1):
                    low[row], high[row] = high[row], low[row]
                continue
            sign = -1.0 if kind == RZ and not index & bit else 1.0
            for row in range(done):
                a, b = low[row], high[row]
                low[row], high[row] = cos * a - sign * sin * b, sign * sin * a + cos * b
            low[done], high[done] = -sign * high[0] / 2, sign * low[0] / 2
    return table.T.copy()
