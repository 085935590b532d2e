"""PySCF's state-averaged CASSCF, with one of our methods finding the states at every step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import mcscf
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.chemistry.pyscf_solver import PySCFSolver
from qiskit_excited.core.errors import STOPS, doubts_withheld, stop_reason
from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.core.progress import report_stage
from qiskit_excited.molecules.orbitals.mean_field import MeanField, all_orbitals
from qiskit_excited.molecules.problem import molecular_problem
from qiskit_excited.solvers.request import MethodRequest

# In hartree. A single state's energy is of first order in the orbitals' error, unlike the mean, so
# the aim is tighter than PySCF's own.
_ENERGY_TOLERANCE = 1e-8
# A nearly empty orbital can drift for a hundred steps and change no energy that matters. So once
# the gains have stopped halving, PySCF's default gradient will do, with gains below the second.
_SUFFICIENT_GRADIENT = 3e-4
_SUFFICIENT_GAIN = 1e-6
# On shots, a change of the average by fewer standard errors than this may be noise.
_NOISE_FACTOR = 2
# Each step on shots pays for all the states again.
_MAX_STEPS_ON_SHOTS = 10


@dataclass(frozen=True)
class Optimized:
    """The outcome of an optimisation.

    Attributes:
        problem: The problem in the best orbitals that were reached.
        averaged: How many states of each block were averaged.
        stopped: Why it ended early (Ctrl-C, a shot budget), or None.
    """

    problem: ElectronicStructureProblem
    averaged: Mapping[Block, int]
    steps: int
    converged: bool
    stopped: str | None = None


class _Progress:
    """PySCF's callback. It keeps the orbitals with the lowest mean energy, and ends a crawl."""

    def __init__(self) -> None:
        self.steps, self.has_settled = 0, False
        self.best: tuple[np.ndarray, np.ndarray] | None = None
        self._lowest = self._last_gain = np.inf

    def __call__(self, variables: dict[str, Any]) -> None:
        if variables["rota"] is not None:
            return  # within a step, when the orbitals have yet to be rotated
        self.steps, gain = variables["imacro"], abs(variables["de"])
        report_stage("Optimising orbitals", self.steps)
        is_flat = variables["norm_gorb0"] < _SUFFICIENT_GRADIENT
        self.has_settled = variables["conv"] or (
            is_flat and self._last_gain / 2 < gain < _SUFFICIENT_GAIN
        )
        if self.has_settled:
            variables["casscf"].max_cycle_macro = self.steps
        if self.has_settled or variables["e_tot"] < self._lowest:
            self._lowest = variables["e_tot"]
            self.best = np.array(variables["mo"]), variables["casdm1"]
        self._last_gain = gain


def block_solver(request: MethodRequest, block: Block, count: int) -> Any:
    """The ``fcisolver`` for the lowest states of a block."""
    options = {name: value for name, value in request.options.items() if name != "callback"}
    solver = PySCFSolver(
        request.method, request.estimator, request.sampler, block.multiplicity, request.seed,
        mapper=request.mapper, **options,
    )  # fmt: skip
    solver.wfnsym, solver.nroots = block.irrep, count
    return solver


def optimized(
    request: MethodRequest,
    mean_field: MeanField,
    problem: ElectronicStructureProblem,
    averaged: Mapping[Block, int],
    *,
    noise: float = 0.0,
) -> Optimized:
    """Minimise the mean energy of the lowest states of some blocks.

    The number in each block is fixed, so states of different blocks may cross freely, and the mean
    does not change when two states of one block swap.

    Args:
        request: The method that finds the states.
        mean_field: The problem's molecule.
        problem: Its orbitals are the start, and are kept if no step is finished.
        averaged: How many states of each block to average.
        noise: The standard error of the mean energy.
    """
    report_stage("Optimising orbitals")
    info: OrbitalInfo = vars(problem)["orbital_info"]
    if not info.core_irreps and not info.virtual_irreps:
        return Optimized(problem, averaged, 0, True)  # no rotation could change an energy
    casscf, progress = mean_field.active_space(mcscf.CASSCF), _Progress()
    total = sum(averaged.values())
    solvers = [block_solver(request, *each) for each in averaged.items()]
    mcscf.state_average_mix_(casscf, solvers, [1 / total] * total)
    casscf.conv_tol, casscf.canonicalization = max(_ENERGY_TOLERANCE, _NOISE_FACTOR * noise), False
    if noise:
        casscf.max_cycle_macro, casscf.max_cycle_micro = _MAX_STEPS_ON_SHOTS, 1
        casscf.small_rot_tol = 0
    stopped = None
    try:
        # The states of the last step are found once more, and judged then.
        with doubts_withheld():
            casscf.kernel(mean_field.tagged(all_orbitals(info)), callback=progress)
    except STOPS as stop:
        stopped = stop_reason(stop)
    if progress.best is not None:
        core, active, empty = mean_field.natural(*progress.best)
        problem = molecular_problem(mean_field.exact, core, active, empty, info)
    return Optimized(problem, averaged, progress.steps, bool(progress.has_settled), stopped)
