"""Says so when the active space lacks orbitals that the low states need."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from qiskit_excited.chemistry.refinement.foreseen import foreseen_states, left_out, missing_band
from qiskit_excited.core.errors import ExcitedStatesWarning
from qiskit_excited.core.orbitals import Block, OrbitalInfo, ScreenedState
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.workflows.request import Outcome
from qiskit_excited.workflows.spectrum_state import SpectrumState

_UNCHECKED = (
    "The active orbitals were taken by their energies, and in this basis the low states may need "
    'others. active_space="auto" (--active-space auto) finds those.'
)
# A transition this strong shows in a spectrum, and with more doubles than this it has another cause
# to lack a label.
_VISIBLE_STRENGTH = 0.01
_MOSTLY_SINGLE = 0.3


def space_notes(
    request: MethodRequest,
    info: OrbitalInfo | None,
    outcome: Outcome,
    screened: Sequence[ScreenedState] | None = None,
) -> list[str]:
    """What the output is to say of the active space. A screening's own choice also warns.

    Args:
        request: Which states were asked for.
        info: The final orbitals.
        outcome: The states that were found in them.
        screened: The states of a screening made for this check, where none chose the orbitals.
    """
    if info is None or not info.virtual_irreps:
        return []
    if not (screened := info.screened or screened):
        is_large_basis = len(info.virtual_irreps) > len(info.irreps) + len(info.core_irreps)
        return [_UNCHECKED] if is_large_basis and info.chosen is None and request.k > 1 else []
    wanted = Block(request.multiplicity, request.irrep)
    foreseen = foreseen_states(info, request.k, wanted, screened)
    states = outcome.states
    highest = states[-1].excitation_energy
    strengths = [state.oscillator_strength for state in states[outcome.ground_state is None :]]
    band = None
    if wanted in ((None, None), (1, None)) and strengths and None not in strengths:
        band = missing_band(info, screened, highest, max(filter(None, strengths), default=0.0))
    notes = [note for note in (band, _ionic_bands(states)) if note]
    if (message := left_out(foreseen, highest)) is None:
        return notes
    if not info.screened:
        message += '; active_space="auto" (--active-space auto) would take them in'
    else:
        message += "; load the problem with more max_orbitals (--max-orbitals), or for these states"
        warnings.warn(message, ExcitedStatesWarning, stacklevel=4)
    return [*notes, f"{message[0].upper()}{message[1:]}."]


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
    return (
        "Even with a correction, a bright state that is pi -> pi* or has no clear character can "
        f"lie up to 1 eV too high: {', '.join(ionic)}."
    )
