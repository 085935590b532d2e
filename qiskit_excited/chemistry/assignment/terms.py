"""The terms of states in the full point group, from how their own CI vectors transform."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from qiskit_excited.chemistry.assignment.mulliken import irrep_projectors
from qiskit_excited.core.bits import bit_table, find_sorted
from qiskit_excited.fermions.ci_vector import CIVector, replaced
from qiskit_excited.molecules.lowdin import full_group, in_orbitals, overlap_power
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
# Orbitals keep a symmetry if it takes less than this weight of any of them out of their space. A
# space that cuts a shell loses most of one, and orbitals optimised for part of a level about 0.001.
_MAX_LEAK = 0.02
_OneBody = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class FiniteSymmetry:
    """The operations of a finite point group, in a molecule's active orbitals.

    Attributes:
        operations: With shape (operations, orbitals, orbitals).
        projectors: For each irrep's symbol, its projector's coefficient of each operation.
        shells: A label for each orbital, equal for those that the operations mix.
    """

    operations: np.ndarray
    projectors: dict[str, np.ndarray]
    shells: np.ndarray

    @classmethod
    def of(
        cls,
        molecule: Mole,
        core: np.ndarray,
        active: np.ndarray,
        num_irreps: int,
        reach: float = 3e-3,
        negligible: float = 5e-3,
    ) -> FiniteSymmetry | None:
        """None if the states' irreps say as much, or the frozen or active orbitals break the group.

        Args:
            molecule: The PySCF molecule.
            core: The coefficients of the frozen orbitals.
            active: Those of the active ones.
            num_irreps: The order of the abelian group in which the states are labelled.
            reach: In bohr. It takes in coordinates rounded to three decimals in angstrom.
            negligible: Two orbitals that no operation mixes by more are of different shells.
        """
        group = full_group(molecule, reach)
        if group is None or group.is_continuous or len(group.factors[0]) <= num_irreps:
            return None
        basis, split = overlap_power(molecule, 0.5) @ np.hstack([core, active]), core.shape[1]
        whole = np.array(in_orbitals(molecule, group.factors[0], basis))
        parts = whole[:, :split, :split], whole[:, split:, split:]
        if any(
            1 - np.linalg.svd(p, compute_uv=False).min(initial=1) ** 2 > _MAX_LEAK for p in parts
        ):
            return None
        shells = connected_components(np.abs(parts[1]).max(axis=0) > negligible)[1]
        return cls(parts[1], irrep_projectors(group, atom_kinds(molecule)), shells)

    def symbol(
        self, vector: CIVector, particles: tuple[int, int], purity: float = 0.95
    ) -> str | None:
        """The term without its multiplicity, such as ``"E1u"``; None for a mixture.

        An irrep's weight is the mean of its projector, so one member of a level is enough. Only the
        leading determinants are transformed, and the weight of the others counts against it.
        """
        part = vector.leading(5000, 0.99)
        kept = (np.abs(vector.amplitudes).max() / np.abs(part.amplitudes).max()) ** 2
        (ups, rows), (downs, columns) = (np.unique(s, return_inverse=True) for s in part.strings)
        state = csr_array((part.amplitudes, (rows, columns)))
        images = map(self._on_strings, (ups, downs), particles)
        # <C|g|C> = sum(conj(C) * (A C B^T)), with A and B the matrices of g for each spin.
        means = [
            ((up.T @ state.conj()) * (state @ down.T)).sum().real
            for up, down in zip(*images, strict=True)
        ]
        pure = (name for name, p in self.projectors.items() if kept * (p @ means) > purity)
        return next(pure, None)

    def _on_strings(self, strings: np.ndarray, count: int) -> Iterator[csr_array]:
        """Each operation's matrix between strings of this many electrons, which holds its minors.

        Only strings that have the same number of electrons in each shell are connected.
        """
        filled = np.nonzero(bit_table(strings, len(self.shells)))[1].reshape(len(strings), count)
        fillings = np.unique(np.sort(self.shells[filled]), axis=0, return_inverse=True)[1]
        rows, columns = np.nonzero(fillings[:, None] == fillings)
        for operation in self.operations:
            minors = np.linalg.det(operation[filled[rows, :, None], filled[columns, None, :]])
            yield csr_array((minors, (rows, columns)))


@dataclass(frozen=True, eq=False)
class TermSymmetry:
    """The rotations and reflections of an atom or a linear molecule, in its active orbitals."""

    rotations: list[np.ndarray]
    inversion: np.ndarray | None
    mirror: np.ndarray | None

    @classmethod
    def of(cls, molecule: Mole, core: np.ndarray, active: np.ndarray) -> TermSymmetry | None:
        """None for any other molecule, and if the frozen or active orbitals break the symmetry."""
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
        if any(_leak(each, part, overlap) > _MAX_LEAK for each in kept for part in (core, active)):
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
