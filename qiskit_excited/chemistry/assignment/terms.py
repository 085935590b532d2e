"""The terms of atoms and linear molecules, from the states' own angular momentum and parity."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.core.bits import find_sorted
from qiskit_excited.fermions.ci_vector import CIVector, replaced
from qiskit_excited.molecules.point_groups import (
    TOLERANCE_BOHR,
    ao_operation,
    atom_kinds,
    centred,
    partners,
)

if TYPE_CHECKING:
    from pyscf.gto import Mole

_ATOMIC_LETTERS, _LINEAR_LETTERS = "SPDFGHIKLMNOQ", "ΣΠΔΦΓHIKLM"
_OneBody = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class TermSymmetry:
    """The rotations and reflections of an atom or a linear molecule, in its active orbitals."""

    rotations: list[np.ndarray]
    inversion: np.ndarray | None
    mirror: np.ndarray | None

    @classmethod
    def of(
        cls, molecule: Mole, core: np.ndarray, active: np.ndarray, max_leak: float = 0.02
    ) -> TermSymmetry | None:
        """None for any other molecule, and if the frozen or active orbitals break the symmetry.

        They keep it if it takes less than ``max_leak`` of any of them out of their space. A space
        that cuts a shell loses 1, and orbitals optimised for part of a level about 0.001.
        """
        weights, is_atom = atom_kinds(molecule), molecule.natm == 1
        relative = centred(weights, molecule.atom_coords())
        axes = np.linalg.svd(relative)[2]
        is_linear = np.abs(relative @ axes[1:].T).max() < TOLERANCE_BOHR
        if not is_linear or (np.count_nonzero(molecule.atom_charges()) == 1 and not is_atom):
            return None
        overlap = molecule.intor_symmetric("int1e_ovlp")
        with molecule.with_common_origin(molecule.atom_coord(0)):
            generators = np.tensordot(
                axes[: 3 if is_atom else 1], molecule.intor("int1e_cg_irxp"), 1
            )
        operations = list(np.linalg.solve(overlap, generators))
        for operation in (-np.eye(3), np.eye(3) - 2 * np.outer(axes[1], axes[1])):
            targets, mismatch = partners(weights, relative, operation)
            is_symmetry = mismatch < TOLERANCE_BOHR
            operations.append(ao_operation(molecule, operation, targets) if is_symmetry else None)
        kept = [each for each in operations if each is not None]
        if any(_leak(each, part, overlap) > max_leak for each in kept for part in (core, active)):
            return None
        *rotations, inversion, mirror = (
            None if each is None else active.T @ overlap @ each @ active for each in operations
        )
        return cls([each for each in rotations if each is not None], inversion, mirror)

    def symbol(self, vector: CIVector, particles: tuple[int, int]) -> str | None:
        """The term without its multiplicity, such as ``"P°"`` or ``"Σg-"``; None for a mixture."""
        # The leading determinants nearly always decide, and all of a large vector take seconds.
        symbol = self._symbol(vector.leading(400), particles)
        if symbol is None and len(vector.amplitudes) > 400:
            return self._symbol(vector.leading(100_000), particles)
        return symbol

    def _symbol(self, vector: CIVector, particles: tuple[int, int]) -> str | None:
        amplitudes, apply = _sparse(vector, self.rotations)
        state = np.array([part for part in (amplitudes.real, amplitudes.imag) if part.any()])
        # The generators are i L, so that they are real.
        squared = -np.sum([apply(each, apply(each, state)) for each in self.rotations], axis=0)
        is_atom = len(self.rotations) > 1
        letters = _ATOMIC_LETTERS if is_atom else _LINEAR_LETTERS
        letter = _named(state, squared, {n * (n + is_atom): s for n, s in enumerate(letters)})
        labels = [letter]
        parities = {1: "", -1: "°"} if is_atom else {1: "g", -1: "u"}
        mirror = self.mirror if letter == "Σ" else None
        for operation, names in ((self.inversion, parities), (mirror, {1: "+", -1: "-"})):
            if operation is not None:
                image = _reflected(state, operation, sum(particles), apply)
                labels.append(_named(state, image, names))
        return None if None in labels else "".join(map(str, labels))


def _sparse(
    vector: CIVector, rotations: list[np.ndarray], negligible: float = 1e-3
) -> tuple[np.ndarray, _OneBody]:
    """The amplitudes on all that two rotations reach, and how a one-body operator acts on such."""
    size = vector.num_orbitals

    def moves(matrix: np.ndarray, determinants: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        for p, q in np.argwhere(np.abs(matrix) > negligible).tolist():
            for offset in (0, size):
                kept, images, signs = replaced(determinants, p + offset, q + offset)
                yield kept, images, signs * matrix[p, q]

    basis, reach = vector.determinants, np.abs(rotations).sum(axis=0)
    for _ in range(2):
        basis = np.unique(np.concatenate([basis, *(each[1] for each in moves(reach, basis))]))

    def apply(matrix: np.ndarray, parts: np.ndarray) -> np.ndarray:
        image = np.zeros_like(parts)
        for kept, images, factors in moves(matrix, basis):
            found = find_sorted(basis, images)
            image[:, found[found >= 0]] += (factors * parts[:, kept])[:, found >= 0]
        return image

    amplitudes = np.zeros(len(basis), complex)
    amplitudes[find_sorted(basis, vector.determinants)] = vector.amplitudes
    return amplitudes, apply


def _leak(operation: np.ndarray, orbitals: np.ndarray, overlap: np.ndarray) -> float:
    """The largest weight that an operation on basis functions takes out of the orbitals' space."""
    moved = operation @ orbitals
    outside = moved - orbitals @ (orbitals.T @ overlap @ moved)
    return float(np.linalg.eigvalsh(outside.T @ overlap @ outside).max(initial=0))


def _named(
    state: np.ndarray, image: np.ndarray, names: dict[int, str], tol: float = 0.1
) -> str | None:
    """The name of the eigenvalue a for which ``|image - a state|^2 < tol``, if there is one."""
    value = min(names, key=lambda value: abs(value - np.vdot(state, image)))
    return names[value] if ((image - value * state) ** 2).sum() < tol else None


def _reflected(
    state: np.ndarray, operation: np.ndarray, num_electrons: int, apply: _OneBody
) -> np.ndarray:
    """``(-1)^N psi = sum_k (-2)^k C(N, k) psi``, where N counts the electrons in odd orbitals.

    Unlike a sign for each determinant, this also serves orbitals that are not symmetry adapted.
    """
    signs, orbitals = np.linalg.eigh(operation)
    odd = orbitals[:, signs < 0]
    image, term = state.copy(), state
    for k in range(min(num_electrons, 2 * odd.shape[1])):
        term = -2 * (apply(odd @ odd.T, term) - k * term) / (k + 1)
        image += term
    return image
