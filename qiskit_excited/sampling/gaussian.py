"""Follow one shot through an LUCJ circuit, with each spin in a fermionic Gaussian state.

Givens rotations, phases and Pauli errors keep such a state Gaussian, and are exact here. A
controlled phase does not, and `_couple` approximates it.

With the Majorana operators c_p = (g_2p + i g_2p+1) / 2, a spin's state is its covariance matrix

    <i g_a g_b> = E_ab + 2 sum_k (u_ak v_bk - v_ak u_bk).

E is that of the empty state, which no gate changes. Each X adds one term, whether it puts in an
electron at the start or is an error, so there are usually far fewer terms than orbitals. The array
``terms`` has u_k and v_k as its columns 2k and 2k + 1, of which each spin uses the first ``width``.
Its rows 2q and 2q + 1 transform like the real and the imaginary part of qubit q's orbital.
"""

import math

import numpy as np

from qiskit_excited.numerics.compiled import kernel
from qiskit_excited.sampling.lucj import GIVENS, PHASE

# A Pauli error is the sum of its parts, so Y is 3.
PAULI_X, PAULI_Z = 1, 2


@kernel
def follow_shots(
    occupied: np.ndarray,
    layout: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    error_starts: np.ndarray,
    uniforms: np.ndarray,
    outcomes: np.ndarray,
    terms: np.ndarray,
    covariances: np.ndarray,
) -> None:
    """Fill ``outcomes`` with one shot each.

    Args:
        occupied: The qubits that start in 1.
        layout: That of the `GateTable`.
        values: Those of the `GateTable`, as real and imaginary parts, which compile faster.
        errors: Rows of a gate's index, a qubit, and the Pauli error on it after that gate.
        error_starts: Shot i has the rows from ``error_starts[i]`` to ``error_starts[i + 1]``,
            in the order of their gates.
        uniforms: For each shot, a random number for each qubit and each controlled phase.
        outcomes: The shots, with bit i for qubit i.
        terms: Work space of 4n rows, and two columns for each electron and error of a shot.
        covariances: Work space of shape (2n + 2, 2n).
    """
    size = len(terms) // 4
    empty = 0 * size  # numba would compile every function once more for a literal 0
    for shot in range(len(outcomes)):
        up = down = empty
        for qubit in occupied:
            up, down = _flip(terms, qubit, up, down)
        error, stop, drawn = error_starts[shot], error_starts[shot + 1], 2 * size
        for gate in range(len(layout)):
            kind, first, second = layout[gate, 0], layout[gate, 1], layout[gate, 2]
            width, real, imag = up if first < size else down, values[gate, 2], values[gate, 3]
            if kind == GIVENS:
                _rotate(terms, width, first, second, values[gate, 0], real, imag)
            elif kind == PHASE:
                _shift_phase(terms, width, first, real, imag)
            else:
                _couple(terms, up, down, first, second, real, imag, uniforms[shot, drawn])
                drawn += 1
            while error < stop and errors[error, 0] == gate:
                qubit, pauli = errors[error, 1], errors[error, 2]
                if pauli & PAULI_X:
                    up, down = _flip(terms, qubit, up, down)
                if pauli & PAULI_Z:
                    _shift_phase(terms, up if qubit < size else down, qubit, -1.0, 0.0)
                error += 1
        outcomes[shot] = _measure(terms, up, down, uniforms[shot], covariances)


@kernel
def _rotate(
    terms: np.ndarray, width: int, first: int, second: int, cosine: float, real: float, imag: float
) -> None:
    """Mix two orbitals by [[cosine, s], [-conj(s), cosine]], where s = real + i imag."""
    # With unsigned indices numba does not test for negative ones.
    a, b, one = np.uint64(2 * first), np.uint64(2 * second), np.uint64(1)
    for k in range(width):
        ar, ai, br, bi = terms[a, k], terms[a + one, k], terms[b, k], terms[b + one, k]
        terms[a, k] = cosine * ar + real * br - imag * bi
        terms[a + one, k] = cosine * ai + real * bi + imag * br
        terms[b, k] = cosine * br - real * ar - imag * ai
        terms[b + one, k] = cosine * bi - real * ai + imag * ar


@kernel
def _shift_phase(terms: np.ndarray, width: int, qubit: int, cosine: float, sine: float) -> None:
    a, one = np.uint64(2 * qubit), np.uint64(1)
    for k in range(width):
        real, imag = terms[a, k], terms[a + one, k]
        terms[a, k], terms[a + one, k] = cosine * real - sine * imag, cosine * imag + sine * real


@kernel
def _flip(terms: np.ndarray, qubit: int, up: int, down: int) -> tuple[int, int]:
    """Apply X, and return the new widths.

    It exchanges c and its adjoint, and changes the Jordan-Wigner sign of the later orbitals.
    """
    height = len(terms) // 2
    top, width = (0, up) if 2 * qubit < height else (height, down)
    for row in range(top, top + height):
        if row > 2 * qubit:
            for k in range(width):
                terms[row, k] = -terms[row, k]
        terms[row, width], terms[row, width + 1] = row == 2 * qubit, row == 2 * qubit + 1
    return (up, down + 2) if top else (up + 2, down)


