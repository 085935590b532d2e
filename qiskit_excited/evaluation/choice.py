"""Choose the evaluator from the primitives that the user passed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit_algorithms.state_fidelities import BaseStateFidelity

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.devices import (
    Transpile,
    default_precision,
    is_our_device,
    takes_shots,
    transpiler_for,
)
from qiskit_excited.evaluation.exact import ExactEvaluator
from qiskit_excited.evaluation.primitives.estimator_job import EstimatorLink
from qiskit_excited.evaluation.primitives.evaluator import PrimitivesEvaluator
from qiskit_excited.evaluation.primitives.job_clock import JobClock
from qiskit_excited.evaluation.primitives.overlap_job import OverlapLink
from qiskit_excited.evaluation.protocol import Evaluator
from qiskit_excited.simulator.estimator import SectorEstimator


@dataclass(frozen=True)
class Primitives:
    """What a solver measures with, and how.

    Attributes:
        estimator: None stands for a `SectorEstimator`.
        overlaps: A Sampler or a state fidelity. Without one, overlaps need an ancilla.
        transpile: Applied to each composed circuit. By default, only where a backend needs it.
        use_swap_test: See `OverlapLink`.
        conserved: See `OverlapLink`.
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


def check_sampler(sampler: Any) -> None:
    """A Sampler, a state fidelity or None."""
    is_fidelity = hasattr(sampler, "create_fidelity_circuit")
    if not (sampler is None or is_fidelity or isinstance(sampler, BaseSamplerV2)):
        raise InputError(
            "overlaps need a BaseSamplerV2 or a BaseStateFidelity as sampler or fidelity, "
            f"not {type(sampler).__name__}"
        )


def runs_circuits(estimator: Any, sampler: Any) -> bool:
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
    estimator, overlaps, transpile = primitives.estimator, primitives.overlaps, primitives.transpile
    if estimator is not None and not isinstance(estimator, BaseEstimatorV2):
        raise InputError(f"estimator must be a BaseEstimatorV2, not {type(estimator).__name__}")
    if primitives.is_exact:
        return ExactEvaluator()
    overlap_link = None
    if overlaps is not None:
        overlap_link = OverlapLink(
            overlaps,
            JobClock("overlap job", is_timed=not is_our_device(overlaps)),
            transpile or transpiler_for(overlaps),
            primitives.use_swap_test,
            primitives.conserved,
        )
    elif not (primitives.allow_ancilla or _is_our_simulator(estimator)):
        raise InputError(
            "fidelity=None needs a SectorEstimator; with another estimator, pass a Sampler or "
            "ComputeUncompute(sampler) as fidelity"
        )
    estimator_link = EstimatorLink(
        estimator or SectorEstimator(),
        transpile or transpiler_for(estimator),
        rng,
        JobClock("job", is_timed=not is_our_device(estimator)),
    )
    return PrimitivesEvaluator(
        estimator_link, overlap_link, primitives.target_error, with_errors=primitives.is_sampled
    )


def is_simulator(evaluator: Evaluator) -> bool:
    """Whether it answers by linear algebra, and sends no job."""
    return isinstance(evaluator, ExactEvaluator)


def _is_our_simulator(estimator: BaseEstimatorV2 | None) -> bool:
    return estimator is None or isinstance(estimator, SectorEstimator)
