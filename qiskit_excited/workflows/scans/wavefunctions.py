"""States as sums of determinants, so that they can be compared between geometries."""

from __future__ import annotations

from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.orbitals import orbital_info
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.molecules.orbitals.axis_rotations import turned_orbitals
from qiskit_excited.molecules.orbitals.overlap import orbital_overlap

# Following needs overlaps to a per cent, so each state keeps only its leading determinants.
_KEPT_WEIGHT = 0.9999
_MAX_DETERMINANTS = 4000


@dataclass(frozen=True, eq=False)
class Wavefunctions:
    """The states of one point.

    Attributes:
        determinants: Masks of the filled spin orbitals, the spin-up ones in the low bits.
        amplitudes: States by determinants, whose creators stand in ascending order.
    """

    determinants: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def of(cls, result: Any, system: ElectronicSystem) -> Wavefunctions | None:
        """Those of a solver's result; None if its primitives do not show amplitudes."""
        encoding = result._encoding or system.encoding
        spin_up = (1 << system.num_orbitals) - 1
        states = []
        for solution in result._solutions:
            if (known := result._live_run.evaluator.amplitudes(solution.ket)) is None:
                return None
            state = {}
            for bits, amplitude in _leading(*known):
                filled = encoding.occupied(bits)
                counts = (filled & spin_up).bit_count(), (filled & ~spin_up).bit_count()
                if counts == system.particles and (made := encoding.determinant(set_bits(filled))):
                    state[filled] = amplitude / made[1]
            states.append(state)
        masks = sorted(set().union(*states))
        amplitudes = [[state.get(mask, 0) for mask in masks] for state in states]
        return cls(np.array(masks, dtype="<u8"), np.array(amplitudes, dtype="<c8"))

    def to_json(self) -> dict[str, Any]:
        """Exactly, so that a resumed scan follows its states as an unbroken one does."""
        return {name: b64encode(array.tobytes()).decode() for name, array in vars(self).items()}

    @classmethod
    def from_json(cls, document: Mapping[str, Any], num_states: int) -> Wavefunctions:
        """The inverse of `to_json`."""
        masks = np.frombuffer(b64decode(document["determinants"], validate=True), "<u8")
        amplitudes = np.frombuffer(b64decode(document["amplitudes"], validate=True), "<c8")
        return cls(masks, amplitudes.reshape(num_states, len(masks)))


def squared_overlaps(
    first: Wavefunctions | None, second: Wavefunctions | None, problems: tuple[Any, Any]
) -> np.ndarray | None:
    """``|<first_i|second_j>|^2``, each state in its own problem's orbitals; None if unknown.

    Where k cuts through a degenerate level, chance picks the member that is kept. So the two
    highest states are also compared with one of them turned into its partner.
    """
    shapes = {(problem.num_spatial_orbitals, *problem.num_particles) for problem in problems}
    if first is None or second is None or len(shapes) > 1:
        return None
    before, after = map(orbital_info, problems)
    orbitals = orbital_overlap(before, after)
    if before is None or after is None or orbitals is None or len({*orbitals.shape}) > 1:
        return None
    if not (first.determinants.size and second.determinants.size):
        return None
    size = problems[0].num_spatial_orbitals
    weights = _weights(first, second, orbitals, size)
    if max(weights[-1].sum(), weights[:, -1].sum()) < 0.5:
        highest = [Wavefunctions(s.determinants, s.amplitudes[-1:]) for s in (first, second)]
        for turned in turned_orbitals(after, before):
            weight = _weights(highest[0], highest[1], orbital_overlap(before, turned), size)
            weights[-1, -1] = max(weights[-1, -1], weight.item())
    return weights


def _weights(first: Wavefunctions, second: Wavefunctions, orbitals: Any, size: int) -> np.ndarray:
    """The squared overlaps, given those of the orbitals, of which the last ``size`` are active.

    The overlap of two determinants is, for each spin, the determinant of the overlaps of their
    filled orbitals. The frozen orbitals, filled in all of them, are eliminated once.
    """
    core, active = slice(None, -size), slice(-size, None)
    through_core = orbitals[active, core] @ np.linalg.pinv(orbitals[core, core])
    effective = orbitals[active, active] - through_core @ orbitals[core, active]
    (left_strings, bras), (right_strings, kets) = _by_spin(first, size), _by_spin(second, size)
    up, down = (_minors(effective, *pair) for pair in zip(left_strings, right_strings, strict=True))
    moved = [up @ (ket @ down.T) for ket in kets]
    overlaps = [[np.vdot(bra.data, ket[bra.row, bra.col]) for ket in moved] for bra in bras]
    return (np.abs(np.linalg.det(orbitals[core, core]) ** 2 * np.array(overlaps)) ** 2).round(6)


def _leading(states: np.ndarray, amplitudes: np.ndarray) -> list[tuple[int, complex]]:
    amplitudes = amplitudes / np.linalg.norm(amplitudes)
    order = np.argsort(-np.abs(amplitudes), kind="stable")[:_MAX_DETERMINANTS]
    kept = order[: 1 + np.searchsorted(np.cumsum(np.abs(amplitudes[order]) ** 2), _KEPT_WEIGHT)]
    scaled = amplitudes[kept] / np.linalg.norm(amplitudes[kept])
    return list(zip(states[kept].tolist(), scaled.tolist(), strict=True))


def _by_spin(states: Wavefunctions, size: int) -> tuple[list[np.ndarray], list[coo_array]]:
    """The filled orbitals of each string of each spin, and each state as up by down strings."""
    down, up = np.divmod(states.determinants, np.uint64(1 << size))
    strings, places = zip(*(np.unique(s, return_inverse=True) for s in (up, down)), strict=True)
    filled = [np.array([set_bits(int(mask)) for mask in masks], dtype=int) for masks in strings]
    return filled, [coo_array((row.astype(complex), places)) for row in states.amplitudes]


def _minors(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.array([np.linalg.det(matrix[row][:, columns].transpose(1, 0, 2)) for row in rows])
