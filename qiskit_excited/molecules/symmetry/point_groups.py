"""D2h and its subgroups, and how their operations act on atoms and atomic orbitals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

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
# In bohr. A smaller correction is rounding error, and the input is then left exactly as given.
_NEGLIGIBLE_SHIFT = 1e-13
# Tells 200 kinds of atoms apart without reaching the next nuclear charge.
_KIND_STEP = 1e-3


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
        return positions if np.abs(shift).max() < _NEGLIGIBLE_SHIFT else positions + shift

    def ao_generators(self, molecule: Any) -> list[np.ndarray]:
        """The generating operations, as matrices that act on an orbital's coefficients."""
        charges = np.array([atomic_charge(molecule, atom) for atom in range(molecule.natm)])
        relative = centred(charges, molecule.atom_coords())
        return [
            ao_operation(molecule, operation, partners(charges, relative, operation)[0])
            for operation in self.generators
        ]

    def adapted_basis(self, molecule: Any) -> dict[int, np.ndarray]:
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


def atom_kinds(molecule: Any) -> np.ndarray:
    """About the nuclear charge of each atom, but equal only for atoms with the same basis."""
    kinds: dict[tuple[Any, ...], float] = {}
    found = []
    for atom in range(molecule.natm):
        shells = [
            (molecule.bas_angular(n), *molecule.bas_exp(n), *molecule.bas_ctr_coeff(n).ravel())
            for n in molecule.atom_shell_ids(atom)
        ]
        charge = atomic_charge(molecule, atom)
        key = (charge, molecule.atom_charge(atom), *shells)
        found.append(kinds.setdefault(key, charge + _KIND_STEP * (len(kinds) + 1)))
    return np.array(found)


def atomic_charge(molecule: Any, atom: int) -> int:
    """The nuclear charge, counting the electrons that a core potential stands for."""
    return molecule.atom_charge(atom) + molecule.atom_nelec_core(atom)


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
    molecule: Any, operation: np.ndarray, targets: Sequence[int] | np.ndarray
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


def lowdin_operation(
    molecule: Any, operation: np.ndarray, targets: Sequence[int] | np.ndarray
) -> np.ndarray:
    """The same in Löwdin's orthogonal basis, where it differs only for cartesian functions."""
    matrix = ao_operation(molecule, operation, targets)
    if not molecule.cart:
        return matrix
    return shell_metric(molecule, 0.5) @ matrix @ shell_metric(molecule, -0.5)


def shell_metric(molecule: Any, power: float) -> np.ndarray:
    """A power of the overlaps within each contracted shell; for spherical ones, the identity."""
    metric = np.eye(molecule.nao)
    if molecule.cart:
        overlap, start = molecule.intor_symmetric("int1e_ovlp"), 0
        for shell in range(molecule.nbas):
            for _ in range(molecule.bas_nctr(shell)):
                rows = slice(start, start := start + molecule.bas_len_cart(shell))
                values, vectors = np.linalg.eigh(overlap[rows, rows])
                metric[rows, rows] = (vectors * values**power) @ vectors.T
    return metric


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
