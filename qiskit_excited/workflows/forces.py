"""The nuclear gradients and nonadiabatic couplings that `solve` adds to a spectrum."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import numpy as np

from qiskit_excited.chemistry.derivatives.active_states import (
    ERROR_PER_DEVIATION,
    ActiveStates,
    NoDerivativeError,
)
from qiskit_excited.chemistry.derivatives.hartree_fock import HartreeFockResponse
from qiskit_excited.chemistry.derivatives.state_average import StateAverageResponse
from qiskit_excited.chemistry.fcisolver.states import real_vector
from qiskit_excited.chemistry.refinement.orbital_optimization import Optimized
from qiskit_excited.chemistry.refinement.survey import DEGENERACY_TOLERANCE, Survey, with_blocks
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.orbitals import Block
from qiskit_excited.core.progress import report_stage
from qiskit_excited.molecules.mean_field import MeanField, all_orbitals
from qiskit_excited.results.spectrum_state import Coupling, per_atom
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import states_of
from qiskit_excited.workflows.request import Outcome

Derivative = Callable[[int, int], np.ndarray]

# In hartree per bohr. A level that a displacement splits less than this has one gradient.
_NO_SPLITTING = 2e-5
# The manual promises gradients to this, so a larger error gets a note.
_NOTABLE_ERROR = 1e-5
_NO_DERIVATIVE = Code("no-derivative", "there is no {parts}, since {reason}")


def with_derivatives(
    outcome: Outcome,
    order: Sequence[int],
    request: MethodRequest,
    mean_field: MeanField,
    survey: Survey,
    optimized: Optimized | None,
) -> tuple[Outcome, list[str]]:
    """The outcome with its gradients and couplings, and notes on them.

    Args:
        outcome: The states to report.
        order: The index of each of them in ``survey``.
        request: The method that found them.
        mean_field: The molecule.
        survey: Those states, and the rest of their levels.
        optimized: How the orbitals were optimised, if they were.
    """
    gradients: dict[int, np.ndarray] = {}
    couplings: list[Coupling] = []
    missing: dict[str, list[str]] = {}
    notes = ["PySCF's integrals gave the gradients and couplings classically, from the CI vectors."]
    try:
        averaged = optimized.averaged if optimized and optimized.steps else None
        survey = with_blocks(request, survey, averaged or {})
        members = _members(survey, averaged)
        if set(order) - set(members):
            raise NoDerivativeError("the orbitals are not optimised for all of the states")
        states, derivative = _derivatives(mean_field, survey, members, averaged is not None)
        places, spins = [members.index(index) for index in order], states.multiplicities
        pairs = [(i, i) for i in range(len(order))] + list(combinations(range(len(order)), 2))
        pairs = [(i, j) for i, j in pairs if spins[places[i]] == spins[places[j]]]
        for done, (i, j) in enumerate(pairs):
            report_stage("Gradients and couplings", done, len(pairs))
            try:
                if i == j:
                    gradients[i] = _gradient(states, derivative, places[i], spins)
                else:
                    couplings.append(_coupling(states, derivative, (i, j), places))
            except NoDerivativeError as cause:
                what = f"gradient of #{i}" if i == j else f"coupling of #{i} and #{j}"
                missing.setdefault(str(cause), []).append(what)
        variance = max(states.variances[[places[i] for i in gradients]], default=0)
        if (error := ERROR_PER_DEVIATION * np.sqrt(variance)) > _NOTABLE_ERROR:
            notes.append(
                f"The states' variances reach {variance:.0e}, so the gradients may be off by "
                f"{error:.0e} Ha/bohr. A smaller tolerance gives more digits."
            )
    except NoDerivativeError as cause:
        missing[str(cause)] = ["gradient or coupling"]
    except STOPS as stop:
        outcome = outcome._replace(interrupted=stop_reason(stop))
    for reason, parts in missing.items():
        message = f"there is no {' and no '.join(parts)}, since {reason}"
        report(_NO_DERIVATIVE(parts=" and no ".join(parts), reason=reason))
        notes.append(f"T{message[1:]}.")
    described = [
        replace(state, nuclear_gradient=per_atom(gradients[i])) if i in gradients else state
        for i, state in enumerate(outcome.states)
    ]
    return outcome._replace(states=tuple(described), couplings=tuple(couplings)), notes


def _members(survey: Survey, averaged: Mapping[Block, int] | None) -> list[int]:
    """The states of the survey that the derivatives are taken among."""
    if averaged is None:
        return list(range(len(survey.blocks)))
    left, members = Counter(averaged), []
    for index in np.argsort(survey.result.eigenvalues, kind="stable").tolist():
        own = survey.blocks[index]
        fits = (b for b in +left if all(x in (None, y) for x, y in zip(b, own, strict=True)))
        if (block := next(fits, None)) is not None:
            left[block] -= 1
            members.append(index)
    if left.total():
        raise NoDerivativeError("some of the averaged states were not found again")
    return members


def _derivatives(
    mean_field: MeanField, survey: Survey, members: Sequence[int], is_optimized: bool
) -> tuple[ActiveStates, Derivative]:
    problem, found = survey.system.problem, states_of(survey.result)
    orbitals = all_orbitals(vars(problem)["orbital_info"])
    vectors = [found.ci_vector(index) for index in members]
    real = [
        real_vector(vector, survey.system.particles) for vector in vectors if vector is not None
    ]
    if len(real) < len(members):
        raise NoDerivativeError("the method gives no CI vectors")
    states = ActiveStates.of(mean_field, orbitals, real)
    if is_optimized:
        return states, cache(StateAverageResponse(states).derivative)
    return states, cache(partial(HartreeFockResponse(mean_field, orbitals).derivative, states))


def _gradient(
    states: ActiveStates, derivative: Derivative, index: int, spins: Sequence[int]
) -> np.ndarray:
    """A state's gradient. That of a level exists only if no displacement splits it at once."""
    gradient = derivative(index, index)
    for other in range(len(spins)):
        if other != index and spins[other] == spins[index] and _is_level(states, index, other):
            splittings = gradient - derivative(other, other), derivative(*sorted((index, other)))
            if np.abs(splittings).max() > _NO_SPLITTING:
                raise NoDerivativeError(
                    "the energy of a degenerate level that displacements split has no derivative; "
                    "distort the molecule a little"
                )
    return gradient


def _coupling(
    states: ActiveStates, derivative: Derivative, pair: tuple[int, int], places: Sequence[int]
) -> Coupling:
    bra, ket = (places[index] for index in pair)
    scaled = derivative(bra, ket)
    if _is_level(states, bra, ket):
        return Coupling(pair, None, per_atom(scaled))
    gap = states.energies[ket] - states.energies[bra]
    return Coupling(pair, per_atom(scaled / gap), per_atom(scaled))


def _is_level(states: ActiveStates, first: int, second: int) -> bool:
    return bool(abs(states.energies[first] - states.energies[second]) < DEGENERACY_TOLERANCE)
