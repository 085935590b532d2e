"""A molecule's states, with optimised orbitals, corrections or gradients, as asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.chemistry.derivatives.hartree_fock import check_canonical
from qiskit_excited.chemistry.refinement.averaging import find_states, with_optimized_orbitals
from qiskit_excited.chemistry.refinement.corrections import (
    corrected_energies,
    correction_doubts,
)
from qiskit_excited.chemistry.refinement.orbital_optimization import Optimized
from qiskit_excited.chemistry.refinement.survey import DEGENERACY_TOLERANCE
from qiskit_excited.chemistry.refinement.symmetric_steps import splits_levels
from qiskit_excited.core.checks import check_dimension
from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.orbitals import Block
from qiskit_excited.core.units import counted
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.molecules.orbitals.scf import MAX_SERIAL_CASSCF_FUNCTIONS, threads_for
from qiskit_excited.solvers.result import states_of
from qiskit_excited.solvers.selection import selected_result
from qiskit_excited.solvers.states import StateSummary
from qiskit_excited.workflows.forces import with_derivatives
from qiskit_excited.workflows.request import Outcome, Request
from qiskit_excited.workflows.space_check import checked_space

_LESS_SYMMETRIC = Code(
    "symmetry-broken",
    "the optimised orbitals are less symmetric than the molecule, so degenerate states may split; "
    "take an active space of whole shells, or a larger one",
)


def refined(
    request: Request,
    system: ElectronicSystem,
    optimize_orbitals: bool = False,
    correction: str | None = None,
    nuclear_gradients: bool = False,
) -> tuple[Outcome, ElectronicStructureProblem, dict[str, Any]]:
    """The outcome, the problem in its final orbitals, and entries for the spectrum's ``run``."""
    check_dimension(request.k, system.num_determinants)
    system.select(request.multiplicity, request.irrep)  # refused before the long work starts
    problem, training = system.problem, request.training
    if nuclear_gradients:
        training = training.with_gradients(system.num_determinants)
    # A gradient belongs to the energy only if the orbitals are optimised with the same integrals.
    mean_field = MeanField(problem, may_fit=not nuclear_gradients)
    if nuclear_gradients and not optimize_orbitals:
        check_canonical(mean_field)
    optimized, energies, doubts = None, None, None
    with threads_for(mean_field.exact.mol, MAX_SERIAL_CASSCF_FUNCTIONS):
        screened = () if vars(problem)["orbital_info"].screened else mean_field.screened(request.k)
        if optimize_orbitals:
            survey, optimized = with_optimized_orbitals(training, mean_field, problem)
        else:
            survey = find_states(training, mean_field, problem).survey
        problem, states = survey.system.problem, states_of(survey.result)
        stopped = survey.result.stopped or (optimized.stopped if optimized else None)
        if correction is not None and not stopped:
            try:
                energies = corrected_energies(correction, mean_field, problem, states)
                doubts = correction_doubts(correction, states, energies.values)
            except STOPS as stop:
                stopped = stop_reason(stop)
    values = (energies or states.energies).values
    within = survey.indices_within(Block(request.multiplicity, request.irrep))
    ranked = np.argsort(values, kind="stable").tolist()
    lowest, order = ranked[0], [index for index in ranked if index in within][: request.k]
    has_outside_ground = bool(values[order[0]] - values[lowest] > DEGENERACY_TOLERANCE)
    unconverged = _unconverged(optimized)
    summaries = [
        _doubted(summary, [unconverged, doubts[index] if doubts else None])
        for index, summary in enumerate(states.summaries)
    ]
    shown = [lowest] * has_outside_ground + order
    outcome = request.reported(
        survey.system,
        selected_result(survey.result, shown, summaries, stopped),
        None if energies is None else energies[shown],
        has_outside_ground=has_outside_ground,
    )
    applied = None if energies is None else correction
    count, is_own = len(states.summaries), not request.is_planned
    record = _record(request.method, mean_field, optimized, applied, count, is_own=is_own)
    info = vars(problem)["orbital_info"]
    outcome, record["cautions"] = checked_space(request, info, outcome, screened)
    if nuclear_gradients and not stopped:
        with threads_for(mean_field.exact.mol, MAX_SERIAL_CASSCF_FUNCTIONS):
            outcome, notes = with_derivatives(
                outcome, order, training, mean_field, survey, optimized
            )
        record |= {"notes": record["notes"] + notes, "atoms": [symbol for symbol, _ in info.atoms]}
    # States of one irrep are not meant to keep the others degenerate with them.
    keeps_levels = optimized is not None and request.irrep is None
    if keeps_levels and splits_levels(mean_field.exact.mol, mean_field.group, info):
        report(_LESS_SYMMETRIC())
    return outcome, problem, record


def _doubted(summary: StateSummary, further: Sequence[str | None]) -> StateSummary:
    return summary._replace(doubt="; ".join(filter(None, [summary.doubt, *further])) or None)


def _unconverged(optimized: Optimized | None) -> str | None:
    if optimized is None or optimized.converged:
        return None
    ending = "was stopped after" if optimized.stopped else "did not converge in"
    return f"the optimisation of the orbitals {ending} {counted(optimized.steps, 'step')}"


def _record(
    method: str,
    mean_field: MeanField,
    optimized: Optimized | None,
    correction: str | None,
    num_states: int,
    *,
    is_own: bool,
) -> dict[str, Any]:
    """Which parts of the work were classical, as values and in words."""
    record: dict[str, Any] = {"notes": []}
    fitted = ", with density fitting" if mean_field.is_fitted else ""
    if optimized is not None:
        averaged = [{**block._asdict(), "states": n} for block, n in optimized.averaged.items()]
        record["optimization"] = {
            "converged": optimized.converged,
            "steps": optimized.steps,
            "averaged": averaged,
            "mean_energy": optimized.mean_energy,
            "density_fitting": mean_field.is_fitted,
        }
        if total := sum(optimized.averaged.values()):
            record["notes"].append(
                f"PySCF's CASSCF optimised the orbitals classically{fitted}, for the mean of "
                f"{counted(total, 'state')}; {method} found the states at every step."
            )
    if correction is not None:
        record["correction"] = {
            "name": correction,
            "states": num_states,
            "density_fitting": mean_field.is_fitted,
        }
        source = "CI vectors" if correction == "nevpt2" else "density matrices"
        record["notes"].append(
            f"PySCF computed {CORRECTIONS[correction]} classically{fitted}, from the {source} that "
            f"{method} found." + f" The uncorrected energies are {method}'s own." * is_own
        )
    return record
