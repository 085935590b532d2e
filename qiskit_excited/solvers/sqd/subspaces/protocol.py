"""What SQD may ask of a problem, be it one of electrons or a bare qubit operator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

# The lists of bit masks that make a subspace. A qubit operator has one, of its basis states. A
# molecule has one for each spin, or with equal numbers of each a single one for both.
Strings = tuple[np.ndarray, ...]


class Sector(NamedTuple):
    """States that the Hamiltonian couples to no others.

    Attributes:
        label: The symmetry label, as `orbital_labels` or `QubitSpace` gives it.
        exchange: The sign under exchanging the two spins: 1 for even S, -1 for odd S, and 0 where
            that is no symmetry.
    """

    label: int
    exchange: int = 0


class Scores(NamedTuple):
    """Strings outside a subspace, and the energy that each would gain."""

    strings: np.ndarray
    gains: np.ndarray


class Missing(NamedTuple):
    """What the basis states outside a subspace would do to one root.

    Attributes:
        energy: How far they would lower it, to second order.
        variance: The squared norm of the part of ``H psi`` that lies on them.
        scores: One for each list of strings.
    """

    energy: float
    variance: float
    scores: tuple[Scores, ...]


class Sizes(NamedTuple):
    """The default numbers of strings in each list.

    Attributes:
        sampled: At most this many come from the samples.
        cheap: Up to this many, every sector is searched at each step of growth.
        exact: Up to this many, growth goes on until nothing is missing.
        largest: Where growth ends.
    """

    sampled: int
    cheap: int
    exact: int
    largest: int


class Vector(Protocol):
    """A state in a subspace, as plain data."""

    @property
    def amplitudes(self) -> np.ndarray:
        """In the form that `Subspace.apply` takes."""

    def weights(self) -> tuple[Scores, ...]:
        """Each list of strings, with the probability of each string."""


class Subspace(Protocol):
    """The Hamiltonian among chosen basis states. It takes amplitudes sector by sector."""

    @property
    def strings(self) -> Strings: ...

    @property
    def dimensions(self) -> Mapping[Sector, int]:
        """The length of a vector, for each wanted sector that has basis states here."""

    def diagonal(self, sector: Sector) -> np.ndarray:
        """The energies of the sector's basis states."""

    def matrix(self, sector: Sector, indices: np.ndarray) -> np.ndarray:
        """The Hamiltonian among a few of them."""

    def apply(self, vectors: Mapping[Sector, np.ndarray]) -> Mapping[Sector, np.ndarray]:
        """The Hamiltonian times one vector of each of some sectors."""

    def apply_spin(self, vectors: Mapping[Sector, np.ndarray]) -> Mapping[Sector, np.ndarray]:
        """The same for ``S^2``. It is asked only if the space has multiplicities."""

    def vector(self, sector: Sector, amplitudes: np.ndarray) -> Vector:
        """The amplitudes with their basis states."""

    def projected(self, vector: Vector) -> np.ndarray:
        """The amplitudes here of a vector from another subspace."""

    def missing(self, vector: Vector, energy: float, expected: float) -> Missing:
        """Epstein-Nesbet perturbation theory for a root. A guess of the result saves time."""


class Space(Protocol):
    """All the basis states of a problem, with its Hamiltonian.

    Attributes:
        num_bits: The width of a sample.
        energy_scale: A typical gap, against which thresholds are set: 1 hartree for a molecule.
        totals: How many strings there are for each list.
        dtype: That of the amplitudes.
    """

    num_bits: int
    energy_scale: float
    totals: tuple[int, ...]
    sizes: Sizes
    dtype: type

    def subspace(self, strings: Strings) -> Subspace:
        """The subspace of these distinct strings."""

    def dimension(self, counts: Sequence[int]) -> int:
        """How many basis states so many strings of each list make."""

    def memory(self, size: int, k: int) -> float:
        """About the most bytes that ``k`` roots need with this many strings in each list."""

    def multiplicities(self, sector: Sector) -> np.ndarray:
        """The values of 2S + 1 in a sector; none if there is no spin."""

    def split(self, basis_states: np.ndarray) -> Strings:
        """The strings of which whole basis states consist, repeats included."""

    def repaired(
        self, samples: np.ndarray, weights: tuple[Scores, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Samples made into basis states, guided by the mean of some `Vector.weights`."""


def summed(parts: Sequence[Scores]) -> Scores:
    """Each distinct string with the sum of its scores, highest first."""
    strings, indices = np.unique(np.concatenate([p.strings for p in parts]), return_inverse=True)
    gains = np.bincount(indices, np.concatenate([part.gains for part in parts]), len(strings))
    # Single precision, so that rounding cannot decide between strings that symmetry makes equal.
    order = np.argsort(-gains.astype(np.float32), kind="stable")
    return Scores(strings[order], gains[order])


def filled_up(strings: np.ndarray, further: np.ndarray, size: int) -> np.ndarray:
    """The strings, and after them the first new ones of ``further``, up to ``size`` in all."""
    joined = np.concatenate([strings, further])
    first = np.sort(np.unique(joined, return_index=True)[1])
    return joined[first[: max(size, len(strings))]]
