"""A geometry search as tables, and as xyz text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.core.units import EV_PER_HARTREE, SAME_LEVEL, counted
from qiskit_excited.reports.notation import (
    atom_labels,
    axis_columns,
    correction_name,
    report_subtitle,
    report_title,
    spin_name,
    wavelength,
)
from qiskit_excited.reports.table import Column, Table, number, printable, text_column

if TYPE_CHECKING:
    from qiskit_excited.results.geometry import OptimizedGeometry
    from qiskit_excited.results.states import GeometryStep

# A name, a unit, and the values at the start and at the end of a search.
_Row = tuple[str, str, Sequence[float | None]]

_FORMATS = {"Ha": ".6f", "eV": ".3f", "nm": ".1f", "angstrom": ".3f", "degree": ".1f"}


def search_title(search: OptimizedGeometry) -> str:
    """What was looked for, and with what."""
    options, first = search.run.get("options", {}), search.steps[0]
    states = " and ".join(
        f"#{index} ({spin_name(first.multiplicities[followed])})"
        for index, followed in zip(options.get("states", ()), first.followed, strict=False)
    )
    method = str(options.get("method"))
    if search._is_corrected:
        method += f" + {correction_name(options.get('correction'))}"
    aim = "crossing" if search._is_crossing else "minimum"
    title = f"{report_title(method, None, search.run)}: the {aim} of {states}"
    return title + ", NOT CONVERGED" * (not search.converged)


def search_table(search: OptimizedGeometry, *, verbose: bool) -> Table:
    """The total energy, its differences, and the bond lengths and angles, at the two ends."""
    ends, is_corrected = (search.steps[0], search.steps[-1]), search._is_corrected
    totals = [end.followed_energy(is_corrected=is_corrected) for end in ends]
    rows: list[_Row] = [
        ("Mean of the two" if search._is_crossing else "Total energy", "Ha", totals)
    ]
    energies = _energy_differences(search, is_corrected=is_corrected)
    for name, values in _energy_differences(search, is_corrected=False).items():
        if is_corrected and (verbose or name == "Gap"):  # it is this gap that the search closes
            energies[f"{name}, uncorrected"] = values
    for name, values in energies.items():
        rows.append((name, "eV", [value and value * EV_PER_HARTREE for value in values]))
        if name in ("Vertical", "Emission"):
            rows.append(("", "nm", [value and wavelength(value) for value in values]))
    rows += internal_coordinates(search.symbols, np.array([end.positions for end in ends]))
    names, units, _ = zip(*rows, strict=True)
    columns = [
        Column(end, "", [number(values[i], _FORMATS[unit]) for _, unit, values in rows])
        for i, end in enumerate(("Start", "End"))
    ]
    keys = [text_column("", names), text_column("Unit", units)]
    return Table(search_title(search), keys, columns, _notes(search), report_subtitle(search.run))


def _energy_differences(
    search: OptimizedGeometry, *, is_corrected: bool
) -> dict[str, Sequence[float | None]]:
    """Those that this kind of search has, each at its own end."""
    vertical, adiabatic, emission = (
        search._above_ground(*ends, is_corrected) for ends in ((0, 0), (-1, 0), (-1, -1))
    )
    if search._is_crossing:
        gaps = [search.steps[end].gap_of_kind(is_corrected=is_corrected) for end in (0, -1)]
        return {"Above the start": (vertical, adiabatic), "Gap": gaps}
    if not vertical:  # the ground state has neither a vertical nor an emission energy
        return {"Above the start": (0.0, adiabatic)}
    return {
        "Vertical": (vertical, None),
        "Adiabatic": (None, adiabatic),
        "Emission": (None, emission),
    }


def _notes(search: OptimizedGeometry) -> list[str]:
    """How the search ended, what is not to be trusted, and which work was classical."""
    count, stopped = counted(len(search.steps) - 1, "step"), search.stopped
    notes = [f"Stopped after {count}: {stopped}." if stopped else f"Converged in {count}."]
    spin = search.run.get("options", {}).get("multiplicity")
    if (ranks := _ranks(search.steps[-1], spin)) != _ranks(search.steps[0], spin):
        named = " and ".join(f"#{rank}" for rank in sorted(ranks))
        notes.append(f"The order has changed on the way: what was followed is {named} at the end.")
    notes += [f"{doubt[:1].upper()}{doubt[1:]}." for doubt in search.doubts]
    return notes + search.run["notes"]


def _ranks(step: GeometryStep, spin: int | None) -> set[int]:
    """The index at which the level of each followed state begins, among those of the spin."""
    first, pairs = step.followed[0], zip(step.energies, step.multiplicities, strict=True)
    lowest = sum(e < step.energies[first] - SAME_LEVEL for e, own in pairs if spin in (None, own))
    return {lowest + index - first for index in step.followed}


def internal_coordinates(
    symbols: Sequence[str], geometries: np.ndarray, *, notable: float = 1.0, straight: float = 5.0
) -> Iterator[_Row]:
    """All bonds and their angles, and the bends out of plane and the torsions that change.

    Args:
        geometries: The positions in angstrom, of shape (geometries, atoms, 3).
        notable: In degrees, the least change of a torsion or a bend that is worth a row.
        straight: In degrees, how near to straight an angle may be and still define a plane.
    """
    bonds = _bonds(symbols, geometries)
    neighbours = [np.flatnonzero(row).tolist() for row in bonds]
    pairs = np.argwhere(np.triu(bonds)).tolist()

    def name(*atoms: int) -> str:
        return "-".join(f"{symbols[atom]}{atom + 1}" for atom in atoms)

    def arm(start: int, end: int) -> np.ndarray:
        return np.asarray(geometries[:, end] - geometries[:, start])

    def normal(first: int, centre: int, last: int) -> np.ndarray:
        """That of the plane of an angle; NaN if it is straight."""
        arms = arm(centre, first), arm(centre, last)
        return np.where(_angle(*arms)[:, None] < 180 - straight, np.cross(*arms), np.nan)

    for i, j in pairs:
        yield name(i, j), "angstrom", np.linalg.norm(arm(i, j), axis=1)
    for j, around in enumerate(neighbours):
        for i, k in combinations(around, 2):
            yield name(i, j, k), "degree", _angle(arm(j, i), arm(j, k)).tolist()
    further = {}
    for j, around in enumerate(neighbours):
        if len(around) == 3:
            i, k, m = sorted(around, key=lambda atom: symbols[atom] == "H")
            further[f"{name(j, i)} out of plane"] = abs(90 - _angle(arm(j, i), normal(k, j, m)))
    for j, k in pairs:
        ends = ((i, m) for i in neighbours[j] for m in neighbours[k] if len({i, j, k, m}) == 4)
        for i, m in list(ends)[:1]:
            further[name(i, j, k, m)] = _angle(normal(i, j, k), normal(j, k, m))
    for label, values in further.items():
        if np.ptp(values) > notable:
            yield label, "degree", values.tolist()


def _bonds(symbols: Sequence[str], geometries: np.ndarray) -> np.ndarray:
    """Those of any of the geometries, and the shortest links that join the last one's fragments."""
    # To read a file needs neither SciPy nor the readers, which are slow to import.
    from scipy.sparse.csgraph import minimum_spanning_tree

    from qiskit_excited.io.geometry import Geometry, bonded, covalent_radii, distance_matrix

    molecules = [Geometry(tuple(symbols), positions) for positions in geometries]
    radii = covalent_radii(last := molecules[-1])
    links = minimum_spanning_tree(distance_matrix(last.bohr) / np.add.outer(radii, radii))
    return np.asarray(np.any([*map(bonded, molecules), (links + links.T).toarray() > 0], axis=0))