@kernel
def _overlap(terms: np.ndarray, width: int, a: int, b: int) -> float:
    """The sum in the covariance of two rows. For an orbital's own two it is the occupation."""
    total = 0.0
    for k in range(width // 2):
        total += terms[a, 2 * k] * terms[b, 2 * k + 1] - terms[a, 2 * k + 1] * terms[b, 2 * k]
    return total


@kernel
def _couple(
    terms: np.ndarray,
    up: int,
    down: int,
    first: int,
    second: int,
    cosine: float,
    sine: float,
    uniform: float,
) -> None:
    """A controlled phase, as what it does to each of its orbitals alone.

    A partner with the mean occupation n multiplies an orbital's coherences by the mean of its phase
    factor, 1 - n + n (cosine + i sine). That is a phase, and a Z with some probability. One random
    number decides the Z of both orbitals, because the true gate excites them together.

    Two orbitals of one spin are first rotated to their natural orbitals. That leaves the gate as
    it is, and accounts for exchange.
    """
    size, a, b = len(terms) // 4, 2 * first, 2 * second
    width, other_width = up if first < size else down, up if second < size else down
    n_first, n_second = _overlap(terms, width, a, a + 1), _overlap(terms, other_width, b, b + 1)
    real = imag = 0.0
    if (first < size) == (second < size):
        real = (_overlap(terms, width, a, b + 1) - _overlap(terms, width, a + 1, b)) / 2
        imag = (_overlap(terms, width, a, b) + _overlap(terms, width, a + 1, b + 1)) / 2
    diagonal, coherence = 1.0, math.sqrt(real * real + imag * imag)
    if coherence > 0:
        mean, half_gap = (n_first + n_second) / 2, (n_first - n_second) / 2
        angle = math.atan2(coherence, half_gap) / 2
        diagonal, scale = math.cos(angle), math.sin(angle) / coherence
        real, imag = scale * real, scale * imag
        splitting = math.sqrt(coherence * coherence + half_gap * half_gap)
        n_first, n_second = mean + splitting, mean - splitting
        _rotate(terms, width, first, second, diagonal, real, imag)
    _dephase(terms, width, first, 1 + n_second * (cosine - 1), n_second * sine, uniform)
    _dephase(terms, other_width, second, 1 + n_first * (cosine - 1), n_first * sine, uniform)
    if coherence > 0:
        _rotate(terms, width, first, second, diagonal, -real, -imag)


@kernel
def _dephase(
    terms: np.ndarray, width: int, qubit: int, real: float, imag: float, uniform: float
) -> None:
    """Apply one of two opposite phase factors, whose mean is real + i imag."""
    length = math.sqrt(real * real + imag * imag)
    cosine, sine = (real / length, imag / length) if length > 0 else (1.0, 0.0)
    sign = -1.0 if 2 * uniform < 1 - length else 1.0
    _shift_phase(terms, width, qubit, sign * cosine, sign * sine)


@kernel
def _measure(
    terms: np.ndarray, up: int, down: int, uniforms: np.ndarray, matrix: np.ndarray
) -> np.uint64:
    """Measure each spin's orbitals from the last to the first, by Wick's theorem."""
    height, outcome = len(terms) // 2, np.uint64(0)
    for spin in range(2):
        # The lower triangle holds the covariances, and two spare rows each term in turn.
        for row in range(height):
            for k in range(row + 1):
                matrix[row, k] = 0.0
            if row % 2:
                matrix[row, row - 1] = 1.0
        for column in range(0, down if spin else up, 2):
            for row in range(height):
                matrix[height, row] = terms[spin * height + row, column]
                matrix[height + 1, row] = terms[spin * height + row, column + 1]
            _add_term(matrix, height, -2.0)
        for a in range(height - 2, -1, -2):
            qubit, mean = (spin * height + a) // 2, -matrix[a + 1, a]
            sign = 1.0 if 2 * uniforms[qubit] < 1 + mean else -1.0
            if sign > 0:
                outcome |= np.uint64(1) << np.uint64(qubit)
            _add_term(matrix, a, sign / (1 + sign * mean))
    return outcome


@kernel
def _add_term(matrix: np.ndarray, size: int, scale: float) -> None:
    """Add scale (v u^T - u v^T) to the first rows' lower triangle; u and v are the next two."""
    u, v, one = np.uint64(size), np.uint64(size + 1), np.uint64(1)
    # The rows are short, so two are taken at once. That also changes the unused diagonal.
    for orbital in range(size // 2):
        a = np.uint64(2 * orbital)
        va, ua = scale * matrix[v, a], scale * matrix[u, a]
        vb, ub = scale * matrix[v, a + one], scale * matrix[u, a + one]
        for k in range(2 * orbital + 1):
            uk, vk = matrix[u, k], matrix[v, k]
            matrix[a, k] += va * uk - ua * vk
            matrix[a + one, k] += vb * uk - ub * vk
