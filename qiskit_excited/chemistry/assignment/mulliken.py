"""The irreps of any finite point group, computed from its operations and named after Mulliken."""

from collections.abc import Callable, Sequence

import numpy as np

from qiskit_excited.molecules.detection import find_symmetry
from qiskit_excited.molecules.full_groups import FullGroup

# The matrices are exact to rounding, and any two angles or characters differ by far more.
_DECIMALS = 5
_Namer = Callable[[np.ndarray], str]


def irrep_projectors(group: FullGroup, kinds: np.ndarray) -> dict[str, np.ndarray]:
    """For each irrep's symbol the coefficients ``p`` of its projector, ``sum_g p[g] g``.

    A random combination of the classes commutes with the group, so in the regular representation
    it has one eigenvalue for each irrep (Burnside's method). It is made symmetric, which joins two
    complex conjugate irreps into one E, as time reversal makes them degenerate.

    Args:
        group: A finite group.
        kinds: A number for each atom, equal for atoms that a symmetry may exchange.
    """
    matrices = np.array([operation.matrix for operation in group.factors[0]])
    table = _indices(matrices[:, None] @ matrices, matrices)
    identity, inverses = _indices(np.eye(3), matrices), _indices(matrices.swapaxes(1, 2), matrices)
    classes = table[table, inverses[:, None]].min(axis=0)
    coefficients = np.random.default_rng(0).random(len(table))[classes]
    values, vectors = np.linalg.eigh((coefficients + coefficients[inverses])[table[:, inverses]])
    spaces = np.hsplit(vectors, np.flatnonzero(np.diff(values) > 1e-9) + 1)
    dimensions = [int(np.ceil(np.sqrt(space.shape[1]))) for space in spaces]
    if not group.has_degenerate_irreps:
        name = _subgroup_namer(group, kinds, matrices)
    else:
        name = _namer(group, matrices, table == table.T, dimensions)
    projectors = (space @ space[identity] for space in spaces)
    return {name(size * p / p[identity]): p for p, size in zip(projectors, dimensions, strict=True)}


def _indices(wanted: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Where each of the wanted matrices is among those of the group."""
    return np.asarray(np.tensordot(wanted, matrices, ((-2, -1), (1, 2))).argmax(axis=-1))


def _subgroup_namer(group: FullGroup, kinds: np.ndarray, matrices: np.ndarray) -> _Namer:
    """D2h and its subgroups have no principal axis, and take the axes that ``irrep`` would have."""
    symmetry = find_symmetry(kinds, group.positions)
    generators = _indices(np.array(symmetry.generators), matrices)
    bits = 2 ** np.arange(len(generators))
    return lambda characters: symmetry.irrep_names[int(bits @ (characters[generators] < 0))]


def _namer(
    group: FullGroup, matrices: np.ndarray, commutes: np.ndarray, dimensions: Sequence[int]
) -> _Namer:
    """From an irrep's characters to its symbol, by the rules of Mulliken's report."""
    signs = np.linalg.det(matrices).round()
    # Each operation turns by this share of a circle, and then reflects if its sign is negative.
    cosines = (matrices.trace(axis1=1, axis2=2) - signs) / 2
    turns = (np.arccos(cosines.clip(-1, 1)) / (2 * np.pi)).round(_DECIMALS)
    identity = np.flatnonzero((turns == 0) & (signs > 0))[0]
    inversion = np.flatnonzero((turns == 0.5) & (signs < 0))
    horizontal = np.flatnonzero((turns == 0) & (signs < 0) & commutes.all(axis=0))
    # The smallest turn. It is an improper one only in the likes of S4, D2d, D4d and Td.
    turning = np.flatnonzero((turns > 0) & ((signs > 0) | (inversion.size == 0)))
    principal = min(turning, key=lambda g: (turns[g], -signs[g]))
    order, is_axial = round(1 / turns[principal]), max(dimensions) < 3

    def preference(g: int) -> tuple[float, list[float]]:
        """A twofold axis before a plane; then that through most atoms, or the shortest bond."""
        moves = group.positions[group.factors[0][g].targets] - group.positions
        return -signs[g], sorted(np.linalg.norm(moves, axis=1).round(_DECIMALS))

    secondary = min(np.flatnonzero(~commutes[principal]).tolist(), key=preference, default=None)

    def name(characters: np.ndarray) -> str:
        size, main = round(characters[identity]), characters[principal]
        letter, number = "B" if is_axial and size == 1 and main < 0 else "AETGH"[size - 1], ""
        if not is_axial:
            if (size, order) in ((1, 4), (3, 4), (3, 5)):
                number = "1" if main > 0 else "2"
        elif size == 2 and order > 4:
            number = str(round(order * np.arccos(main / 2) / (2 * np.pi)))
        elif size == 1 and secondary is not None:
            number = "1" if characters[secondary] > 0 else "2"
        for found, (even, odd) in ((inversion, ("g", "u")), (horizontal, ("'", '"'))):
            if found.size:
                return letter + number + (even if characters[found[0]] > 0 else odd)
        return letter + number

    return name
