"""Choose the evaluator from the primitives that the user passed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.evaluation.devices import (
    Transpile,
    backend_of,
    default_precision,
    transpiler_for,
)
from qiskit_excited.evaluation.exact import ExactEvaluator
from qiskit_excited.evaluation.primitives.estimator_job import EstimatorLink
from qiskit_excited.evaluation.primitives.evaluator import PrimitivesEvaluator
from qiskit_excited.evaluation.primitives.overlap_job import OverlapLink
from qiskit_excited.evaluation.protocol import Evaluator
from qiskit_excited.simulator.estimator import SectorEstimator


def is_simulated(estimator: Any) -> bool:
    """Whether the estimator is our own simulator, which None stands for."""
    return estimator is None or isinstance(estimator, SectorEstimator)


def is_sampled(estimator: Any) -> bool:
    """Whether the estimator's values carry statistical noise."""
    return backend_of(estimator) is not None or default_precision(estimator) > 0


def choose_evaluator(
    estimator: BaseEstimatorV2 | None,
    overlaps: Any = None,
    *,
    rng: np.random.Generator,
    transpile: Transpile | None = None,
    use_swap_test: bool = False,
    conserved: Sequence[PauliSum] = (),
    target_error: float | None = None,
) -> Evaluator:
    """The exact evaluator for a noiseless `SectorEstimator` alone, else the one for primitives.

    Args:
        estimator: None stands for a `SectorEstimator`.
        overlaps: A Sampler or a state fidelity. Without one, overlaps need an ancilla.
        rng: Draws the bootstrap replicas.
        transpile: Applied to each composed circuit. By default, only where a backend needs it.
        use_swap_test: See `OverlapLink`.
        conserved: See `OverlapLink`.
        target_error: See `PrimitivesEvaluator`.
    """
    if estimator is not None and not isinstance(estimator, BaseEstimatorV2):
        raise InputError(f"estimator must be a BaseEstimatorV2, not {type(estimator).__name__}")
    if is_simulated(estimator) and not (is_sampled(estimator) or overlaps or target_error):
        return ExactEvaluator()
    link = EstimatorLink(
        estimator or SectorEstimator(), transpile or transpiler_for(estimator), rng
    )
    if overlaps is None:
        return PrimitivesEvaluator(link, None, target_error)
    if not isinstance(overlaps, BaseSamplerV2) and not hasattr(overlaps, "create_fidelity_circuit"):
        raise InputError(
            "overlaps need a BaseSamplerV2 or a BaseStateFidelity as sampler or fidelity, "
            f"not {type(overlaps).__name__}"
        )
    sampling = OverlapLink(
        overlaps, transpile or transpiler_for(overlaps), use_swap_test, conserved
    )
    return PrimitivesEvaluator(link, sampling, target_error)
