"""What SQD may ask of a problem, be it one of electrons or a bare qubit operator."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from qiskit_excited.core.estimates import SECOND_ORDER_ERROR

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


# One vector of each of some sectors.
BySector = Mapping[Sector, np.ndarray]


class Scores(NamedTuple):
    """Strings, each with a number: its count, its weight, or the energy that it would gain."""

    strings: np.ndarray
    values: np.ndarray


class SecondOrder(NamedTuple):
    """What the basis states outside a subspace would do to one root.

    Attributes:
        energy: How far they would lower it.
        variance: The squared norm of the part of ``H psi`` that lies on them.
        gains: The outer strings' shares of that energy, for each list of strings.
    """

    energy: float
    variance: float
    gains: tuple[Scores, ...] = ()


class Vector(Protocol):
    """A state in a subspace, as plain data."""

    def weights(self) -> tuple[Scores, ...]:
        """Each list of strings, with the probability of each string."""


class Root(NamedTuple):
    """An eigenstate within a subspace.

    Attributes:
        rank: How many roots of its sector, whatever their spin, lie below it.
        multiplicity: The one that is nearest to ``spin_squared``; both are None without a spin.
        has_converged: Whether Davidson's method reached its tolerance.
    """

    energy: float
    sector: Sector
    rank: int
    vector: Vector
    multiplicity: int | None
    spin_squared: float | None
    has_converged: bool
    second_order: SecondOrder | None = None

    @property
    def missing(self) -> float:
        """The size of its second-order energy, if that was computed."""
        return self.second_order.energy if self.second_order else 0.0

    def corrected(self, errors: float = 0.0) -> float:
        """The energy with its second order, raised by so many times the error of that."""
        return self.energy - self.missing * (1 - errors * SECOND_ORDER_ERROR)


class Sizes(NamedTuple):
    """The default numbers of strings in each list.

    Attributes:
        sampled: At most this many come from the samples.
        cheap: Up to this many, every sector is searched at each step of growth.
        exact: Up to this many, growth goes on until nothing is missing.
        largest: Where growth ends.
        step: Growth adds at least this many at a time.
        guess: Not strings, but the lowest basis states among which Davidson's method starts.
    """

    sampled: int
    cheap: int
    exact: int
    largest: int
    step: int = 30
    guess: int = 200


class Subspace(Protocol):
    """The Hamiltonian among chosen basis states.

    Attributes:
        dimensions: The length of a vector, for each wanted sector that has basis states here.
    """

    dimensions: dict[Sector, int]

    def diagonal(self, sector: Sector) -> np.ndarray:
        """The energies of the sector's basis states."""

    def matrix(self, sector: Sector, indices: np.ndarray) -> np.ndarray:
        """The Hamiltonian among a few of them."""

    def apply(self, vectors: BySector) -> BySector:
        """The Hamiltonian times each vector."""

    def apply_spin(self, vectors: BySector) -> BySector:
        """The same for ``S^2``. It is asked only if the space has multiplicities."""

    def vector(self, sector: Sector, amplitudes: np.ndarray) -> Vector:
        """The amplitudes with their basis states."""

    def projected(self, root: Root) -> np.ndarray:
        """The amplitudes here of a root from another subspace."""

    def second_order(self, root: Root, expected: float) -> SecondOrder:
        """Epstein-Nesbet perturbation theory. A guess of the energy saves time."""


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
        self, samples: np.ndarray, weights: Sequence[Scores], rng: np.random.Generator
    ) -> np.ndarray:
        """Samples made into basis states, guided by the mean of some `Vector.weights`."""


def summed(parts: Sequence[Scores]) -> Scores:
    """Each distinct string with the sum of its scores, highest first."""
    strings, indices = np.unique(np.concatenate([p.strings for p in parts]), return_inverse=True)
    values = np.bincount(indices, np.concatenate([part.values for part in parts]), len(strings))
    # Single precision, so that rounding cannot decide between strings that symmetry makes equal.
    order = np.argsort(-values.astype(np.float32), kind="stable")
    return Scores(strings[order], values[order])


def filled_up(strings: np.ndarray, further: np.ndarray, size: int) -> np.ndarray:
    """The strings, and after them the first new ones of ``further``, up to ``size`` in all."""
    joined = np.concatenate([strings, further])
    first = np.sort(np.unique(joined, return_index=True)[1])
    return joined[first[: max(size, len(strings))]]
