"""What a spectrum says of SQD: which work was classical, and whether the samples helped."""

from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

from qiskit_excited.core.units import counted
from qiskit_excited.reports.notation import MILLIHARTREE_PER_HARTREE
from qiskit_excited.results.spectrum_state import SpectrumState, active_space_energy
from qiskit_excited.solvers.result import findings_behind
from qiskit_excited.workflows.request import Outcome

# An advantage below this share of the energy that is still missing may be chance. One below the
# second number, in hartree, is of no use.
_CHANCE, _LEAST_ADVANTAGE = 0.2, 1e-4


def with_sampling(run: dict[str, Any], outcome: Outcome, scale: float | None) -> dict[str, Any]:
    """A spectrum's ``run``, with SQD's record and notes. ``scale`` is a lattice model's unit."""
    if (found := findings_behind(outcome.result).sampling) is None:
        return run
    record, states = dict(found), outcome.states
    if record["advantage_before_growth"] is not None:
        record["advantage_before_growth"] *= scale or 1
    gains = [
        s.control_energy - active_space_energy(s) for s in states if s.control_energy is not None
    ]
    record["advantage"] = fmean(gains) if gains else None
    chance = _chance([state.method_error or 0 for state in states], scale)
    record["samples_helped"] = record["advantage"] > chance if gains else None
    notes = [*_work(record), *_verdicts(record, states, chance, scale)]
    return run | {"sampling": record, "notes": [*run.get("notes", []), *notes]}


def _work(record: dict[str, Any]) -> Iterator[str]:
    shots = counted(record["shots"], "shot") if record["shots"] else "probabilities"
    origins = [record["file"] or "the caller"] * record["has_given_samples"]
    if record["circuits"]:
        circuits = counted(record["circuits"], "circuit")
        origins.append(f"{circuits} ({record['kind_of_circuits']}) on {record['sampler']}")
    share = record["right_electrons"]
    unrepaired = "" if share is None else f"; {share:.1%} had the right electrons"
    yield f"The samples are {shots} from {' and '.join(origins)}{unrepaired}."
    sampled, final = record["sampled_dimension"], record["dimension"]
    cut = " (its limit)" * record["sampled_is_cut"]
    growth = f", and was grown to {final:,}" * (final != sampled)
    whole = ", which is the whole space" * record["is_whole_space"]
    yield f"Their subspace has {counted(sampled, 'basis state')}{cut}{growth}{whole}."
    yield "The diagonalisation, and any growth, were done classically on this computer."


def _verdicts(
    record: dict[str, Any], states: Sequence[SpectrumState], chance: float, scale: float | None
) -> Iterator[str]:
    if record["advantage"] is None:
        return
    has_grown = record["dimension"] != record["sampled_dimension"]
    if record["is_whole_space"] and not has_grown:
        yield "This space is too small to tell whether samples help."
        return
    if has_grown and (early := record["advantage_before_growth"]) is not None:
        lacks = [
            s.sampled_energy - active_space_energy(s)
            for s in states
            if s.sampled_energy is not None
        ]
        yield f"Before growth, {_verdict(early, _chance(lacks, scale), scale)}."
    verdict = _verdict(record["advantage"], chance, scale)
    yield f"In the end, {verdict}." if has_grown else f"{verdict[0].upper()}{verdict[1:]}."


def _chance(missing: Sequence[float], scale: float | None) -> float:
    return max(_CHANCE * fmean(missing or [0]), _LEAST_ADVANTAGE * (scale or 1))


def _verdict(advantage: float, chance: float, scale: float | None) -> str:
    size = (
        f"{abs(advantage):.2g}" if scale else f"{abs(advantage) * MILLIHARTREE_PER_HARTREE:.2f} mHa"
    )
    if advantage > chance:
        return f"the samples helped: random bit strings left the states {size} higher on average"
    if advantage < -chance:
        return f"the samples did not help: random bit strings brought the states {size} lower"
    return "the samples did not help: random bit strings did about as well"
