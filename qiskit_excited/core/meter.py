"""`Meter`: shots in chosen bases, in chosen numbers, and what noise is expected to do to them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.core.errors import ProblemTooLargeError

# Mitigation divides by the fidelity. Below this it would amplify shot noise over a hundredfold.
MIN_READOUT_FIDELITY = 0.01

# The most shots of a circuit, or of a planned measurement. They are seven hours of a device.
MAX_SHOTS = 10**8

# The cap of a run on a real chip unless the user sets another. It is the free plan's month.
DEFAULT_MINUTES = 10.0

_count_sharers: ContextVar[Callable[[], int] | None] = ContextVar("count_sharers", default=None)


def check_shots(shots: float) -> None:
    """Raise a `ProblemTooLargeError` for more shots of one circuit than could ever be taken."""
    if shots > MAX_SHOTS:
        raise ProblemTooLargeError(
            f"A circuit may get at most {MAX_SHOTS:,} shots, which are seven hours of a device. "
            "Ask for fewer shots, or a larger precision or target_error."
        )


@contextmanager
def budget_shared(count: Callable[[], int]) -> Iterator[None]:
    """Within this block a measurement takes only its share of a budget, as one of ``count()``."""
    token = _count_sharers.set(count)
    try:
        yield
    finally:
        _count_sharers.reset(token)


def num_sharers() -> int:
    """How many measurements the rest of the budget must serve, this one included."""
    count = _count_sharers.get()
    return 1 if count is None else max(count(), 1)


def is_in_series() -> bool:
    """Whether this measurement is one of a scan's, whose total energies will be compared."""
    return _count_sharers.get() is not None


def error_text(error: float, *, is_in_hartree: bool) -> str:
    """The error of a measured energy, with its unit."""
    return f"{error:.2g} " + ("Ha" if is_in_hartree else "in the operator's unit")


class Strings(NamedTuple):
    """Pauli strings as two arrays of masks: X sets a bit of ``x``, Z one of ``z``, and Y both."""

    x: np.ndarray
    z: np.ndarray


class Batch(NamedTuple):
    """Blocks of shots on one circuit without free parameters.

    Attributes:
        bases: Strings with a letter on every qubit.
        blocks: How many blocks each basis gets.
    """

    circuit: QuantumCircuit
    noise_factor: int
    bases: Strings
    blocks: np.ndarray


class Samples(NamedTuple):
    """The result of a batch, as independent samples of which each measured basis has several.

    Attributes:
        basis: The index of each sample's basis.
        shots: Each sample's shots.
        means: ``means[sample, mask]`` is the mean of the basis's string on that mask of qubits.
    """

    basis: np.ndarray
    shots: np.ndarray
    means: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Samples]) -> Samples:
        """The samples of several results of one circuit."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Meter(Protocol):
    """An estimator, as a planned measurement uses it.

    Attributes:
        name: The backend's name, or the estimator's.
        mitigates: Whether errors may be mitigated, for one by checking the electron counts.
        calibrates: Whether the readout is twirled, so that the all-zeros state calibrates it.
        knows_noise: Whether `biases` gives any.
        spends: Whether its shots are those of a real chip.
        has_own_cap: Whether the user has set a budget.
        has_own_shots: Whether the user has chosen ``default_shots``, which then stand for a target.
        default_shots: Those of one basis where no error is aimed at.
        noise_factors: Those at which to measure a circuit that has two-qubit gates.
        wide_noise_factors: Others, which leave less shot noise and more bias; or the same.
    """

    name: str
    mitigates: bool
    calibrates: bool
    knows_noise: bool
    spends: bool
    has_own_cap: bool
    has_own_shots: bool
    default_shots: int
    noise_factors: tuple[int, ...]
    wide_noise_factors: tuple[int, ...]

    def couplings(self, width: int) -> list[tuple[int, int]]:
        """The pairs of a circuit's qubits between which a gate needs no routing."""

    def on_chip(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
        """The circuit in the chip's gates, and the physical qubit on which each qubit ends."""

    def shot_seconds(self, circuits: Sequence[QuantumCircuit]) -> float:
        """The most that one shot of these circuits takes; 0 if that is unknown."""

    def affordable_shots(self, circuits: Sequence[QuantumCircuit], num_calls: int) -> float:
        """How many shots of these circuits the budget allows, in so many calls of `measure`."""

    def safe_shots(self, circuits: Sequence[QuantumCircuit]) -> float:
        """How many would end within the budget's time even if they were much slower."""

    def planned(self, key: Sequence[float], decide: Callable[[], Any]) -> Any:
        """The JSON value that ``decide`` gives, or gave when a resumed run came this far."""

    def next_decisions(self) -> Any:
        """That value for the job that a resumed run sent next; None if it sent no more."""

    def is_cap_raised(self) -> bool:
        """Whether the budget has a larger cap than when the latest of those values was decided."""

    def note_cut_short(self) -> None:
        """Learn that the budget has held back shots that were wanted."""

    def measure(self, batches: Sequence[Batch], block_shots: int) -> list[Samples]:
        """Run the batches, in as few jobs as may be."""

    def extrapolated(
        self, factors: tuple[int, ...], values: np.ndarray, stds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From values of shape (strings, factors): those at zero noise, and their gradients."""

    def compare(
        self, circuit: QuantumCircuit, strings: Strings, raw: np.ndarray, stds: np.ndarray
    ) -> None:
        """Learn from unmitigated values how the noise compares with the calibration."""

    def biases(
        self,
        circuit: QuantumCircuit,
        strings: Strings,
        values: np.ndarray,
        factors: tuple[int, ...],
    ) -> np.ndarray | None:
        """What noise leaves in each mitigated value, for each scenario; None if it is unknown."""
