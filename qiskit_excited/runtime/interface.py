"""What a `RuntimeDevice` offers beyond a plain primitive. This module loads no heavy library."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from qiskit import QuantumCircuit
    from qiskit.providers import BackendV2

    from qiskit_excited.runtime.bias import BiasModel
    from qiskit_excited.runtime.runner import Runner
    from qiskit_excited.sampling.counts import Reading
    from qiskit_excited.sampling.estimation import Bases

_Json = TypeVar("_Json")


class Batch(NamedTuple):
    """So many blocks of shots in each basis, on one circuit without free parameters."""

    circuit: QuantumCircuit
    noise_factor: int
    bases: Bases
    blocks: np.ndarray


class Meter(Protocol):
    """Takes shots in chosen bases, in chosen numbers."""

    def couplings(self, width: int) -> list[tuple[int, int]]:
        """The pairs of a circuit's qubits between which a gate needs no routing."""

    def on_chip(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
        """The circuit in the chip's gates, and the physical qubit on which each qubit ends."""

    def shot_seconds(self, circuits: Sequence[QuantumCircuit], noise_factor: int) -> float:
        """The most that one shot of these circuits takes; 0 if that is unknown."""

    def measure(self, batches: Sequence[Batch], block_shots: int) -> list[list[Reading]]:
        """For each batch, a reading of each basis that has a block, in as few jobs as may be."""


class Budget(Protocol):
    """The caps on a run. The defaults are those of a run that has none."""

    def affordable_shots(self, shot_seconds: float, num_calls: int) -> float:
        """How many shots of this duration are left, for so many calls of `Meter.measure`."""
        return math.inf

    def safe_shots(self, shot_seconds: float) -> float:
        """How many would end in time even if they were much slower."""
        return math.inf

    def note_cut_short(self) -> None:
        """Learn that a cap has held back shots that were wanted."""
        return


class Plans(Protocol):
    """The decisions that a journal keeps. The defaults are those of a run that has none."""

    def planned(self, key: Sequence[float], decide: Callable[[], _Json]) -> _Json:
        """The JSON value that ``decide`` gives, or gave when a resumed run came this far."""
        return decide()

    def next_decisions(self) -> Mapping[str, object] | None:
        """That value for the job that a resumed run sent next; None if it sent no more."""
        return None

    @property
    def is_cap_raised(self) -> bool:
        """Whether a cap is larger now than when the latest of those values was decided."""
        return False


class _Unrecorded(Budget, Plans):
    """Another library's estimator has no cap and no journal."""


@dataclass(frozen=True)
class Device:
    """An estimator, as a planned measurement uses it. The defaults are another library's.

    Attributes:
        name: The backend's name, or the estimator's.
        default_shots: Those of one basis where no error is aimed at.
        has_own_shots: Whether the user has chosen those, so that they stand for a target.
        has_own_cap: Whether the user has set a budget.
        spends: Whether its shots are those of a real chip.
        mitigates: Whether errors may be mitigated, for one by checking the electron counts.
        calibrates: Whether the readout is twirled, so that the all-zeros state calibrates it.
        noise_factors: Those at which to measure a circuit that has two-qubit gates.
        wide_noise_factors: Others, which leave less shot noise and more bias; or the same.
    """

    name: str
    default_shots: int
    meter: Meter
    budget: Budget = _Unrecorded()  # noqa: RUF009
    plans: Plans = _Unrecorded()  # noqa: RUF009
    bias: BiasModel | None = None
    has_own_shots: bool = True
    has_own_cap: bool = False
    spends: bool = False
    mitigates: bool = True
    calibrates: bool = False
    noise_factors: tuple[int, ...] = (1,)
    wide_noise_factors: tuple[int, ...] = (1,)
    extrapolator: str | None = None


class DevicePrimitive:
    """The base of a device's estimator and sampler."""

    def __init__(self, runner: Runner, interface: Device) -> None:
        self.runner, self.interface = runner, interface

    @property
    def backend(self) -> BackendV2:
        """The backend that it runs on. A real one is looked up now, if no job has needed it."""
        return self.runner.backend


def runner_of(primitive: object) -> Runner | None:
    """The runner behind one of our own primitives; None for any other."""
    return primitive.runner if isinstance(primitive, DevicePrimitive) else None
