"""Keeps a CASSCF's orbitals as symmetric as the nuclei, beyond the subgroup that PySCF knows.

The symmetric solution can be a saddle point, as for benzene. PySCF then slides off it, to orbitals
that split the degenerate states.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.mean_field import all_orbitals
from qiskit_excited.molecules.orbitals.symmetrisation import group_average
from qiskit_excited.molecules.symmetry.full_groups import FullGroup

_Average = Callable[[np.ndarray], np.ndarray]

# In bohr. That takes in coordinates rounded to three decimals in angstrom.
_REACH = 3e-3
# Such rounding leaves less asymmetry than this in the orbital spaces and the mean density.
_SYMMETRIC = 0.01


def keep_symmetric(casscf: Any, group: FullGroup | None, start: np.ndarray) -> None:
    """Let a CASSCF make only the rotations that the whole group leaves as they are.

    It stays free if its start or the mean of its states is not symmetric in the first place.
    """
    # Symmetric rotations do not change how the group acts on the orbitals, so one average serves.
    if (average := _average(casscf.mol, group, start)) is None:
        return
    derivatives, rotation = casscf.gen_g_hop, casscf.update_rotate_matrix
    is_symmetric: bool | None = None

    def projected(step: np.ndarray) -> np.ndarray:
        if not is_symmetric:
            return step
        return np.asarray(casscf.pack_uniq_var(average(casscf.unpack_uniq_var(step))))

    def symmetric_derivatives(mo: Any, u: Any, density: np.ndarray, *others: Any) -> Any:
        nonlocal is_symmetric
        if is_symmetric is None:
            is_symmetric = _is_symmetric(average, start.shape[1], casscf.ncore, density)
        gradient, update, hessian, diagonal = derivatives(mo, u, density, *others)

        def symmetric_hessian(step: np.ndarray) -> np.ndarray:
            # The other directions get a curvature of one, so that the search leaves them alone.
            within = projected(step)
            return projected(hessian(within)) + (step - within)

        return projected(gradient), lambda *at: projected(update(*at)), symmetric_hessian, diagonal

    casscf.gen_g_hop = symmetric_derivatives
    casscf.update_rotate_matrix = lambda step, *before: rotation(projected(step), *before)


def splits_levels(molecule: Any, group: FullGroup | None, info: OrbitalInfo) -> bool:
    """Whether the frozen or the active space lacks a symmetry that makes states degenerate."""
    orbitals, core = all_orbitals(info), len(info.core_irreps)
    average, filled = _average(molecule, group, orbitals), np.eye(len(info.irreps))
    return average is not None and not _is_symmetric(average, orbitals.shape[1], core, filled)


def _average(molecule: Any, group: FullGroup | None, orbitals: np.ndarray) -> _Average | None:
    """The average of matrices in these orbitals; None if no group has degenerate irreps."""
    if group is None or not group.has_degenerate_irreps or group.distance > _REACH:
        return None
    return group_average(molecule, group, orbitals)


def _is_symmetric(average: _Average, size: int, core: int, density: np.ndarray) -> bool:
    """Whether the frozen space, the active space and the density within it are."""
    matrices, active = np.zeros((3, size, size)), slice(core, core + len(density))
    matrices[0, :core, :core] = np.eye(core)
    matrices[1:, active, active] = np.eye(len(density)), density
    return bool(np.abs(average(matrices) - matrices).max() < _SYMMETRIC)
