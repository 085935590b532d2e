"""D2h and its subgroups, and how their operations act on atoms and atomic orbitals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.molecules.basis import nuclear_charges
from qiskit_excited.molecules.canonical import block_eigh

if TYPE_CHECKING:
    from pyscf.gto import Mole

# An operation is the signs that it gives to x, y and z.
Signs = tuple[int, int, int]
_C2Y, _C2Z = (-1, 1, -1), (-1, -1, 1)
_XZ, _XY = (1, -1, 1), (1, 1, -1)
_INVERSION = (-1, -1, -1)

# Each group's generators and irreps, the preferred group first. Bit n of an irrep's id is set
# where generator n has the character -1. These are PySCF's ids.
GROUPS: dict[str, tuple[tuple[Signs, ...], tuple[str, ...]]] = {
    "D2h": ((_C2Y, _C2Z, _INVERSION), ("Ag", "B1g", "B2g", "B3g", "Au", "B1u", "B2u", "B3u")),
    "C2v": ((_XZ, _C2Z), ("A1", "A2", "B1", "B2")),
    "C2h": ((_C2Z, _INVERSION), ("Ag", "Bg", "Au", "Bu")),
    "D2": ((_C2Y, _C2Z), ("A", "B1", "B2", "B3")),
    "Cs": ((_XY,), ("A'", 'A"')),
    "C2": ((_C2Z,), ("A", "B")),
    "Ci": ((_INVERSION,), ("Ag", "Au")),
    "C1": ((), ("A",)),
}
# The default tolerance: enough for coordinates rounded to four decimals in angstrom. Anything less
# symmetric gets a smaller group, which costs time but never accuracy.
TOLERANCE_BOHR = 5e-4
# PySCF's continuous groups. The last digit of an irrep's id there is its id in the subgroup.
ABELIAN_SUBGROUPS = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A point group, placed in the input's frame through the centre of nuclear charge.

    Attributes:
        group: A key of ``GROUPS``.
        axes: The group's x, y and z axes, as rows.
    """

    group: str
    axes: np.ndarray

    @property
    def irrep_names(self) -> dict[int, str]:
        """The name of each irrep id."""
        return dict(enumerate(GROUPS[self.group][1]))

    @property
    def generators(self) -> list[np.ndarray]:
        """The generating operations, as matrices."""
        return [self.axes.T @ np.diag(signs) @ self.axes for signs in GROUPS[self.group][0]]

    def symmetrised(self, charges: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Positions with their rounding errors averaged out, so the symmetry is exact."""
        relative = centred(charges, positions)
        exact = relative
        for operation in self.generators:
            exact = (exact + exact[partners(charges, exact, operation)[0]] @ operation) / 2
        shift = exact - relative
        # An input that is symmetric to the last digits stays exactly as given.
        return positions if np.abs(shift).max() < 1e-13 else positions + shift

    def ao_generators(self, molecule: Mole) -> list[np.ndarray]:
        """The generating operations, as matrices that act on an orbital's coefficients."""
        charges = nuclear_charges(molecule)
        relative = centred(charges, molecule.atom_coords())
        return [
            ao_operation(molecule, operation, partners(charges, relative, operation)[0])
            for operation in self.generators
        ]

    def adapted_basis(self, molecule: Mole) -> dict[int, np.ndarray]:
        """For each irrep that occurs, the combinations of atomic orbitals that belong to it."""
        within = shell_metric(molecule, -0.5)
        label = irrep_operator(self.ao_generators(molecule), molecule.nao)
        values, vectors = np.linalg.eigh(shell_metric(molecule, 0.5) @ label @ within)
        ids = np.rint(values).astype(int)
        return {int(irrep): within @ vectors[:, ids == irrep] for irrep in np.unique(ids)}


def irrep_operator(generators: Sequence[np.ndarray], size: int) -> np.ndarray:
    """The matrix whose eigenvalue is an irrep's id, as the generators commute and square to one."""
    label = np.zeros((size, size))
    for bit, generator in enumerate(generators):
        label += 2**bit * (np.eye(size) - generator) / 2
    return label


def atom_kinds(molecule: Mole, step: float = 1e-3) -> np.ndarray:
    """Each atom's nuclear charge plus a few steps, equal only for atoms with the same basis."""
    kinds: dict[tuple[object, ...], float] = {}
    found = []
    for atom, charge in enumerate(nuclear_charges(molecule)):
        shells = [
            (molecule.bas_angular(n), *molecule.bas_exp(n), *molecule.bas_ctr_coeff(n).ravel())
            for n in molecule.atom_shell_ids(atom)
        ]
        key = (charge, molecule.atom_charge(atom), *shells)
        found.append(kinds.setdefault(key, charge + step * (len(kinds) + 1)))
    return np.array(found)


def centred(charges: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Positions relative to the centre of nuclear charge."""
    return positions - charges @ positions / charges.sum()


def partners(
    charges: np.ndarray, relative: np.ndarray, operation: np.ndarray
) -> tuple[np.ndarray, float]:
    """The atom of the same element nearest to each atom's image, and the largest such distance."""
    distances = np.linalg.norm((relative @ operation.T)[:, None] - relative[None], axis=-1)
    distances[charges[:, None] != charges[None]] = np.inf
    return distances.argmin(axis=1), float(distances.min(axis=1).max())


def ao_operation(
    molecule: Mole, operation: np.ndarray, targets: Sequence[int] | np.ndarray
) -> np.ndarray:
    """The matrix that transforms orbitals by ``operation`` and moves atom n's to ``targets[n]``."""
    matrix = np.zeros((molecule.nao, molecule.nao))
    starts = molecule.aoslice_by_atom()[:, 2]
    offsets = molecule.ao_loc_nr()
    on_shell = cache(lambda momentum: _harmonic_operation(momentum, operation, molecule.cart))
    for shell in range(molecule.nbas):
        atom = molecule.bas_atom(shell)
        block = np.kron(np.eye(molecule.bas_nctr(shell)), on_shell(molecule.bas_angular(shell)))
        column = offsets[shell]
        row = column - starts[atom] + starts[targets[atom]]
        matrix[row : row + len(block), column : column + len(block)] = block
    return matrix


def shell_metric(molecule: Mole, power: float) -> np.ndarray:
    """A power of the overlaps within each contracted shell; for spherical ones, the identity."""
    if not molecule.cart:
        return np.eye(molecule.nao)
    shells = range(molecule.nbas)
    sizes = [molecule.bas_len_cart(n) for n in shells for _ in range(molecule.bas_nctr(n))]
    blocks = np.repeat(np.arange(len(sizes)), sizes)
    values, vectors = block_eigh(molecule.intor_symmetric("int1e_ovlp"), blocks)
    return (vectors * values**power) @ vectors.T


def cartesian_powers(momentum: int) -> list[tuple[int, int, int]]:
    """The powers of x, y and z in each function of a cartesian shell, in PySCF's order."""
    return [
        (x, y, momentum - x - y)
        for x in range(momentum, -1, -1)
        for y in range(momentum - x, -1, -1)
    ]


def _harmonic_operation(momentum: int, operation: np.ndarray, is_cartesian: bool) -> np.ndarray:
    """The operation's matrix in the real spherical or cartesian functions of one shell.

    It is fitted on sample points, which is exact and avoids the singularities of Euler angles.
    """
    from pyscf import gto

    powers = cartesian_powers(momentum)
    functions = np.eye(len(powers)) if is_cartesian else gto.cart2sph(momentum)
    points = np.random.default_rng(0).normal(size=(4 * len(powers), 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    before, after = (
        np.prod(where[:, None] ** np.array(powers), axis=-1) @ functions
        for where in (points, points @ operation)
    )
    return np.linalg.lstsq(before, after, rcond=None)[0]
