"""One point of a scan, as a job that any worker can do."""

from __future__ import annotations

from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass, replace

from qiskit_excited.core.diagnostics import Code, Diagnostic, collected
from qiskit_excited.core.errors import ExcitedStatesError, ShotBudgetError
from qiskit_excited.core.orbitals import ActiveSpace, Block, OrbitalInfo
from qiskit_excited.core.progress import stages_within
from qiskit_excited.evaluation.devices import takes_shots
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.workflows.reference import with_exact
from qiskit_excited.workflows.scans.wavefunctions import Wavefunctions
from qiskit_excited.workflows.solve import spectrum_of

_NO_REFERENCE = Code("no-fci-reference", "no FCI reference: {cause}")


@dataclass(frozen=True)
class SolvedPoint:
    """What comes back from a worker.

    Attributes:
        wavefunctions: The states, while their overlaps with a neighbour's may still be needed.
        orbitals: Their orbitals, if those were optimised.
    """

    spectrum: Spectrum
    wavefunctions: Wavefunctions | None = None
    orbitals: OrbitalInfo | None = None

    @property
    def averaged(self) -> Counter[Block]:
        """How many states of each block the orbitals were optimised for."""
        listed = self.spectrum.run.get("optimization", {}).get("averaged", ())
        return Counter({Block(e["multiplicity"], e["irrep"]): e["states"] for e in listed})

    def with_diagnostics(self, *diagnostics: Diagnostic) -> SolvedPoint:
        """The point with these in its spectrum, so that a rerun reports them too."""
        every = tuple(dict.fromkeys([*self.spectrum.diagnostics, *diagnostics]))
        return replace(self, spectrum=replace(self.spectrum, diagnostics=every))


def primitive_of(options: SolveOptions) -> object:
    """The sampler or the estimator, whichever the method runs on."""
    return options.sampler if options.entry.only_samples else options.estimator


def solve_point(
    space: ActiveSpace,
    options: SolveOptions,
    exact: bool,
    name: str,
    start: OrbitalInfo | None = None,
    averaged: Counter[Block] | None = None,
) -> SolvedPoint:
    """Solve, and keep of the solver's result only what following the states needs.

    Args:
        space: The point's own orbitals and integrals.
        options: Those of every point.
        exact: Whether to add the FCI energies.
        name: What the point is called in the progress.
        start: A neighbour's optimised orbitals, to start from if they fit.
        averaged: The states that the optimisation is to average at least.

    Raises:
        KeyboardInterrupt, ShotBudgetError: The run was stopped, so the point may lack a state.
    """
    begun = space
    if averaged and space.orbital_info is not None:
        info = replace(space.orbital_info, averaged_states=tuple(averaged.items()))
        begun = replace(space, orbital_info=info)
        if start and (orbitals := (mean_field := MeanField(space)).resembling(start)):
            begun = mean_field.space_in(orbitals, info)
    # On a device no warning is held back, since it may keep shots from being wasted.
    holding = nullcontext(list[Diagnostic]()) if takes_shots(primitive_of(options)) else collected()
    with holding as found, stages_within(lambda: name):
        spectrum = spectrum_of(begun, options)
    if reason := spectrum.stopped:
        raise KeyboardInterrupt if reason == "interrupted" else ShotBudgetError(reason)
    wavefunctions = optimized = None
    if (solved := spectrum._solved) is not None:
        wavefunctions = Wavefunctions.of(solved.states, space.particles)
        optimized = solved[0].orbital_info if "optimization" in spectrum.run else None
    try:
        spectrum = with_exact(spectrum, space) if exact else spectrum
    except ExcitedStatesError as error:
        found.append(_NO_REFERENCE(cause=str(error)))
    point = SolvedPoint(replace(spectrum, result=None, _solved=None), wavefunctions, optimized)
    return point.with_diagnostics(*found)