def _angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    sine, cosine = np.linalg.norm(np.cross(first, second), axis=1), (first * second).sum(axis=1)
    return np.asarray(np.degrees(np.arctan2(sine, cosine)))


def cartesian_table(search: OptimizedGeometry) -> Table:
    """The last positions of the atoms."""
    atoms = text_column("Atom", atom_labels(search.symbols))
    return Table("Last geometry", [atoms], axis_columns(search.steps[-1].positions, "angstrom"))


def xyz_text(search: OptimizedGeometry, *, trajectory: bool) -> str:
    """The last frame, or all. The comments tell `load_problem` the charge and spin."""
    source, lines, last = search.run.get("input") or {}, [], len(search.steps) - 1
    electrons = f"charge={source.get('charge', 0)} multiplicity={source.get('spin', 0) + 1}"
    for index in range(0 if trajectory else last, last + 1):
        step = search.steps[index]
        energy = step.followed_energy(is_corrected=False)
        verdict = " NOT CONVERGED" * (index == last and not search.converged)
        lines += [
            str(len(step.positions)),
            f"{electrons} step={index} energy={energy:.8f}{verdict}",
        ]
        for symbol, position in zip(search.symbols, step.positions, strict=True):
            lines.append(f"{printable(symbol):<2}" + "".join(f" {x:z14.8f}" for x in position))
    return "\n".join(lines) + "\n"
