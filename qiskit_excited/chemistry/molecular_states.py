"""All that is done for a molecule's states before a device measures them.

The accurate recipe optimises the orbitals for the states, and then corrects their energies.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.chemistry.roots import (
    CASCIRoots,
    find_roots,
    outside_ground_state,
    union,
    with_ground_first,
    within,
)
from qiskit_excited.chemistry.screening import check_active_space, refuse_for_chip
from qiskit_excited.core.assignment import CORRECTIONS
from qiskit_excited.core.checks import check_dimension
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.core.progress import report_stage
from qiskit_excited.core.records import RunRecord
from qiskit_excited.core.units import SAME_LEVEL, counted
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.result import ExcitedStatesResult, selected_result, states_of
from qiskit_excited.solvers.run import find_states, is_planned, primitives, system_for, training

# PySCF's CASSCF is slow to import, and most runs do without it.
if TYPE_CHECKING:
    from qiskit_excited.chemistry.casscf import CASSCFResult
    from qiskit_excited.chemistry.derivatives.forces import Derivatives
    from qiskit_excited.molecules.mean_field import MeanField

_UNCONVERGED = Code(
    "orbitals-unconverged",
    "the optimisation of the orbitals {ending} {steps}",
    Severity.UNCONVERGED,
)
_SYMMETRY_BROKEN = Code(
    "symmetry-broken",
    "the optimised orbitals are less symmetric than the molecule, so degenerate states may split; "
    "take an active space of whole shells, or a larger one",
)
_OPTIMIZED = Code(
    "classical-orbitals",
    "PySCF's CASSCF optimised the orbitals classically{fitted}, for the mean of {states}; {method} "
    "found the states at every step.",
    Severity.NOTE,
)
_CORRECTED = Code(
    "classical-correction",
    "PySCF computed {name} classically{fitted}, from the {source} that {method} found.{own}",
    Severity.NOTE,
)


@dataclass(frozen=True)
class MolecularStates:
    """The states of a molecule or a filled lattice model. Nothing of them has been reported.

    Attributes:
        system: In the final orbitals.
        result: Any outside ground state, and then the states asked for, lowest first.
        requested: Only the latter. It is the method's own result if nothing was refined.
        info: The final orbitals, with any screening that was made only to check them.
        corrected: The energies of ``result`` with the correction.
        record: The entries of the spectrum's ``run`` for the orbitals and the correction.
        diagnostics: Those of the whole run. The states' own are in ``result``.
    """

    system: ElectronicSystem
    result: ExcitedStatesResult
    requested: ExcitedStatesResult
    info: OrbitalInfo | None
    corrected: Estimates | None = None
    derivatives: Derivatives | None = None
    record: RunRecord = field(default_factory=RunRecord)
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def has_outside_ground(self) -> bool:
        """Whether the first of ``result`` is only the ground state that the others count from."""
        return len(self.result.eigenvalues) > len(self.requested.eigenvalues)


def find_molecular_states(system: ElectronicSystem, options: SolveOptions) -> MolecularStates:
    """The lowest states, with the refinements that the resolved options name.

    Raises:
        DeviceError: The active space that fits a chip is too small for the states.
    """
    k, wanted = options.k, Block(options.multiplicity, options.irrep)
    info, trained = system.active_space.orbital_info, training(options)
    if not (is_free := primitives(trained).is_exact):  # or the search itself would spend shots
        refuse_for_chip(info, k, check_active_space(info, k, wanted, [np.inf])[0])
    if options.optimize_orbitals or options.nuclear_gradients or options.correction in CORRECTIONS:
        system.select(*wanted)  # refused before the long work starts
        check_dimension(k, system.num_determinants)
        found = _refined(system, trained, is_measured=is_planned(options))
    else:
        ground = outside_ground_state(system, trained)
        result = own = find_states(system, trained)
        # The wanted irrep may hold another member of the ground state's level.
        if ground is not None and own.eigenvalues[0] - ground.eigenvalues[0] > SAME_LEVEL:
            result = with_ground_first(ground, own)
        found = MolecularStates(system, result, own, info)
    energies = found.result.eigenvalues if found.corrected is None else found.corrected.values
    remarks, flags = check_active_space(found.info, k, wanted, list(energies - energies[0]))
    if is_free:
        refuse_for_chip(info, k, [*remarks, *found.result.diagnostics])
    return replace(
        found, result=_flagged(found.result, flags), diagnostics=(*found.diagnostics, *remarks)
    )


def _refined(
    system: ElectronicSystem, options: SolveOptions, *, is_measured: bool
) -> MolecularStates:
    from qiskit_excited.chemistry import casscf
    from qiskit_excited.chemistry.corrections import check_correction, corrected_energies
    from qiskit_excited.chemistry.derivatives import forces, hartree_fock
    from qiskit_excited.molecules.mean_field import MeanField
    from qiskit_excited.molecules.scf import MAX_SERIAL_CASSCF_FUNCTIONS, threads_for

    # A gradient belongs to the energy only if the orbitals are optimised with the same integrals.
    mean_field = MeanField(system.active_space, may_fit=not options.nuclear_gradients)
    if options.nuclear_gradients:
        options = forces.for_gradients(options, system.num_determinants)
        if not options.optimize_orbitals:
            hartree_fock.HartreeFockResponse(mean_field)  # it refuses other orbitals
    molecule, correction = mean_field.exact.mol, options.correction
    averaged, run, corrected, derivatives = Counter[Block](), None, None, None
    with threads_for(molecule, MAX_SERIAL_CASSCF_FUNCTIONS):
        screened = mean_field.info.screened or tuple(mean_field.screened(options.k))
        report_stage("Finding states")
        roots = find_roots(system, options, has_levels=mean_field.has_levels)
        if options.optimize_orbitals:
            roots, averaged, run = _optimize_orbitals(mean_field, roots, options)
        space, result = roots.system.active_space, roots.result
        stopped = result.stopped or (run.stopped if run else None)
        if run and not run.converged:
            ending = "was stopped after" if run.stopped else "did not converge in"
            flag = _UNCONVERGED(ending=ending, steps=counted(run.steps, "step"))
            result = _flagged(result, [flag] * len(roots.blocks))

        assert space.orbital_info is not None
        info, states = replace(space.orbital_info, screened=screened), states_of(result)
        orbitals, energies = info.all_coefficients, result.eigenvalues
        if correction in CORRECTIONS and not stopped:
            try:
                corrected = corrected_energies(
                    correction, mean_field, orbitals, space.constant, states
                )
                energies = corrected.values
                result = _flagged(result, check_correction(correction, states, energies))
            except STOPS as stop:
                stopped = stop_reason(stop)
        count = 0 if corrected is None else len(energies)
        record, notes = _record(options, mean_field, averaged, run, count, is_measured=is_measured)

        ranked = np.argsort(energies, kind="stable").tolist()
        eligible = roots.indices_within(Block(options.multiplicity, options.irrep))
        order = [index for index in ranked if index in eligible][: options.k]
        shown = ranked[: int(energies[order[0]] - energies[ranked[0]] > SAME_LEVEL)] + order
        if options.nuclear_gradients and not stopped:
            averaged = averaged if run and run.steps else Counter()
            members = roots.extended(options, averaged)
            derivatives = forces.nuclear_derivatives(mean_field, orbitals, members, order, averaged)
            record["atoms"] = [symbol for symbol, _ in info.atoms]
            notes += derivatives.diagnostics
    # States of one irrep are not meant to keep the others degenerate with them.
    keeps_levels = options.optimize_orbitals and options.irrep is None
    if keeps_levels and casscf.splits_levels(molecule, mean_field.group, info):
        notes.append(_SYMMETRY_BROKEN())
    final, requested = (selected_result(result, each, stopped=stopped) for each in (shown, order))
    corrected = None if corrected is None else corrected[shown]
    return MolecularStates(
        roots.system, final, requested, info, corrected, derivatives, record, tuple(notes)
    )


def _optimize_orbitals(
    mean_field: MeanField, roots: CASCIRoots, options: SolveOptions, max_rounds: int = 4
) -> tuple[CASCIRoots, Counter[Block], CASSCFResult]:
    """The roots in orbitals that are optimised for them, which were averaged, and how that went.

    The orbitals change the states' order. Where other states end up lowest than were averaged, the
    optimisation goes on with those. Each round lowers the mean or adds a state, so a third is rare.
    """
    from qiskit_excited.chemistry.casscf import CASSCFResult, StateAverage, run_casscf

    info, wanted = mean_field.info, Block(options.multiplicity, options.irrep)
    # The order in unoptimised orbitals is a poorer guide than a screening or a neighbouring point.
    is_enough = within(wanted, roots.expected).total() >= options.k
    counts = roots.expected if is_enough else union(wanted, roots.expected, roots.lowest)
    orbitals, averaged = info.all_coefficients, Counter[Block]()
    run = CASSCFResult(orbitals, stopped=roots.result.stopped)
    if run.stopped:
        return roots, averaged, run
    if not info.core_irreps and not info.virtual_irreps:  # no rotation could change an energy
        return roots, counts, replace(run, converged=True)
    for _ in range(max_rounds):
        noise = float(np.std(states_of(roots.result).energies.draws.mean(axis=1)))
        average = StateAverage(options, roots.system.particles, info, counts)
        latest = run_casscf(
            mean_field, orbitals, average, noise=noise, for_gradients=options.nuclear_gradients
        )
        # After a stop, a device is to get no further job. Our own simulator needs only moments.
        if latest.density is None or (latest.stopped and not primitives(options).is_exact):
            return roots, averaged, replace(run, converged=False, stopped=latest.stopped)
        natural = mean_field.natural(latest.orbitals, latest.density)
        try:
            report_stage("Finding states")
            system = system_for(mean_field.space_in(natural), options)
            roots = find_roots(system, options, has_levels=mean_field.has_levels)
        except STOPS as stop:
            return roots, averaged, replace(run, converged=False, stopped=stop_reason(stop))
        run, averaged = replace(latest, steps=run.steps + latest.steps), counts
        needed = union(wanted, roots.lowest, roots.expected)
        together = union(wanted, needed, averaged)
        if not run.converged or run.stopped or roots.result.stopped or together == averaged:
            return roots, averaged, run
        counts = together if roots.expected else needed
        orbitals = np.hstack([part.coefficients for part in natural])
    return roots, averaged, replace(run, converged=False)


def _record(
    options: SolveOptions,
    mean_field: MeanField,
    averaged: Counter[Block],
    run: CASSCFResult | None,
    num_corrected: int,
    *,
    is_measured: bool,
) -> tuple[RunRecord, list[Diagnostic]]:
    """Which parts of the work were classical, as values and in words."""
    record, notes, method = RunRecord(), [], options.method_name
    fitted = ", with density fitting" if mean_field.is_fitted else ""
    if run is not None:
        record["optimization"] = {
            "converged": run.converged,
            "steps": run.steps,
            "averaged": [
                {"multiplicity": m, "irrep": i, "states": n} for (m, i), n in averaged.items()
            ],
            "mean_energy": run.mean_energy,
            "density_fitting": mean_field.is_fitted,
        }
    if averaged:
        states = counted(averaged.total(), "state")
        notes.append(_OPTIMIZED(fitted=fitted, states=states, method=method))
    if num_corrected and (name := options.correction):
        record["correction"] = {
            "name": name,
            "states": num_corrected,
            "density_fitting": mean_field.is_fitted,
        }
        source = "CI vectors" if name == "nevpt2" else "density matrices"
        own = "" if is_measured else f" The uncorrected energies are {method}'s own."
        notes.append(
            _CORRECTED(name=CORRECTIONS[name], fitted=fitted, source=source, method=method, own=own)
        )
    return record, notes


def _flagged(
    result: ExcitedStatesResult, flags: Sequence[Diagnostic | None]
) -> ExcitedStatesResult:
    """The result with these diagnostics on the states that have none yet."""
    if not any(flags):
        return result
    pairs = zip(states_of(result).summaries, flags, strict=True)
    summaries = [summary._replace(diagnostic=summary.diagnostic or flag) for summary, flag in pairs]
    return selected_result(result, range(len(summaries)), summaries)
