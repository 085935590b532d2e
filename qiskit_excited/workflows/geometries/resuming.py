"""A search's file: saving each step, and whether and how a rerun goes on from it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from math import comb
from typing import Any

import numpy as np

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.reports.files import PathLike, has_content, is_stream, read_document
from qiskit_excited.results.geometry import OptimizedGeometry, geometry_from
from qiskit_excited.workflows.geometries.anchor import Anchor

Earlier = tuple[OptimizedGeometry, Anchor | None, float]

# In bohr and hartree. Two SCF runs on one input agree far better than this.
_SAME_START = 1e-4
UNFINISHED = "the search was cut off"
_NOT_SAVED = Code("search-not-saved", "the search is not saved: {error}")


class Checkpoint:
    """Saves each step. A failure is only warned of, since to raise it would lose the search."""

    def __init__(self, path: PathLike | None) -> None:
        self._path, self._has_failed = path, False

    def __call__(self, search: OptimizedGeometry) -> None:
        """A pipe gets only the finished search."""
        if self._path is None or (is_stream(self._path) and search.stopped == UNFINISHED):
            return
        try:
            search.save(self._path)
        except (OSError, InputError) as error:
            if not self._has_failed or search.stopped != UNFINISHED:
                report(_NOT_SAVED(error=str(error)))
            self._has_failed = True


def identity_of(problem: Any) -> dict[str, list[float]]:
    """Numbers that tell a molecule, its basis and its active space from any other."""
    info, one_body = problem.orbital_info, problem.hamiltonian.electronic_integrals.alpha["+-"]
    return {
        "geometry": [float(x) for _, position in info.atoms for x in position],
        "electrons": [*map(float, problem.num_particles)],
        "orbitals": np.linalg.eigvalsh(np.asarray(one_body)).tolist(),
    }


def earlier_search(
    path: PathLike, run: Mapping[str, Any], shape: tuple[int, ...]
) -> Earlier | None:
    """The saved search, with its anchor and penalty unless it is finished; None if there is none.

    ``run`` describes the search that is asked for, and ``shape`` is that of its orbitals.
    """
    if not has_content(path):
        return None

    def read(document: dict[str, Any]) -> tuple[Earlier, list[str]]:
        search = geometry_from(document)
        options, start = search.run["options"], search.run["start"]
        names = sorted(options.keys() | run["options"].keys())
        differing = [name for name in names if options.get(name) != run["options"].get(name)]
        differing += [name for name, own in run["start"].items() if not _is_same(own, start[name])]
        if differing or search.converged:
            return (search, None, 0.0), differing
        anchor = Anchor.from_json(document["resume"])
        if anchor.orbitals.shape != shape or anchor.positions.shape != search.positions.shape:
            raise ValueError("its orbitals do not fit its molecule")
        size, (up, down) = len(start["orbitals"]), map(int, start["electrons"])
        vectors = len(run["options"]["states"]), comb(size, up), comb(size, down)
        if anchor.rotation.shape != (size, size) or anchor.vectors.shape != vectors:
            raise ValueError("its states do not fit its active space")
        return (search, anchor, float(document["resume"]["strength"])), []

    try:
        earlier, differing = read_document(path, "geometry search", read)
    except InputError as error:
        raise InputError(f"{error}; remove it, or give another file") from None
    if differing:
        raise InputError(
            f"{os.fspath(path)} holds a search that differs in {', '.join(differing)}; remove it, "
            "or give another file"
        )
    return earlier


def _is_same(first: list[float], second: list[float]) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=_SAME_START)
