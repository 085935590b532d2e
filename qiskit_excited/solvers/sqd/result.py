"""What SQD returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit_nature.second_q.problems import ElectronicBasis

from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.result import ExcitedStatesResult, Findings
from qiskit_excited.solvers.sqd.pipeline import Pipeline, Trace
from qiskit_excited.solvers.sqd.sampling import Sampling
from qiskit_excited.solvers.sqd.stage import Estimate, Stage
from qiskit_excited.solvers.sqd.subspaces.roots import Root
from qiskit_excited.solvers.states import StateSummary

# A state whose S^2 is further than this from s(s + 1) is a mixture of spins.
_MAX_CONTAMINATION = 0.1


class SQDResult(ExcitedStatesResult):
    """The states of `SQD`. Its ``method_errors`` estimate how far each eigenvalue lies too high.

    Attributes:
        sampled_eigenvalues: The lowest eigenvalues among the samples alone, or NaN.
        control_eigenvalues: What the same work gave on random bit strings, or NaN.
        spins_squared: Each state's ``<S^2>``; NaN for a bare operator or unrestricted orbitals.
        dimension: The number of basis states in the final subspace.
        sampled_circuits: The circuits that were sampled.
    """

    def __init__(self, findings: Findings, roots: Sequence[Root], sampling: Sampling) -> None:
        super().__init__(findings)
        summaries, record = findings.states.summaries, findings.sampling or {}
        self.sampled_eigenvalues = np.array([each.sampled_energy for each in summaries], float)
        self.control_eigenvalues = np.array([each.control_energy for each in summaries], float)
        self.spins_squared = np.array([root.spin_squared for root in roots], float)
        self.dimension: int = record["dimension"]
        self.sampled_circuits = list(sampling.circuits)
        self._sampling = sampling

    @property
    def counts(self) -> dict[str, float]:
        """The bit strings as they were measured, which can be used again as ``samples``."""
        return self._sampling.counts()


def summaries_of(
    trace: Trace,
    control: Trace,
    tolerance: float,
    advice: str,
    system: ElectronicSystem | None,
) -> list[StateSummary]:
    """What is known of the latest states. ``advice`` ends the doubt about too small a subspace."""
    stage = trace.latest
    assert stage is not None
    # A lattice model's orbitals are sites, and its unit is its own.
    unit = " hartree" if system and system.problem.basis == ElectronicBasis.MO else ""
    summaries = []
    for index, root in enumerate(stage.lowest):
        estimate = stage.estimates[index] if stage.estimates else None
        control_energy = _energy(control.latest, index)
        if estimate and control_energy is not None:
            # Both are upper bounds, so a lower control shows what second order has not seen.
            estimate = estimate._replace(
                missing=max(estimate.missing, root.energy - control_energy)
            )
        summaries.append(
            StateSummary(
                root.multiplicity,
                system.irrep(root.sector.label) if system else None,
                estimate and estimate.variance,
                _doubt(root, estimate, tolerance, unit, advice),
                checked=estimate is not None,
                num_electrons=float(sum(system.particles)) if system else None,
                method_error=estimate and estimate.missing,
                is_upper_bound=True,
                sampled_energy=_energy(trace.sampled, index),
                control_energy=control_energy,
            )
        )
    return summaries


def sampling_record(pipeline: Pipeline, trace: Trace, control: Trace) -> dict[str, Any]:
    """The sizes of the subspaces, and how far the samples alone got beyond uninformed ones."""
    space, sampled, final = pipeline.wanted.space, trace.sampled, trace.latest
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
        "sampled_is_cut": sampled
        and any(
            size == limit < total
            for size, limit, total in zip(
                sampled.sizes, pipeline.batches.sizes, space.totals, strict=True
            )
        ),
        "strings": list(final.sizes),
        "dimension": space.dimension(final.sizes),
        "is_whole_space": final.sizes == space.totals,
        "advantage_before_growth": advantage,
    }


def _energy(stage: Stage | None, index: int) -> float | None:
    return stage.lowest[index].energy if stage and index < len(stage.lowest) else None


def _doubt(
    root: Root, estimate: Estimate | None, tolerance: float, unit: str, advice: str
) -> str | None:
    if estimate is None:
        return "what its subspace lacks was not yet estimated"
    if not root.has_converged:
        return "Davidson's method did not converge on it"
    if estimate.missing > tolerance:
        return (
            f"its energy is an estimated {estimate.missing:.2g}{unit} too high, and the "
            f"tolerance is {tolerance:.2g}{unit}; {advice}"
        )
    if abs((root.spin_squared or 0) - ((root.multiplicity or 1) ** 2 - 1) / 4) > _MAX_CONTAMINATION:
        return f"it mixes spins, with S^2 = {root.spin_squared:.2f}; {advice}"
    return None
