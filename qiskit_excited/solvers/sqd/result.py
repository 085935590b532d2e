"""What SQD returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.solvers.result import ExcitedStatesResult, Findings
from qiskit_excited.solvers.sqd.pipeline import Trace
from qiskit_excited.solvers.sqd.samples import Samples
from qiskit_excited.solvers.sqd.stage import Estimate, Stage
from qiskit_excited.solvers.states import StateSummary
from qiskit_excited.subspaces.roots import Root, Wanted

# A state whose S^2 is further than this from s(s + 1) is a mixture of spins.
_MAX_CONTAMINATION = 0.1


class SQDResult(ExcitedStatesResult):
    """The states of `SQD`. Its ``method_errors`` estimate how far each eigenvalue lies too high.

    Attributes:
        sampled_eigenvalues: The lowest eigenvalues among the samples alone. NaN where there is none.
        control_eigenvalues: What the same work gave from uninformed samples. NaN if it was not done.
        dimension: The number of basis states in the final subspace.
        sampled_circuits: The circuits that were sampled.
    """

    def __init__(
        self, findings: Findings, samples: Samples, circuits: Sequence[QuantumCircuit]
    ) -> None:
        super().__init__(findings)
        summaries, record = findings.states.summaries, findings.sampling or {}
        self.sampled_eigenvalues = np.array([each.sampled_energy for each in summaries], float)
        self.control_eigenvalues = np.array([each.control_energy for each in summaries], float)
        self.dimension: int = record["dimension"]
        self.sampled_circuits = list(circuits)
        self._samples, self._width = samples, record["bits"]

    @property
    def counts(self) -> dict[str, float]:
        """The bit strings as they were measured. Save them as JSON to use them again as ``samples``."""
        masks, counts = self._samples
        values = counts if self._samples.shots is None else counts.astype(int)
        return {
            f"{m:0{self._width}b}": n for m, n in zip(masks.tolist(), values.tolist(), strict=True)
        }


def summaries_of(
    trace: Trace,
    control: Trace,
    tolerance: float,
    advice: str,
    irrep_of: Callable[[int], str | None],
    electrons: int | None,
) -> list[StateSummary]:
    """What is known of the latest states. ``advice`` ends the doubt about too small a subspace."""
    stage = trace.latest
    assert stage is not None
    summaries = []
    for index, root in enumerate(stage.lowest):
        estimate = stage.estimates[index] if stage.estimates else None
        summaries.append(
            StateSummary(
                root.multiplicity,
                irrep_of(root.sector.label),
                estimate and estimate.variance,
                _doubt(root, estimate, tolerance, advice),
                checked=estimate is not None,
                num_electrons=None if electrons is None else float(electrons),
                method_error=estimate and estimate.missing,
                is_upper_bound=True,
                sampled_energy=_energy(trace.sampled, index),
                control_energy=_energy(control.latest, index),
            )
        )
    return summaries


def sampling_record(wanted: Wanted, trace: Trace, control: Trace) -> dict[str, Any]:
    """The sizes of the subspaces, and how far the samples alone got beyond uninformed ones."""
    space, sampled, final = wanted.space, trace.sampled, trace.latest
    assert final is not None
    advantage = None
    if control.sampled is not None and sampled is not None:
        shared = min(len(sampled.lowest), len(control.sampled.lowest))
        gains = control.sampled.energies[:shared] - sampled.energies[:shared]
        advantage = float(gains.mean()) if shared else None
    return {
        "bits": space.num_bits,
        "sampled_strings": sampled and list(sampled.sizes),
        "sampled_dimension": sampled and space.dimension(sampled.sizes),
        "strings": list(final.sizes),
        "dimension": space.dimension(final.sizes),
        "is_whole_space": final.sizes == space.totals,
        "advantage_before_growth": advantage,
    }


def _energy(stage: Stage | None, index: int) -> float | None:
    return stage.lowest[index].energy if stage and index < len(stage.lowest) else None


def _doubt(root: Root, estimate: Estimate | None, tolerance: float, advice: str) -> str | None:
    if estimate is None:
        return "what its subspace lacks was not yet estimated"
    if not root.has_converged:
        return "Davidson's method did not converge on it"
    if estimate.missing > tolerance:
        return (
            f"its energy is about {estimate.missing:.2g} too high to second order, and the "
            f"tolerance is {tolerance:.2g}; {advice}"
        )
    if abs((root.spin_squared or 0) - ((root.multiplicity or 1) ** 2 - 1) / 4) > _MAX_CONTAMINATION:
        return f"it mixes spins, with S^2 = {root.spin_squared:.2f}; {advice}"
    return None
