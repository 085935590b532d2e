"""Which gradients and couplings a spectrum's states have, and how far those can be trusted."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_excited.chemistry.ci_vectors import real_vector
from qiskit_excited.chemistry.derivatives.ci_states import (
    CIStates,
    NoDerivativeError,
    StateAverageResponse,
)
from qiskit_excited.chemistry.derivatives.hartree_fock import HartreeFockResponse
from qiskit_excited.chemistry.roots import CASCIRoots, is_within
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.orbitals import Block
from qiskit_excited.core.progress import report_stage
from qiskit_excited.core.units import SAME_LEVEL, SMALL_SPACE
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.result import states_of

_CLASSICAL = Code(
    "classical-derivatives",
    "PySCF's integrals gave the gradients and couplings classically, from the CI vectors.",
    Severity.NOTE,
)
_IMPRECISE = Code(
    "imprecise-gradients",
    "The states' variances reach {variance:.0e}, so the gradients may be off by {error:.0e} "
    "Ha/bohr. A smaller tolerance gives more digits.",
    Severity.NOTE,
)
_MISSING = Code("no-derivative", "there is no {parts}, since {reason}")


class Derivatives(NamedTuple):
    """Arrays of shape (atoms, 3), by the indices of the reported states.

    Attributes:
        couplings: For a pair, ``<i|d j/dR>`` unless they are degenerate, and that times their gap.
        stopped: The reason if Ctrl-C cut the work short, or None.
    """

    gradients: Mapping[int, np.ndarray]
    couplings: Mapping[tuple[int, int], tuple[np.ndarray | None, np.ndarray]]
    diagnostics: tuple[Diagnostic, ...]
    stopped: str | None


def for_gradients(options: SolveOptions, num_determinants: int) -> SolveOptions:
    """Tighten the default variance, since a gradient's error is of first order in the state's."""
    # The methods that are approximate by design would only be flagged for missing it.
    is_approximate = options.entry.only_samples or options.entry.excites_ground_state
    if options.tolerance is not None or is_approximate:
        return options
    # In a large space, circuits do not always reach the tighter value.
    return replace(options, tolerance=1e-10 if num_determinants <= SMALL_SPACE else 1e-6)


def nuclear_derivatives(
    mean_field: MeanField,
    orbitals: np.ndarray,
    roots: CASCIRoots,
    reported: Sequence[int],
    averaged: Mapping[Block, int],
) -> Derivatives:
    """The gradients of some roots, and the couplings between those of one spin.

    Args:
        mean_field: The molecule.
        orbitals: Those of the roots.
        roots: The states, with the rest of their levels and all that were averaged.
        reported: The indices of those whose derivatives are wanted.
        averaged: The states that the orbitals are optimised for; none in Hartree-Fock's.
    """
    gradients, couplings, stopped = {}, {}, None
    notes, missing = [_CLASSICAL()], dict[str, list[str]]()
    try:
        members = _members(roots, averaged)
        if set(reported) - set(members):
            raise NoDerivativeError("the orbitals are not optimised for all of the states")
        shape = roots.system.num_orbitals, roots.system.particles
        found = (real_vector(states_of(roots.result), index, *shape) for index in members)
        if len(vectors := [each for each in found if each is not None]) < len(members):
            raise NoDerivativeError("the method gives no CI vectors")
        states = CIStates.of(mean_field, orbitals, vectors)
        derivative = cache(
            StateAverageResponse(states).derivative
            if averaged
            else partial(HartreeFockResponse(mean_field, orbitals).derivative, states)
        )
        places, spins = [members.index(index) for index in reported], states.multiplicities
        pairs = [(i, i) for i in range(len(places))] + list(combinations(range(len(places)), 2))
        pairs = [(i, j) for i, j in pairs if spins[places[i]] == spins[places[j]]]
        for done, (i, j) in enumerate(pairs):
            report_stage("Gradients and couplings", done, len(pairs))
            try:
                if i == j:
                    gradients[i] = _gradient(states, derivative, places[i], spins)
                else:
                    scaled = derivative(places[i], places[j])
                    gap = states.energies[places[j]] - states.energies[places[i]]
                    couplings[i, j] = None if abs(gap) < SAME_LEVEL else scaled / gap, scaled
            except NoDerivativeError as cause:
                what = f"gradient of #{i}" if i == j else f"coupling of #{i} and #{j}"
                missing.setdefault(str(cause), []).append(what)
        # The error is up to a twentieth of the standard deviation, and 1e-5 is promised.
        variance = float(max(states.variances[[places[i] for i in gradients]], default=0))
        if (error := variance**0.5 / 20) > 1e-5:
            notes.append(_IMPRECISE(variance=variance, error=error))
    except NoDerivativeError as cause:
        missing[str(cause)] = ["gradient or coupling"]
    except STOPS as stop:
        stopped = stop_reason(stop)
    notes += [_MISSING(parts=" and no ".join(what), reason=why) for why, what in missing.items()]
    return Derivatives(gradients, couplings, tuple(notes), stopped)


def _members(roots: CASCIRoots, averaged: Mapping[Block, int]) -> list[int]:
    """The roots that the derivatives are taken among."""
    if not averaged:
        return list(range(len(roots.blocks)))
    left, members = Counter(averaged), []
    for index in np.argsort(roots.result.eigenvalues, kind="stable").tolist():
        if block := next((each for each in +left if is_within(roots.blocks[index], each)), None):
            left[block] -= 1
            members.append(index)
    if left.total():
        raise NoDerivativeError("some of the averaged states were not found again")
    return members


def _gradient(
    states: CIStates,
    derivative: Callable[[int, int], np.ndarray],
    index: int,
    spins: Sequence[int],
    max_splitting: float = 2e-5,
) -> np.ndarray:
    """A state's gradient. That of a level exists only if no displacement splits it at once."""
    gradient = derivative(index, index)
    for other, gap in enumerate(np.abs(states.energies - states.energies[index])):
        if other != index and spins[other] == spins[index] and gap < SAME_LEVEL:
            splittings = gradient - derivative(other, other), derivative(*sorted((index, other)))
            if np.abs(splittings).max() > max_splitting:
                raise NoDerivativeError(
                    "the energy of a degenerate level that displacements split has no derivative; "
                    "distort the molecule a little"
                )
    return gradient
