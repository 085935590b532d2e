"""Finds the hydrogens that a structure leaves out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_excited.molecules.formats.structures.bonds import (
    VALENCE_ELECTRONS,
    Bond,
    angles_at,
    is_covalent,
    orders_from_lengths,
)
from qiskit_excited.molecules.geometry import Geometry, Note, OpenValences

# Orders from lengths are rough, so an atom may fall short of its valence by 1 minus this.
_ORDER_TOLERANCE = 0.4
# In a file with no hydrogen at all, falling short by this much is already worth a warning.
_DOUBTFUL_SHORTFALL = 0.3
# In degrees. A carbon's three angles add up to 360 if it is flat, and to 328 if it lost an atom.
_FLAT_ANGLE_SUM = 350
# In degrees. A carbon with only two neighbours is nearly straight, unless it lost an atom.
_BENT_ANGLE = 140


class Marks(NamedTuple):
    """What a file says about an atom besides its element and position.

    Attributes:
        charge: The formal charge.
        radical_electrons: How many valences stay open: 1 in a radical, and 2 in a carbene.
        valence: The sum of its bond orders with all its hydrogens, if that is stated.
    """

    charge: int = 0
    radical_electrons: int = 0
    valence: int | None = None


def checked_for_hydrogens(
    geometry: Geometry, marks: Sequence[Marks], bonds: Sequence[Bond] = ()
) -> Geometry:
    """The geometry with its open valences, or with a note if only its electron count is odd.

    Args:
        geometry: The atoms.
        marks: One for each atom.
        bonds: The bonds with their orders. If there are none, the distances give the orders.
    """
    orders = np.zeros((len(marks),) * 2) if bonds else orders_from_lengths(geometry)
    for first, second, order in bonds:
        orders[first, second] = orders[second, first] = order
    missing = _missing(geometry, marks, orders, is_estimate=not bonds)
    # A hydrogen that is far from every atom belongs to a stretched bond.
    detached = sum(
        s == "H" and not row.any() for s, row in zip(geometry.symbols, orders, strict=True)
    )
    if (count := int(missing.sum()) - detached) > 0:
        atom = int(missing.nonzero()[0][0])
        text = (
            f"{geometry.locations[atom]}: hydrogens are missing: atom {atom + 1} "
            f"({geometry.symbols[atom]}) has room for {missing[atom]}, and the molecule for {count}"
        )
        return replace(geometry, open_valences=OpenValences(count, text))
    # Every atom of HN=NH falls a little short of its valence once the hydrogens are gone.
    is_skeleton = not bonds and "H" not in geometry.symbols
    if is_skeleton and (_shortfalls(geometry, marks, orders) > _DOUBTFUL_SHORTFALL).all():
        doubt = "the file has no hydrogens, and its bonds are long for a molecule without any"
        geometry = geometry.with_notes(Note(f"{doubt}; check that none is missing"))
    is_marked = any(mark.radical_electrons or mark.valence is not None for mark in marks)
    if (geometry.protons - (geometry.charge or 0)) % 2 and not is_marked:
        doubt = (
            "the number of electrons is odd, but no atom is marked as a radical, so a hydrogen or "
            "a charge may be missing; give the charge or the spin to confirm"
        )
        return geometry.with_notes(Note(doubt, "charge or spin"))
    return geometry


def _shortfalls(geometry: Geometry, marks: Sequence[Marks], orders: np.ndarray) -> np.ndarray:
    """By how much each atom's bond orders fall short of its valence."""
    valences = [_valence(*atom) for atom in zip(geometry.symbols, marks, strict=True)]
    return np.array(valences) - orders.sum(axis=1)


def _missing(
    geometry: Geometry, marks: Sequence[Marks], orders: np.ndarray, *, is_estimate: bool
) -> np.ndarray:
    """How many hydrogens each atom lacks."""
    symbols = np.array(geometry.symbols)
    shortfall = _shortfalls(geometry, marks, orders)
    missing = np.floor(shortfall + _ORDER_TOLERANCE).clip(0).astype(int)
    # CO, ozone and nitro groups are often written without their pair of formal charges.
    is_donor = np.isin(symbols, ("N", "O")) & (shortfall < -_ORDER_TOLERANCE)
    for donor in np.flatnonzero(is_donor).tolist():
        acceptors = np.flatnonzero((orders[donor] > 0) & (missing > 0))
        missing[acceptors[:1]] -= not marks[donor].charge
    return _checked_by_shape(geometry, marks, orders > 0, missing) if is_estimate else missing


def _checked_by_shape(
    geometry: Geometry, marks: Sequence[Marks], bonds: np.ndarray, missing: np.ndarray
) -> np.ndarray:
    """Correct the counts that come from bond lengths alone by each atom's angles and neighbours."""
    missing = missing.copy()
    is_end_oxygen = (np.array(geometry.symbols) == "O") & (bonds.sum(axis=1) == 1)
    charges = np.array([mark.charge for mark in marks])
    for atom, symbol in enumerate(geometry.symbols):
        around = np.flatnonzero(bonds[atom])
        angle_sum = angles_at(geometry, atom, around).sum()
        is_ligand = not all(is_covalent(geometry.symbols[n]) for n in around)
        # Lengths tell nothing of a ligand's valence, and a flat atom has no room for more.
        if is_ligand or (len(around) == 3 and angle_sum > _FLAT_ANGLE_SUM):
            missing[atom] = 0
        elif symbol == "C" and len(around) == 2 and angle_sum < _BENT_ANGLE and not charges[atom]:
            missing[atom] = max(missing[atom], 1)
        elif symbol in VALENCE_ELECTRONS and len(around) == 4:
            # The short bonds of an acid such as H2SO4 all pass for double ones.
            oxygens = around[is_end_oxygen[around]]
            wanted = len(around) + len(oxygens) + charges[oxygens].sum() - missing[oxygens].sum()
            if len(oxygens) > 1:
                missing[oxygens[: max(0, wanted - VALENCE_ELECTRONS[symbol])]] += 1
    return missing


def _valence(symbol: str, marks: Marks) -> int:
    """The lowest usual valence. An ion has that of the element with as many electrons."""
    if marks.valence is not None:
        return marks.valence
    if symbol not in VALENCE_ELECTRONS:
        return 0
    electrons = VALENCE_ELECTRONS[symbol] - marks.charge
    return max(0, min(electrons, 8 - electrons) - marks.radical_electrons)
