"""Minimises a function of the nuclei with geomeTRIC, and tells a minimum from a saddle point."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import null_space

from qiskit_excited.core.extras import require_extra
from qiskit_excited.core.progress import report_stage
from qiskit_excited.io.geometry import ANGSTROM_PER_BOHR

# From positions in bohr to an energy and its gradient.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
Limits = dict[str, Any]

# geomeTRIC's limits, in hartree and hartree/bohr. Excited states have soft modes, for which its
# usual ones are too wide. The loose ones are for a minimum that is only passed through.
TIGHT: Limits = {"convergence_grms": 6e-5, "convergence_gmax": 1e-4}
USUAL: Limits = {}
LOOSE: Limits = {"convergence_set": "GAU_LOOSE", "convergence_energy": 1e-4}
# In bohr: the steps of the finite differences that find the softest mode, and that then measure it.
_SCREENING_STEP = 0.005
_MEASURING_STEP = 0.03
# In hartree/bohr^2: the error of the first, and the curvature that counts as negative.
_SCREENING_ERROR = 0.01
_NEGATIVE = -5e-4
# A molecule that is straight to within this share of its length has only two rotations.
_STRAIGHT = 1e-2


class NotMinimizedError(Exception):
    """geomeTRIC has given up. The message says why."""


def check_geometric() -> None:
    """Raise an error if the extra is missing."""
    require_extra("geometry", "a geometry search")


def minimize(
    objective: Objective, symbols: Sequence[str], start: np.ndarray, limits: Limits
) -> None:
    """Return once the last call of ``objective`` was at a stationary point."""
    from geometric import engine, errors, internal, molecule, optimize, params

    class Engine(engine.Engine):
        def calc(self, coords: np.ndarray, *_: Any, **__: Any) -> dict[str, Any]:
            energy, gradient = objective(coords.reshape(-1, 3).copy())
            return {"energy": energy, "gradient": gradient.ravel()}

    atoms = molecule.Molecule()
    atoms.elem, atoms.xyzs = list(symbols), [start * ANGSTROM_PER_BOHR]
    atoms.build_topology()
    coordinates = internal.DelocalizedInternalCoordinates(atoms, build=True)
    # The objective counts the steps itself.
    settings = params.OptParams(maxiter=sys.maxsize, **limits)
    # The folder is only for an engine's files, and this one has none.
    arguments = start.flatten(), atoms, coordinates, Engine(atoms), os.devnull, settings
    try:
        optimize.Optimizer(*arguments).optimizeGeometry()
    except (errors.Error, np.linalg.LinAlgError) as error:
        raise NotMinimizedError(f"geomeTRIC failed: {error}") from None


def downhill_mode(objective: Objective, positions: np.ndarray) -> np.ndarray | None:
    """A direction of negative curvature at a stationary point; None at a minimum."""
    centred = positions - positions.mean(axis=0)
    translations = [np.tile(axis, len(positions)) for axis in np.eye(3)]
    rotations = [np.cross(axis, centred).ravel() for axis in np.eye(3)]
    modes = null_space(np.array(translations + rotations), _STRAIGHT).T

    def slopes(step: np.ndarray) -> np.ndarray:
        return np.asarray(modes @ objective(positions + step.reshape(-1, 3))[1].ravel())

    here, rows = slopes(np.zeros(positions.size)), []
    for done, mode in enumerate(modes):
        report_stage("Testing for a saddle point", done, len(modes))
        rows.append((slopes(_SCREENING_STEP * mode) - here) / _SCREENING_STEP)
    curvatures, vectors = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / 2)
    for vector in vectors.T[curvatures < _SCREENING_ERROR]:
        step = _MEASURING_STEP * vector @ modes
        if vector @ (slopes(step) - slopes(-step)) / (2 * _MEASURING_STEP) < _NEGATIVE:
            return np.asarray(vector @ modes).reshape(-1, 3)
    return None
