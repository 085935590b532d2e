"""Draw the shots of the Gaussian model, each with its own Pauli errors."""

from typing import NamedTuple

import numpy as np

from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.sampling.gaussian import follow_shots
from qiskit_excited.sampling.lucj import CONTROLLED_PHASE, Lucj

# A shot is one unsigned 64-bit integer.
_MAX_QUBITS = 64
# The random numbers of this many shots take a few MB, and Ctrl-C waits for under a second.
_BLOCK_SHOTS = 4096


class PauliErrors(NamedTuple):
    """The errors of several shots, as `follow_shots` takes them."""

    rows: np.ndarray
    starts: np.ndarray

    @classmethod
    def none(cls, shots: int) -> "PauliErrors":
        """For shots without any."""
        return cls(np.empty((0, 3), dtype=np.int64), np.zeros(shots + 1, dtype=np.int64))


def check_width(lucj: Lucj) -> None:
    """Raise a `ProblemTooLargeError` if a shot does not fit its integer."""
    if (width := 2 * lucj.num_orbitals) > _MAX_QUBITS:
        raise ProblemTooLargeError(f"At most {_MAX_QUBITS} qubits can be sampled, not {width}.")


def trajectory_shots(lucj: Lucj, errors: PauliErrors, rng: np.random.Generator) -> np.ndarray:
    """One shot for each list of errors, as uint64. The threads do not change the result."""
    size, (layout, values) = lucj.num_orbitals, lucj.table
    occupied = np.array(lucj.occupied, dtype=np.int64)
    numbers = 2 * size + int((layout[:, 0] == CONTROLLED_PHASE).sum())
    most_terms = len(occupied) + int(np.diff(errors.starts).max(initial=0))
    outcomes = np.empty(len(errors.starts) - 1, dtype=np.uint64)

    def follow_block(block: np.ndarray, starts: np.ndarray) -> None:
        uniforms = rng.random((len(block), numbers))

        def follow(first: int, stop: int) -> None:
            own = starts[first : stop + 1], uniforms[first:stop], block[first:stop]
            space = np.empty((4 * size, 2 * most_terms)), np.empty((2 * size + 2, 2 * size))
            follow_shots(occupied, layout, values.view(float), errors.rows, *own, *space)

        in_parallel(follow, len(block))

    for start in range(0, len(outcomes), _BLOCK_SHOTS):
        follow_block(outcomes[start : start + _BLOCK_SHOTS], errors.starts[start:])
    return outcomes
