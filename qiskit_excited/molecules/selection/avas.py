"""Active orbitals by atomic character: the atomic valence active space (AVAS).

The filled and the empty orbitals are each rotated to diagonalise the projector on some atomic
orbitals of a minimal basis. Those with a large eigenvalue are active.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.validation import quoted
from qiskit_excited.molecules.basis import in_minimal_basis
from qiskit_excited.molecules.orbitals.active_space import check_qubits
from qiskit_excited.molecules.orbitals.canonical import Orbitals
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.selection.projection import heaviest, projected, rotated_choice

# An orbital with more than this weight on the atomic orbitals is active, as in PySCF.
_THRESHOLD = 0.2
# An orbital with less weight than this is not determined by the atomic orbitals.
_NO_WEIGHT = 1e-6
# An atom's index, its element, and a shell or the start of one. Each may be left out.
_LABEL = re.compile(r"(?:(\d{1,6})(?: |$))?([a-z]{1,2})? ?(\d[spdfg]\S*)?")


def atomic_targets(molecule: Any, labels: Sequence[str]) -> np.ndarray:
    """The overlap of the molecule's basis functions with the orthonormalised labelled orbitals."""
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
    values, vectors = np.linalg.eigh(minimal.intor_symmetric("int1e_ovlp")[np.ix_(picked, picked)])
    cross = gto.intor_cross("int1e_ovlp", molecule, minimal)
    return cross[:, picked] @ vectors / np.sqrt(values)


def _matching(label: str, functions: list[tuple[int, str, str]]) -> list[int]:
    """PySCF would run the label as a regular expression, under which ``C`` matches chlorine."""
    if parts := _LABEL.fullmatch(label.lower().replace("^", "")):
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
    molecule: Any,
    orbitals: Orbitals,
    labels: Sequence[str],
    frozen: int,
    size: tuple[int, int] | None,
) -> Choice:
    """The open shells, and the other orbitals that lie most on the labelled atomic orbitals.

    Args:
        molecule: A PySCF molecule.
        orbitals: All orbitals, with the occupied ones first.
        labels: Such as ``"C 2pz"``.
        frozen: How many of the first orbitals stay as they are.
        size: (electrons, orbitals) to take, in place of all above the threshold.
    """
    overlaps = atomic_targets(molecule, labels).T @ orbitals.coefficients
    rotation, weights = projected(orbitals, overlaps, frozen)
    is_open, listed = orbitals.occupations == 1, ", ".join(labels)
    if size is None:
        active = np.flatnonzero((weights > _THRESHOLD) | is_open)
    else:
        filled = (size[0] - int(is_open.sum())) // 2
        wanted = [size[1] - is_open.sum() - filled, is_open.sum(), filled]
        active = heaviest(orbitals, weights, wanted)
        if weights[active][~is_open[active]].min(initial=1) < _NO_WEIGHT:
            counts = np.bincount(orbitals.occupations[weights > _NO_WEIGHT], minlength=3)
            raise InputError(
                f"only {counts[2]} filled and {counts[0]} empty orbitals have any {listed} "
                f"character, which is too few for the active space ({size[0]}e,{size[1]}o)"
            )
    if not orbitals.occupations[active].any():
        outside = " outside the frozen core" * bool(frozen)
        raise InputError(f"no occupied orbital{outside} has much {listed} character")
    check_qubits(orbitals.occupations[active])
    return rotated_choice(orbitals, rotation, active, f"by atomic character (AVAS): {listed}")
