"""From shots to mitigated expectation values of Pauli strings, on any number of qubits.

`Bases` says which basis reads which string. A `Pool` averages the readings of one circuit at one
noise factor. `mitigate` corrects the readout and extrapolates to zero noise, and its result passes
the readings' covariance on, as standard errors or as bootstrap replicas.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from qiskit.quantum_info import PauliList
from scipy.sparse import csc_array
from scipy.special import chdtri

from qiskit_excited.core.estimates import NUM_DRAWS, sampled_rows
from qiskit_excited.sampling.counts import Reading, check_readout

_DEGREES = {"polynomial_degree_2": 2, "polynomial_degree_3": 3}


def shared_bases(strings: PauliList) -> list[list[int]]:
    """Split the indices of Pauli strings into groups that can each be measured in one basis.

    The strings are taken by descending weight, and in the given order where weights are equal. Each
    joins the first group that it commutes with qubit by qubit. Journals record the resulting bases.

    Example:
        >>> shared_bases(PauliList(["ZI", "XX", "IZ"]))
        [[1], [0, 2]]
    """
    x, z = _words(strings.x), _words(strings.z)
    basis_x, basis_z = np.zeros_like(x), np.zeros_like(z)
    groups: list[list[int]] = []
    for i in np.argsort(-(strings.x | strings.z).sum(axis=1), kind="stable").tolist():
        # The basis after the last group's is still the identity, which accepts any string.
        xs, zs = basis_x[: len(groups) + 1], basis_z[: len(groups) + 1]
        group = int((((xs ^ x[i]) | (zs ^ z[i])) & (xs | zs) & (x[i] | z[i])).any(axis=1).argmin())
        if group == len(groups):
            groups.append([])
        groups[group].append(i)
        basis_x[group] |= x[i]
        basis_z[group] |= z[i]
    return groups


def on_wires(strings: PauliList, final_wires: Sequence[int]) -> PauliList:
    """The strings with qubit ``i`` moved to wire ``final_wires[i]``."""
    order = np.argsort(final_wires)
    return PauliList.from_symplectic(strings.z[:, order], strings.x[:, order])


def _words(bits: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(bits), -(-bits.shape[1] // 64) * 64), dtype=bool)
    padded[:, : bits.shape[1]] = bits
    return np.packbits(padded, axis=1).view(np.uint64)


@dataclass(frozen=True, eq=False)
class Bases:
    """Pauli strings, the bases that measure them, and how the bases' means are combined.

    With ``m_b`` the means of the ``n_b`` shots of basis ``b``, the strings' values are::

        (sum_b n_b W_b)^-1 sum_b n_b W_b m_b

    That is unbiased for any weights, and most precise where each is the inverse of a covariance.

    Attributes:
        bases: Strings with a letter on every qubit.
        members: For each basis, the indices of all the strings that it measures.
        weights: Each basis's ``W_b``. None stands for a plain average.
    """

    strings: PauliList
    bases: PauliList
    members: Sequence[np.ndarray]
    weights: Sequence[np.ndarray] | None = None

    @classmethod
    def of(cls, strings: PauliList) -> Bases:
        """Those of `shared_bases`. A qubit that no string of a group acts on is read in Z."""
        groups, shape = shared_bases(strings), (-1, strings.num_qubits)
        x, z = (
            np.array([bits[group].any(axis=0) for group in groups], dtype=bool).reshape(shape)
            for bits in (strings.x, strings.z)
        )
        z |= ~x
        own_x, own_z = _words(strings.x), _words(strings.z)
        clashes = (
            ((own_x ^ basis_x) | (own_z ^ basis_z)) & (own_x | own_z)
            for basis_x, basis_z in zip(_words(x), _words(z), strict=True)
        )
        members = [np.flatnonzero(~each.any(axis=1)) for each in clashes]
        return cls(strings, PauliList.from_symplectic(z, x), members)

    @cached_property
    def labels(self) -> list[str]:
        """The bases as Qiskit writes them, with qubit 0 last."""
        return list(self.bases.to_labels())

    def supports(self, basis: int) -> np.ndarray:
        """The qubits on which each string of a basis acts, as `Counted` takes them."""
        return self.strings.x[self.members[basis]] | self.strings.z[self.members[basis]]

    def shots_of_strings(self, shots: np.ndarray) -> np.ndarray:
        """How many shots measure each string, if each basis has these."""
        counts = np.repeat(shots, [len(members) for members in self.members])
        return np.bincount(np.concatenate(self.members), counts, len(self.strings))

    def weighted(self, basis: int, values: np.ndarray) -> np.ndarray:
        """``W_b`` times columns of values of the basis's strings."""
        return values if self.weights is None else self.weights[basis] @ values

    def solver(self, shots: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Multiplies columns by ``(sum_b n_b W_b)^-1``."""
        if self.weights is None:
            return lambda sums: sums / self.shots_of_strings(shots)[:, None]
        normal = np.zeros((len(self.strings),) * 2)
        for count, members, weights in zip(shots, self.members, self.weights, strict=True):
            normal[np.ix_(members, members)] += count * weights
        factor = scipy.linalg.cho_factor(normal, overwrite_a=True, check_finite=False)
        return lambda sums: scipy.linalg.cho_solve(factor, sums, check_finite=False)

    def gains(self, shots: np.ndarray, coefficients: np.ndarray) -> list[np.ndarray]:
        """For each basis, what its means add to weighted sums of the strings: (members, sums)."""
        solved = self.solver(shots)(coefficients.T)
        return [shots[b] * self.weighted(b, solved[own]) for b, own in enumerate(self.members)]


class Pool:
    """The strings' values from all readings of one circuit at one noise factor.

    Attributes:
        shots: How many shots measure each string.
        stds: Rough, binomial errors, which serve only to judge a fit.
    """

    def __init__(self, bases: Bases, readings: Sequence[Reading]) -> None:
        self.bases, self.readings = bases, readings
        places, counts = zip(*((each.basis, each.shots) for each in readings), strict=True)
        by_basis = np.bincount(places, counts, len(bases.members))
        self._solve = bases.solver(by_basis)
        self._draws: np.ndarray | None = None
        self.values = self._combined(lambda reading: reading.means[None], 1)[0]
        self.shots = bases.shots_of_strings(by_basis)
        self.stds = np.sqrt((np.maximum(1 - self.values**2, 0) + 1 / self.shots) / self.shots)

    def draws(self, rng: np.random.Generator) -> np.ndarray:
        """Draws of the values' errors. They are made once, so all that use the pool share them."""

        def drawn(reading: Reading) -> np.ndarray:
            scatter = reading.scatter
            normals = rng.standard_normal((NUM_DRAWS, len(scatter)))
            # With a mean of zero, the mean of a result's draws shows only its curvature.
            return (normals - normals.mean(axis=0)) @ scatter

        if self._draws is None:
            self._draws = self._combined(drawn, NUM_DRAWS)
        return self._draws

    def _combined(self, rows_of: Callable[[Reading], np.ndarray], count: int) -> np.ndarray:
        sums = np.zeros((len(self.bases.strings), count))
        for reading in self.readings:
            weighted = self.bases.weighted(reading.basis, rows_of(reading).T)
            sums[self.bases.members[reading.basis]] += reading.shots * weighted
        return self._solve(sums).T


class Mitigated(NamedTuple):
    """Mitigated values of Pauli strings.

    Attributes:
        failed: See `Fit`.
        terms: Independent pools. For each, the string of it on which each value depends, and the
            derivative by that string.
    """

    values: np.ndarray
    unmitigated: np.ndarray
    failed: np.ndarray
    terms: list[tuple[Pool, np.ndarray, np.ndarray]]

    def rows(self, rng: np.random.Generator, biases: np.ndarray | None = None) -> np.ndarray:
        """The values in the rows of sampled `Estimates`."""
        errors = [pool.draws(rng)[:, places] * slopes for pool, places, slopes in self.terms]
        return sampled_rows(self.values, self.unmitigated, np.sum(errors, axis=0), biases)

    def stds(
        self, coefficients: csc_array, randomizations: int, *, many: int = 16, level: float = 0.01
    ) -> np.ndarray:
        """The standard errors of weighted sums: shot noise, unless the twirling scatters by more.

        Args:
            coefficients: Of shape (sums, strings). Every pool must hold those very strings.
            randomizations: Those of each reading.
            many: From this many on, their scatter gives a standard error to about 20%.
            level: With fewer, it counts only if shot noise alone would reach it this rarely.
        """

        @cache
        def block_of(bases: Bases, basis: int) -> tuple[np.ndarray, np.ndarray]:
            """The sums that have one of the basis's strings, and their coefficients of those."""
            assert bases.weights is None, "weighted strings have only draws"
            block = coefficients[:, bases.members[basis]]
            rows = np.unique(block.indices)
            return rows, block[rows].toarray()

        by_shots, by_scatter = np.zeros((2, coefficients.shape[0]))
        for pool, _, slopes in self.terms:
            for each in pool.readings:
                members = pool.bases.members[each.basis]
                rows, block = block_of(pool.bases, each.basis)
                gains = block.T * (each.shots * slopes[members] / pool.shots[members])[:, None]
                by_scatter[rows] += ((each.scatter @ gains) ** 2).sum(axis=0)
                by_shots[rows] += ((each.shot_errors @ gains) ** 2).sum(axis=0)
                # Shots that all agree still leave room for a rarer outcome, so no error is zero.
                by_shots[rows] += (gains**2).sum(axis=0) / each.shots**2
        freedom = max(randomizations - 1, 1)
        margin = 1 if randomizations >= many else chdtri(freedom, level) / freedom
        return np.sqrt(np.where(by_scatter > margin * by_shots, by_scatter, by_shots))


def mitigate(
    pools: Sequence[Pool],
    factors: Sequence[int],
    extrapolator: str | None,
    calibration: Pool | None = None,
    places: np.ndarray | None = None,
) -> Mitigated:
    """Divide each string by its readout fidelity (TREX), and extrapolate it to zero noise.

    Args:
        pools: The strings at each noise factor, from 1 up.
        factors: Those factors.
        extrapolator: See `extrapolate`.
        calibration: Z strings on the all-zeros state, as the twirled readout shrinks them.
        places: For each string, the one there that acts on the same qubits. By default, its own.

    Raises:
        DeviceError: A fidelity is too small to divide by.
    """
    raw, own = pools[0].values, np.arange(len(pools[0].values))
    fidelities, fidelity_stds = np.ones((len(raw), 1)), np.zeros((len(raw), 1))
    places = own if places is None else places
    if calibration is not None:
        fidelities, fidelity_stds = calibration.values[places, None], calibration.stds[places, None]
        check_readout(fidelities, "Pauli string")
    elif len(pools) == 1:
        return Mitigated(
            raw, raw, np.zeros(len(raw), dtype=bool), [(pools[0], own, fidelities[:, 0])]
        )
    values = np.transpose([pool.values for pool in pools]) / fidelities
    stds = np.hypot(np.transpose([pool.stds for pool in pools]), fidelity_stds) / fidelities
    fit = extrapolate(factors, values, stds, extrapolator)
    slopes = fit.gradients / fidelities
    terms = [(pool, own, slope) for pool, slope in zip(pools, slopes.T, strict=True)]
    if calibration is not None:
        terms.append((calibration, places, -(slopes * values).sum(axis=1)))
    return Mitigated(fit.values, raw, fit.failed, terms)


class Fit(NamedTuple):
    """The zero-noise fit of each Pauli string.

    Attributes:
        gradients: The derivatives of its value by the measured ones.
        failed: Whether the fit had no solution, or left [-1, 1] by more than its error explains.
    """

    values: np.ndarray
    gradients: np.ndarray
    failed: np.ndarray


def extrapolate(
    factors: Sequence[int],
    values: np.ndarray,
    stds: np.ndarray,
    extrapolator: str | None,
    *,
    sigmas: float = 4.0,
) -> Fit:
    """Fit each row of ``values`` against the noise factors, by least squares.

    Where a fit fails, the linear fit, clipped to [-1, 1], takes its place.

    Args:
        factors: The noise factors.
        values: The measured values, of shape (strings, factors).
        stds: Their standard errors.
        extrapolator: The model. None takes the mean, for a circuit with no gates to fold.
        sigmas: Chance exceeds this many errors once in 16,000, which allows for many strings.
    """
    degree = _DEGREES.get(extrapolator, 1) if extrapolator and len(factors) > 1 else 0
    linear, weights = (
        np.linalg.pinv(np.vander(factors, order + 1, increasing=True).astype(float))[0]
        for order in (min(degree, 1), degree)
    )
    fitted, gradients = values @ weights, np.tile(weights, (len(values), 1))
    if extrapolator == "exponential" and degree:
        # A line through the logarithms. Near zero they are all noise, so the linear fit stays.
        is_large = (np.abs(values) > sigmas * stds).all(axis=1)
        signs = np.sign(values[is_large])
        size = np.exp(np.log(np.abs(values[is_large])) @ linear)
        fitted[is_large] = np.where((signs == signs[:, :1]).all(axis=1), signs[:, 0] * size, np.nan)
        gradients[is_large] = linear * fitted[is_large, None] / values[is_large]
    failed = ~(np.abs(fitted) <= 1 + sigmas * np.linalg.norm(gradients * stds, axis=1))
    return Fit(
        np.where(failed, (values @ linear).clip(-1, 1), fitted),
        np.where(failed[:, None], linear, gradients),
        failed,
    )
