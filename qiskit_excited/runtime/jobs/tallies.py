"""The counts of each measurement outcome, which is all that is kept of a job's shots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_excited.core.bits import signs


@dataclass(frozen=True, eq=False)
class Tally:
    """The counts of one circuit.

    Attributes:
        outcomes: The distinct outcomes, in which bit ``i`` is the reading of wire ``i``.
        counts: Their counts in each twirling randomisation, of shape (randomisations, outcomes).
    """

    outcomes: np.ndarray
    counts: np.ndarray

    def __post_init__(self) -> None:
        # A matrix product rounds differently on row-major and on column-major arrays. With one
        # layout, counts read from a journal give the same result as fresh ones, to the last bit.
        for name in ("outcomes", "counts"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), np.int64))

    @classmethod
    def of_bits(cls, bits: np.ndarray) -> "Tally":
        """Count booleans of shape (randomisations, shots, wires)."""
        width = bits.shape[-1]
        codes = np.zeros(bits.shape[:-1], dtype=np.min_scalar_type(2**width - 1))
        for wire in range(width):
            codes |= bits[..., wire].astype(codes.dtype) << wire
        if 2**width <= codes.size:
            return cls.of_histograms(np.array([np.bincount(c, minlength=2**width) for c in codes]))
        outcomes, columns = np.unique(codes, return_inverse=True)
        counts = [np.bincount(row, minlength=len(outcomes)) for row in columns]
        return cls(outcomes, np.array(counts))

    @classmethod
    def of_histograms(cls, histograms: np.ndarray) -> "Tally":
        """From counts of shape (randomisations, 2**wires), without outcomes that never occur."""
        outcomes = np.flatnonzero(histograms.any(axis=0))
        return cls(outcomes, histograms[:, outcomes])

    @classmethod
    def joined(cls, tallies: Sequence["Tally"]) -> "Tally":
        """Combine the randomisations of one circuit that ran in several jobs."""
        if len(tallies) == 1:
            return tallies[0]
        outcomes = np.unique(np.concatenate([tally.outcomes for tally in tallies]))
        blocks = [np.zeros((len(tally.counts), len(outcomes)), dtype=int) for tally in tallies]
        for block, tally in zip(blocks, tallies, strict=True):
            block[:, np.searchsorted(outcomes, tally.outcomes)] = tally.counts
        counts = np.vstack(blocks)
        is_randomized = len(counts) > len(tallies)
        return cls(outcomes, counts if is_randomized else counts.sum(axis=0, keepdims=True))

    @property
    def shots(self) -> int:
        """The total number of shots."""
        return int(self.counts.sum())

    @property
    def frequencies(self) -> np.ndarray:
        """The fraction of the shots that gave each outcome."""
        return self.counts.sum(axis=0) / self.shots

    def signs(self, masks: np.ndarray) -> np.ndarray:
        """The eigenvalue of the Z string on each mask of wires, of shape (masks, outcomes)."""
        return signs(masks[:, None] & self.outcomes)

    def z_expectations(self, masks: np.ndarray) -> np.ndarray:
        """The mean over the shots of the Z string on each mask of wires."""
        return self.signs(masks) @ self.frequencies
