"""Active orbitals by projection on a space, such as the atomic valence active space (AVAS).

The filled and the empty orbitals are each rotated to diagonalise the projector, which leaves the
determinant as it is. Those with a large eigenvalue are active.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.lines import quoted
from qiskit_excited.molecules.basis import in_minimal_basis
from qiskit_excited.molecules.canonical import (
    Choice,
    Orbitals,
    block_eigh,
    descending,
    matrix_power,
)

if TYPE_CHECKING:
    from pyscf.gto import Mole


def projected(
    orbitals: Orbitals, overlaps: np.ndarray, frozen: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The weights in a space, and the rotation that makes its projector diagonal in each block.

    Args:
        orbitals: All orbitals.
        overlaps: A row for each orthonormal function of the space, and a column for each orbital.
        frozen: How many of the first orbitals are left alone. Their weight is -1.
    """
    blocks = np.where(np.arange(len(orbitals)) < frozen, -1, orbitals.blocks)
    return block_eigh(overlaps.T @ overlaps, blocks)


def heaviest(orbitals: Orbitals, weights: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    """The indices of the ``counts[n]`` orbitals of occupation n that have the most weight."""
    ranked = descending(weights)
    return np.concatenate(
        [ranked[orbitals.occupations[ranked] == n][: counts[n]] for n in range(3)]
    )


def nearest_choice(
    orbitals: Orbitals, overlaps: np.ndarray, frozen: int, counts: Sequence[int], how: str | None
) -> Choice:
    """``counts[n]`` orbitals of occupation n, rotated to lie most in a space; see `projected`."""
    weights, rotation = projected(orbitals, overlaps, frozen)
    return Choice.rotated(orbitals, rotation, heaviest(orbitals, weights, counts), how)


def atomic_targets(molecule: Mole, labels: Sequence[str]) -> np.ndarray:
    """A row for each labelled atomic orbital, orthonormalised: its overlaps with the basis."""
    from pyscf import gto

    if not molecule.natm:
        raise InputError(
            "an FCIDUMP holds no atoms for an atomic label to name; give active_orbitals as "
            "indices or as counts for each irrep"
        )
    minimal, atoms = in_minimal_basis(molecule)
    functions = [
        (atoms[atom], minimal.atom_pure_symbol(atom), shell + component)
        for atom, _, shell, component in minimal.ao_labels(fmt=False)
    ]
    picked = sorted({index for label in labels for index in _matching(label, functions)})
    metric = minimal.intor_symmetric("int1e_ovlp")[np.ix_(picked, picked)]
    return matrix_power(metric, -0.5) @ gto.intor_cross("int1e_ovlp", minimal, molecule)[picked]


def _matching(label: str, functions: list[tuple[int, str, str]]) -> list[int]:
    """PySCF would run the label as a regular expression, under which ``C`` matches chlorine."""
    # An atom's index, its element, and a shell or the start of one. Each may be left out.
    pattern = r"(?:(\d{1,6})(?: |$))?([a-z]{1,2})? ?(\d[spdfg]\S*)?"
    if parts := re.fullmatch(pattern, label.lower().replace("^", "")):
        found = [
            index
            for index, (atom, symbol, name) in enumerate(functions)
            if (parts[1] is None or int(parts[1]) == atom)
            and parts[2] in (None, symbol.lower())
            and name.replace("^", "").startswith(parts[3] or "")
        ]
        if found:
            return found
    shells = dict.fromkeys(f"{symbol} {name[:2]}" for _, symbol, name in functions)
    raise InputError(
        f"the label {quoted(label)} in active_orbitals matches no atomic orbital that a free atom "
        f"occupies; there are {', '.join(shells)}, and '{functions[0][0]} {functions[0][1]}' names "
        "the first atom alone; for empty shells, give indices or counts for each irrep"
    )


def choose_by_character(
    molecule: Mole,
    orbitals: Orbitals,
    labels: Sequence[str],
    frozen: int,
    counts: Sequence[int] | None,
    threshold: float = 0.2,
) -> Choice:
    """The open shells, and the other orbitals that lie most on the labelled atomic orbitals.

    Args:
        molecule: A PySCF molecule.
        orbitals: All orbitals, with the occupied ones first.
        labels: Such as ``"C 2pz"``.
        frozen: How many of the first orbitals stay as they are.
        counts: How many empty, open and filled ones to take, if that is fixed.
        threshold: Otherwise, the weight above which an orbital is active. It is PySCF's.
    """
    overlaps = atomic_targets(molecule, labels) @ orbitals.coefficients
    weights, rotation = projected(orbitals, overlaps, frozen)
    is_open, listed = orbitals.occupations == 1, ", ".join(labels)
    if counts is None:
        active = np.flatnonzero((weights > threshold) | is_open)
    else:
        active, has_weight = heaviest(orbitals, weights, counts), weights > 1e-6
        if not (has_weight | is_open)[active].all():
            empty, _, filled = np.bincount(orbitals.occupations[has_weight], minlength=3)
            raise InputError(
                f"only {filled} filled and {empty} empty orbitals have any {listed} "
                f"character, which is too few for the active space "
                f"({counts[1] + 2 * counts[2]}e,{sum(counts)}o)"
            )
    if not orbitals.occupations[active].any():
        outside = " outside the frozen core" * bool(frozen)
        raise InputError(f"no occupied orbital{outside} has much {listed} character")
    return Choice.rotated(orbitals, rotation, active, f"by atomic character (AVAS): {listed}")
