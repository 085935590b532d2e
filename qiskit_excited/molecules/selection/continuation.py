"""Carries an SCF solution and its active space from one geometry to the next."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import SCFError
from qiskit_excited.molecules.orbitals.canonical import Orbitals, canonical_orbitals
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.orbitals.lowest_scf import lowest_solution
from qiskit_excited.molecules.orbitals.overlap import carried
from qiskit_excited.molecules.orbitals.scf import Solution, converge
from qiskit_excited.molecules.orbitals.symmetrisation import Symmetrised
from qiskit_excited.molecules.selection.choosing import Chooser

# Two active spaces count as the same up to a principal angle of 60 degrees, whose cosine this is.
_SAME_CHARACTER = 0.5


@dataclass(frozen=True, eq=False)
class Reference:
    """A PySCF molecule, its SCF solution, its orbitals, and which are frozen and active."""

    molecule: Any
    solution: Solution
    symmetrised: Symmetrised
    choice: Choice

    @property
    def is_averaged(self) -> bool:
        """Whether symmetric orbitals have taken the place of the SCF's own."""
        return self.symmetrised.orbitals is not self.solution.orbitals


def continue_from(
    previous: Reference,
    method: Any,
    guess: Orbitals,
    symmetrise: Callable[[Orbitals], Symmetrised],
    chooser: Chooser,
) -> Reference:
    """The lowest solution at a new geometry whose active orbitals resemble the previous ones.

    Args:
        previous: The same molecule in the same point group, at a nearby geometry.
        method: The SCF object of the new geometry.
        guess: The initial guess that the new geometry would have on its own.
        symmetrise: Gives the orbitals to use in place of an SCF's.
        chooser: The options, which say how an active space follows its orbitals.
    """
    before = previous.solution.orbitals
    moved = carried(before.coefficients, previous.molecule, method.mol)
    moved_active = carried(previous.choice.active_coefficients, previous.molecule, method.mol)
    ao_overlap = method.get_ovlp()

    def matched(solution: Solution) -> tuple[float, Reference]:
        used = symmetrise(solution.orbitals)
        dual = moved_active.T @ ao_overlap
        choice = chooser.follow(previous.choice, used.orbitals, dual @ used.orbitals.coefficients)
        overlap = dual @ choice.active_coefficients
        cosine = np.linalg.svd(overlap, compute_uv=False).min()
        return float(cosine), Reference(method.mol, solution, used, choice)

    start = _with_density(guess, moved, before.occupations, ao_overlap)
    try:
        lowest = lowest_solution(method, start)
    except SCFError:
        lowest = lowest_solution(method, guess)
    cosine, reference = matched(lowest)
    # The lowest solution may have swapped an active orbital for another, so try the nearest one.
    if cosine < _SAME_CHARACTER and (followed := converge(method, start)).converged:
        other_cosine, other = matched(followed)
        if other_cosine >= _SAME_CHARACTER:
            return other
    if cosine < _SAME_CHARACTER:
        report(
            Code("orbitals-change-character", "{text}")(
                text=f"the active orbitals change character between two frames (overlap {cosine:.2f}), so "
                "the curves may jump; take smaller steps or a larger active space"
            )
        )
    return reference


def _with_density(
    guess: Orbitals, moved: np.ndarray, occupations: np.ndarray, ao_overlap: np.ndarray
) -> Orbitals:
    """The natural orbitals of the moved density, which have the new geometry's exact symmetry."""
    density = ao_overlap @ (moved * occupations) @ moved.T @ ao_overlap
    empty = np.zeros_like(guess.occupations)
    natural = canonical_orbitals(-density, guess.coefficients, empty, guess.irreps)
    return replace(natural, occupations=guess.occupations)
