"""One run of PySCF's state-averaged CASSCF: its settings, and when it has gone far enough."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import mcscf

from qiskit_excited.chemistry.refinement.symmetric_steps import keep_symmetric
from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.progress import report_stage
from qiskit_excited.molecules.mean_field import MeanField

# In hartree. A single state's energy is of first order in the orbitals' error, unlike the mean, so
# the aim is tighter than PySCF's own.
_ENERGY_TOLERANCE = 1e-8
# A nearly empty orbital can drift for a hundred steps and change no energy that matters. So once
# the gains have stopped halving, PySCF's default gradient will do, with gains below the second.
_SUFFICIENT_GRADIENT = 3e-4
_SUFFICIENT_GAIN = 1e-6
# PySCF's coupling of orbitals and states within a step can keep oscillating, as it does for water.
# Without it, steps of up to this many radians take no longer in all.
_STEP_LENGTH, _MAX_STEPS = 0.1, 100
# On shots, a change of the average by fewer standard errors than this may be noise.
_NOISE_FACTOR = 2
# Each step on shots pays for all the states again.
_MAX_STEPS_ON_SHOTS = 10
# A nuclear gradient is off by about the orbital gradient. This is the aim for that, what will do
# in a crawl, and the tolerance at which PySCF's search for a step still finds so small a one.
_TIGHT_GRADIENT = 1e-6
_SUFFICIENT_TIGHT_GRADIENT = 2e-5
_TIGHT_STEP_TOLERANCE = 1e-16


class Progress:
    """PySCF's callback. It keeps the orbitals with the lowest mean energy, and ends a crawl.

    Attributes:
        best: Those orbitals, and the states' mean one-body density matrix in them.
        mean_energy: That energy.
        stopped: Why the run ended early (Ctrl-C, a shot budget), or None.
    """

    def __init__(self, sufficient_gradient: float) -> None:
        self._sufficient_gradient = sufficient_gradient
        self.steps, self.has_settled = 0, False
        self.best: tuple[np.ndarray, np.ndarray] | None = None
        self.stopped: str | None = None
        self.mean_energy = self._last_gain = np.inf

    def __call__(self, variables: dict[str, Any]) -> None:
        if variables["rota"] is not None:
            return  # within a step, when the orbitals have yet to be rotated
        self.steps, gain = variables["imacro"], abs(variables["de"])
        is_flat = variables["norm_gorb0"] < self._sufficient_gradient
        self.has_settled = variables["conv"] or (
            is_flat and self._last_gain / 2 < gain < _SUFFICIENT_GAIN
        )
        if self.has_settled:
            variables["casscf"].max_cycle_macro = self.steps
        if self.has_settled or variables["e_tot"] < self.mean_energy:
            self.mean_energy = variables["e_tot"]
            self.best = np.array(variables["mo"]), variables["casdm1"]
        self._last_gain = gain
        report_stage("Optimising orbitals", self.steps)


def run_casscf(
    mean_field: MeanField,
    start: np.ndarray,
    solvers: Sequence[Any],
    noise: float = 0.0,
    *,
    for_gradients: bool = False,
) -> Progress:
    """Minimise the mean energy of all the solvers' roots.

    Args:
        mean_field: The molecule and its active space.
        start: All the orbitals to start from.
        solvers: An ``fcisolver`` for each block of states.
        noise: The standard error of the mean energy.
        for_gradients: Whether to converge as far as nuclear gradients need.
    """
    report_stage("Optimising orbitals")
    casscf = mean_field.active_space(mcscf.CASSCF)
    progress = Progress(_SUFFICIENT_TIGHT_GRADIENT if for_gradients else _SUFFICIENT_GRADIENT)
    total = sum(solver.nroots for solver in solvers)
    mcscf.state_average_mix_(casscf, solvers, [1 / total] * total)
    keep_symmetric(casscf, mean_field.group, start)
    casscf.conv_tol, casscf.canonicalization = max(_ENERGY_TOLERANCE, _NOISE_FACTOR * noise), False
    if for_gradients:
        casscf.conv_tol_grad = _TIGHT_GRADIENT
        casscf.ah_conv_tol = casscf.ah_lindep = _TIGHT_STEP_TOLERANCE
    if noise:
        casscf.max_cycle_macro, casscf.max_cycle_micro = _MAX_STEPS_ON_SHOTS, 1
        casscf.small_rot_tol = 0
    else:
        casscf.max_cycle_macro, casscf.max_cycle_micro = _MAX_STEPS, 1
        casscf.max_stepsize = _STEP_LENGTH
    try:
        casscf.kernel(mean_field.tagged(start), callback=progress)
    except STOPS as stop:
        progress.stopped = stop_reason(stop)
    return progress
