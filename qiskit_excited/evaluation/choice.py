"""Choose the evaluator from the primitives that the user passed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.devices import (
    Transpile,
    default_precision,
    device_of,
    takes_shots,
    transpiler_for,
)
from qiskit_excited.evaluation.exact import ExactEvaluator
from qiskit_excited.evaluation.jobs import JobClock, Link
from qiskit_excited.evaluation.on_primitives import PrimitivesEvaluator
from qiskit_excited.evaluation.protocol import Evaluator
from qiskit_excited.runtime.interface import Device, DevicePrimitive
from qiskit_excited.simulator.estimator import SectorEstimator

if TYPE_CHECKING:
    from qiskit_algorithms.state_fidelities import BaseStateFidelity


@dataclass(frozen=True)
class Primitives:
    """What a solver measures with, and how.

    Attributes:
        estimator: None stands for a `SectorEstimator`.
        overlaps: A Sampler or a state fidelity. Without one, overlaps need an ancilla.
        transpile: Applied to each composed circuit. By default, only where a backend needs it.
        use_swap_test: See `Link`.
        conserved: See `Link`.
        target_error: See `PrimitivesEvaluator`.
        allow_ancilla: Whether another library's estimator may measure overlaps with an ancilla.
    """

    estimator: BaseEstimatorV2 | None
    overlaps: BaseSamplerV2 | BaseStateFidelity | None = None
    transpile: Transpile | None = None
    use_swap_test: bool = False
    conserved: Sequence[PauliSum] = ()
    target_error: float | None = None
    allow_ancilla: bool = True

    def __post_init__(self) -> None:
        check_sampler(self.overlaps)

    @property
    def device(self) -> Device:
        """The estimator, as a planned measurement uses it."""
        return device_of(self.estimator or SectorEstimator())

    @property
    def is_our_device(self) -> bool:
        """Whether the estimator is a `RuntimeDevice`'s."""
        return isinstance(self.estimator, DevicePrimitive)

    @property
    def is_on_backend(self) -> bool:
        """Whether the estimator runs its circuits on a device, or on a model of one."""
        return takes_shots(self.estimator)

    @property
    def is_sampled(self) -> bool:
        """Whether any value carries statistical noise."""
        is_noisy = self.is_on_backend or default_precision(self.estimator) > 0
        return is_noisy or self.overlaps is not None or self.target_error is not None

    @property
    def is_exact(self) -> bool:
        """Whether every value comes from linear algebra on our own simulator."""
        return _is_our_simulator(self.estimator) and not self.is_sampled


def check_sampler(sampler: object) -> None:
    """A Sampler, a state fidelity or None."""
    # qiskit-algorithms, which has the class, is slow to import.
    is_fidelity = hasattr(sampler, "create_fidelity_circuit")
    if not (sampler is None or is_fidelity or isinstance(sampler, BaseSamplerV2)):
        raise InputError(
            "overlaps need a BaseSamplerV2 or a BaseStateFidelity as sampler or fidelity, "
            f"not {type(sampler).__name__}"
        )


def runs_circuits(estimator: BaseEstimatorV2 | None, sampler: object) -> bool:
    """Whether a solve with these primitives may send them jobs, which can take long."""
    return sampler is not None or not Primitives(estimator).is_exact


def sampler_if_needed(
    estimator: BaseEstimatorV2 | None, sampler: BaseSamplerV2 | None
) -> BaseSamplerV2 | None:
    """None for a noiseless estimator, whose exact overlaps a sampler's shots could only blur."""
    check_sampler(sampler)
    return sampler if Primitives(estimator).is_sampled else None


def choose_evaluator(primitives: Primitives, rng: np.random.Generator) -> Evaluator:
    """The exact evaluator for a noiseless `SectorEstimator` alone, else the one for primitives.

    ``rng`` draws the bootstrap replicas.
    """
    estimator, overlaps = primitives.estimator, primitives.overlaps
    if estimator is not None and not isinstance(estimator, BaseEstimatorV2):
        raise InputError(f"estimator must be a BaseEstimatorV2, not {type(estimator).__name__}")
    if primitives.is_exact:
        return ExactEvaluator()
    if overlaps is None and not (primitives.allow_ancilla or _is_our_simulator(estimator)):
        raise InputError(
            "fidelity=None needs a SectorEstimator; with another estimator, pass a Sampler or "
            "ComputeUncompute(sampler) as fidelity"
        )

    def link(primitive: BaseEstimatorV2 | BaseSamplerV2 | BaseStateFidelity, name: str) -> Link:
        clock = JobClock(name, is_timed=not isinstance(primitive, DevicePrimitive))
        transpile = primitives.transpile or transpiler_for(primitive)
        return Link(primitive, clock, transpile, primitives.use_swap_test, primitives.conserved)

    return PrimitivesEvaluator(
        link(estimator or SectorEstimator(), "job"),
        None if overlaps is None else link(overlaps, "overlap job"),
        primitives.target_error,
        rng if primitives.is_sampled else None,
    )


def is_simulator(evaluator: Evaluator) -> bool:
    """Whether it answers by linear algebra, and sends no job."""
    return isinstance(evaluator, ExactEvaluator)


def _is_our_simulator(estimator: BaseEstimatorV2 | None) -> bool:
    return estimator is None or isinstance(estimator, SectorEstimator)
