"""Block Davidson for several matrices at once, which share each application of an operator."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import zip_longest
from typing import TypeVar

import numpy as np

Key = TypeVar("Key", bound=Hashable)
# Takes at most one vector of each matrix, and gives their images.
Apply = Callable[[Mapping[Key, np.ndarray]], Mapping[Key, np.ndarray]]

# The search restarts when it holds this many vectors for each root.
VECTORS_PER_ROOT = 6
# A unit vector with less than this outside the others adds only rounding error.
_INDEPENDENT = 1e-7
# Sound searches take some tens of steps.
_MAX_STEPS = 400


class Davidson:
    """The search for the lowest eigenpairs of one Hermitian matrix.

    Args:
        diagonal: The matrix's diagonal, or anything near it.
        starts: At least ``count`` independent vectors, as rows.
        count: How many roots to find.
        tolerance: The norm that each residual must reach.
        guards: How many further roots are refined for as long as they may yet fall below the last.
        free_numbers: Short vectors cost nothing, so up to 60 are kept if they hold no more numbers.

    Attributes:
        directions: The vectors to which the matrix is to be applied next; none at the end.
        residuals: The norm of ``(H - value) vector`` for each root.
    """

    def __init__(
        self,
        diagonal: np.ndarray,
        starts: np.ndarray,
        count: int,
        tolerance: float,
        guards: int = 0,
        free_numbers: int = 1_000_000,
    ) -> None:
        self._diagonal, self._count, self._tolerance = diagonal, count, tolerance
        self._guards, length = guards, len(diagonal)
        free = min(free_numbers // length, 60)
        capacity = max(VECTORS_PER_ROOT * count + 3 * guards, len(starts), free)
        self._basis, self._images = np.empty((2, capacity, length), starts.dtype)
        self._matrix = np.empty((capacity, capacity), starts.dtype)
        self._size = self._steps = 0
        self._previous = np.empty((0, 0))
        self.values = self.residuals = np.empty(0)
        self.vectors = starts[:0]
        self.directions = self._appended(starts)

    @property
    def has_converged(self) -> bool:
        """Whether every residual is within the tolerance."""
        return bool((self.residuals <= self._tolerance).all())

    def advance(self, images: np.ndarray) -> None:
        """Take the matrix times each direction, and choose the next directions."""
        first, size = self._size, self._size + len(images)
        self._images[first:size], self._size = images, size
        columns = self._basis[:size].conj() @ images.T
        self._matrix[:size, first:size], self._matrix[first:size, :size] = columns, columns.conj().T
        values, mixing = np.linalg.eigh(self._matrix[:size, :size])
        count = self._count
        self.values, mixing = values[: count + self._guards], mixing[:, : count + self._guards]
        self.vectors = mixing.T @ self._basis[:size]
        residuals = mixing.T @ self._images[:size]
        residuals -= self.values[:, None] * self.vectors
        self.residuals = np.sqrt(np.vecdot(residuals, residuals).real)
        self._steps += 1
        may_be_wanted = self.values - self.residuals <= self.values[count - 1]
        pending = np.flatnonzero(may_be_wanted & (self.residuals > self._tolerance))
        if not len(pending) or self._steps == _MAX_STEPS:
            self.directions = self._basis = self._images = np.empty((0, 0))
            self.values, self.residuals = self.values[:count], self.residuals[:count]
            self.vectors = self.vectors[:count]
            return
        if size + len(pending) > len(self._basis):
            mixing = self._restart(mixing)
        self._previous = mixing
        # A share of the residual keeps the correction finite, and unlike the vector itself.
        gaps = (np.abs(self._diagonal - self.values[i]) + 0.1 * self.residuals[i] for i in pending)
        self.directions = self._appended(map(np.divide, (residuals[i] for i in pending), gaps))
        if not len(self.directions):  # a diagonal matrix turns each residual back into its vector
            self.directions = self._appended(residuals[pending])

    def _restart(self, mixing: np.ndarray) -> np.ndarray:
        """Keep the roots and their last step, as conjugate gradients do. Return the roots."""
        size = self._size
        previous = np.zeros((size, self._previous.shape[1]), mixing.dtype)
        previous[: len(self._previous)] = self._previous
        kept = np.linalg.qr(np.hstack([mixing, previous]))[0]
        count = self._size = kept.shape[1]
        for rows in (self._basis, self._images):
            rows[:count] = kept.T @ rows[:size]
        self._matrix[:count, :count] = kept.conj().T @ self._matrix[:size, :size] @ kept
        return np.asarray(kept.conj().T @ mixing)

    def _appended(self, vectors: Iterable[np.ndarray]) -> np.ndarray:
        """Store the orthonormal new parts of the vectors after the basis, and return them."""
        stop = self._size
        for vector in vectors:
            known, norm = self._basis[:stop], np.linalg.norm(vector)
            smallest = _INDEPENDENT * norm
            while norm > smallest:
                vector = vector - (known.conj() @ vector) @ known
                before, norm = norm, np.linalg.norm(vector)
                if norm > max(before / 2, smallest):  # after a larger loss, rounding errors remain
                    self._basis[stop] = vector / norm
                    stop += 1
                    break
        return self._basis[self._size : stop]


def run_together(searches: Mapping[Key, Davidson], apply: Apply[Key]) -> None:
    """Finish the searches."""
    while pending := {k: s.directions for k, s in searches.items() if len(s.directions)}:
        for key, images in apply_to_rows(pending, apply).items():
            searches[key].advance(images)


def apply_to_rows(rows: Mapping[Key, np.ndarray], apply: Apply[Key]) -> dict[Key, np.ndarray]:
    """The image of every row of each key, in as few calls as the key with the most rows needs."""
    images = {key: np.empty_like(each) for key, each in rows.items()}
    for index, vectors in enumerate(zip_longest(*rows.values())):
        given = {key: v for key, v in zip(rows, vectors, strict=True) if v is not None}
        for key, image in apply(given).items():
            images[key][index] = image
    return images
