"""What SQD returns: its states, what is wrong with them, and the record of its subspaces."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.records import SamplingRecord
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.result import ExcitedStatesResult, SolverOutput, states_of
from qiskit_excited.solvers.sqd.pipeline import Outcome
from qiskit_excited.solvers.sqd.plan import Plan
from qiskit_excited.solvers.sqd.roots import Stage
from qiskit_excited.solvers.sqd.sampling import Sampling
from qiskit_excited.solvers.sqd.states import SubspaceStates
from qiskit_excited.solvers.sqd.subspace import Root
from qiskit_excited.solvers.states import StateSummary

_NOT_ESTIMATED = Code("no-error-estimate", "its error was not yet estimated", Severity.UNCONVERGED)
_DAVIDSON = Code(
    "davidson-not-converged", "Davidson's method did not converge", Severity.UNCONVERGED
)
_TOO_HIGH = Code(
    "subspace-too-small",
    "its energy is an estimated {missing:.2g}{unit} too high, and the tolerance is "
    "{tolerance:.2g}{unit}; {advice}",
    Severity.UNCONVERGED,
)
_CONTAMINATED = Code(
    "spin-contaminated", "it mixes spins, with S^2 = {spin:.2f}; {advice}", Severity.UNCONVERGED
)
_TOO_FEW = Code(
    "subspace-lacks-states",
    "the subspace holds only {found} of the {k} states; {advice}",
    Severity.UNCONVERGED,
)


class SQDResult(ExcitedStatesResult):
    """The states of `SQD`. Its ``method_errors`` estimate how far each eigenvalue lies too high.

    Attributes:
        sampled_eigenvalues: The lowest eigenvalues among the samples alone, or NaN.
        control_eigenvalues: What the same work gave on random bit strings, or NaN.
        spins_squared: Each state's ``<S^2>``; NaN for a bare operator or unrestricted orbitals.
        dimension: The number of basis states in the final subspace.
        sampled_circuits: The circuits that were sampled.
    """

    _ENERGIES: ClassVar[Mapping[str, int]] = {"sampled_eigenvalues": 1, "control_eigenvalues": 1}

    def __init__(self, output: SolverOutput, final: Stage, sampling: Sampling) -> None:
        super().__init__(output)
        summaries = output.states.summaries
        self.sampled_eigenvalues = np.array([each.sampled_energy for each in summaries], float)
        self.control_eigenvalues = np.array([each.control_energy for each in summaries], float)
        self.spins_squared = np.array([root.spin_squared for root in final.lowest], float)
        self.dimension = (output.sampling or {})["dimension"]
        self.sampled_circuits, self._sampling = list(sampling.circuits), sampling

    @cached_property
    def counts(self) -> dict[str, float]:
        """The bit strings as they were measured, which can be used again as ``samples``."""
        return self._sampling.counts()

    def _document(self) -> dict[str, Any]:
        return {
            **super()._document(),
            "subspace": cast(SubspaceStates, states_of(self)).to_document(),
        }

    def _restore(self, document: Mapping[str, Any]) -> None:
        """Its vectors need no primitive, so it can still measure."""
        super()._restore(document)
        energies, summaries = Estimates(self.eigenvalues[None]), [StateSummary()] * len(self.doubts)
        states = SubspaceStates.from_document(document["subspace"], energies, summaries)
        self._output = SolverOutput(states)


def result_of(
    plan: Plan,
    sampling: Sampling,
    outcome: Outcome,
    system: ElectronicSystem | None,
    tolerance: float | None,
    num_evaluations: int,
) -> SQDResult:
    """The result, in which a state may lack ``tolerance``. None flags no state, as in a dry run."""
    lowest, k = outcome.final.lowest, plan.wanted.k
    advice = "a larger max_strings (--max-strings) would help"
    if not plan.grows:
        advice = "growth, or more samples, would help"
        advice += ", and check the order of the bits" * sampling.is_users
    if not lowest:
        raise InputError(f"the subspace holds no state of the wanted symmetry; {advice}")
    unit = " hartree" if system and system.active_space.is_molecular else ""
    summaries = []
    for index, root in enumerate(lowest):
        control, missing = _energy(outcome.control, index), None
        if root.second_order:
            # Both are upper bounds, so a lower control shows what second order has not seen.
            missing = max(root.missing, 0.0 if control is None else root.energy - control)
        summary = StateSummary(
            root.multiplicity,
            system.irrep(root.sector.label) if system else None,
            root.second_order.variance if root.second_order else None,
            _diagnostic(root, missing, tolerance, unit, advice) if tolerance else None,
            checked=missing is not None,
            num_electrons=float(sum(system.particles)) if system else None,
            method_error=missing,
            is_upper_bound=True,
            sampled_energy=_energy(outcome.sampled, index),
            control_energy=control,
        )
        summaries.append(summary)
    states = SubspaceStates(
        [root.vector for root in lowest],
        Estimates(np.array([[root.energy for root in lowest]])),
        summaries,
        system.encoding.num_qubits if system else plan.wanted.space.num_bits,
        (system.encoding, system.spin_squared) if system else None,
    )
    is_short = len(lowest) < k and not outcome.stopped
    remarks = (_TOO_FEW(found=len(lowest), k=k, advice=advice),) if is_short else ()
    record = sampling.record | _record(plan, outcome)
    output = SolverOutput(
        states, outcome.stopped, num_evaluations, diagnostics=remarks, k=k, sampling=record
    )
    return SQDResult(output, outcome.final, sampling)


def _record(plan: Plan, outcome: Outcome) -> SamplingRecord:
    """The sizes of the subspaces, and how far the samples alone got beyond random ones."""
    space, sampled, final = plan.wanted.space, outcome.sampled.sizes, outcome.final.sizes
    pairs = zip(outcome.control_sampled.lowest, outcome.sampled.lowest, strict=False)
    gains = [control.energy - own.energy for control, own in pairs]
    limits = zip(sampled, plan.sampled_sizes, space.totals, strict=False)
    return SamplingRecord(
        bits=space.num_bits,
        sampled_strings=list(sampled) or None,
        sampled_dimension=space.dimension(sampled) if sampled else None,
        sampled_is_cut=any(n == limit < total for n, limit, total in limits) if sampled else None,
        strings=list(final),
        dimension=space.dimension(final),
        is_whole_space=final == space.totals,
        advantage_before_growth=float(np.mean(gains)) if gains else None,
    )


def _energy(stage: Stage, index: int) -> float | None:
    return stage.lowest[index].energy if index < len(stage.lowest) else None


def _diagnostic(
    root: Root, missing: float | None, tolerance: float, unit: str, advice: str
) -> Diagnostic | None:
    if missing is None:
        return _NOT_ESTIMATED()
    if not root.has_converged:
        return _DAVIDSON()
    if missing > tolerance:
        return _TOO_HIGH(missing=missing, tolerance=tolerance, unit=unit, advice=advice)
    if abs((root.spin_squared or 0) - ((root.multiplicity or 1) ** 2 - 1) / 4) > 0.1:
        return _CONTAMINATED(spin=root.spin_squared, advice=advice)
    return None
