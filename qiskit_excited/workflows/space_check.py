"""Says so when the active space lacks orbitals that the low states need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from qiskit_excited.chemistry.refinement.foreseen import (
    Foreseen,
    foreseen_states,
    left_out,
    missing_band,
)
from qiskit_excited.core.diagnostics import Code, Severity, report
from qiskit_excited.core.orbitals import Block, OrbitalInfo, ScreenedState
from qiskit_excited.molecules.selection.options import ForChip, is_default
from qiskit_excited.results.spectrum_state import SpectrumState
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.workflows.request import Outcome

_UNCHECKED = (
    "The active orbitals were taken by their energies, and in this basis the low states may need "
    'others. active_space="auto" (--active-space auto) finds those.'
)
# A transition this strong shows in a spectrum, and with more doubles than this it has another cause
# to lack a label.
_VISIBLE_STRENGTH = 0.01
_MOSTLY_SINGLE = 0.3
# So many missing states fit in a note of two lines.
_MAX_LISTED = 3
_TOO_SMALL = Code("active-space-too-small", "{missing}; {remedy}", Severity.UNCONVERGED)
_CAPPED = Code("active-space-capped", "{missing}; raise max_orbitals")


def checked_space(
    request: MethodRequest,
    info: OrbitalInfo | None,
    outcome: Outcome,
    screened: Sequence[ScreenedState] | None = None,
) -> tuple[Outcome, list[str]]:
    """The outcome, flagged where our own choice of space falls short, and what to say of the space.

    Args:
        request: Which states were asked for.
        info: The final orbitals.
        outcome: The states that were found in them.
        screened: The states of a screening made for this check, where none chose the orbitals.
    """
    if info is None or not info.virtual_irreps:
        return outcome, []
    if not (screened := info.screened or screened):
        is_large_basis = len(info.virtual_irreps) > len(info.irreps) + len(info.core_irreps)
        return outcome, [_UNCHECKED] * (is_large_basis and info.chosen is None and request.k > 1)
    wanted, states = Block(request.multiplicity, request.irrep), outcome.states
    highest = states[-1].excitation_energy
    strengths = [state.oscillator_strength for state in states[outcome.ground_state is None :]]
    band = None
    if wanted in ((None, None), (1, None)) and strengths and None not in strengths:
        band = missing_band(info, screened, highest, max(filter(None, strengths), default=0.0))
    notes = [note for note in (band, _ionic_bands(states)) if note]
    if not (missing := left_out(foreseen_states(info, request.k, wanted, screened), highest)):
        return outcome, notes
    doubt = f"the active space leaves out orbitals that low states need: {_listed(missing)}"
    limit = info.source.get("max_orbitals")
    if is_default(limit) or isinstance(limit, ForChip):
        flagged = [_flagged(state, doubt, missing[0]) for state in states]
        outcome = outcome._replace(states=tuple(flagged))
        remedy = "ask for fewer states, or give a larger active space"
        if isinstance(limit, ForChip):
            remedy = "the chip has room for no more, so ask for fewer states, or of one irrep"
        report(_TOO_SMALL(missing=doubt, remedy=remedy))
    elif "max_orbitals" in info.source:
        report(_CAPPED(missing=doubt))
    return outcome, [*notes, f"T{doubt[1:]}."]


def _listed(missing: Sequence[Foreseen]) -> str:
    return ", ".join(map(str, missing[:_MAX_LISTED])) + " and more" * (len(missing) > _MAX_LISTED)


def _flagged(state: SpectrumState, doubt: str, missing: Foreseen) -> SpectrumState:
    """A state that the missing one may precede has an uncertain rank, or is that one, too high."""
    if not (state.excitation_energy and missing.may_precede(state.excitation_energy)):
        return state
    return replace(state, converged=False, doubt=state.doubt or doubt)


def _ionic_bands(states: Sequence[SpectrumState]) -> str | None:
    """Averaged orbitals suit an ionic state badly, and may mix it with Rydberg states too."""
    if states[0].uncorrected_energy is None:
        return None
    characters = {index: state.character for index, state in enumerate(states) if state.character}
    has_rydberg = any("Rydberg" in (each.label or "") for each in characters.values())
    labels = ("pi -> pi*", None) if has_rydberg else ("pi -> pi*",)
    ionic = [
        f"#{index}"
        for index, each in characters.items()
        if each.label in labels
        and (each.double_share or 0) < _MOSTLY_SINGLE
        and (states[index].oscillator_strength or 0) > _VISIBLE_STRENGTH
    ]
    if not ionic:
        return None
    return f"Bright pi -> pi* or mixed states can lie up to 1 eV too high: {', '.join(ionic)}."
