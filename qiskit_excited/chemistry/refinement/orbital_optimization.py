"""Optimises a problem's orbitals for given states, with one of our methods at every step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.chemistry.fcisolver.solver import PySCFSolver
from qiskit_excited.chemistry.refinement.casscf import run_casscf
from qiskit_excited.core.errors import doubts_withheld
from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.molecules.mean_field import MeanField, all_orbitals
from qiskit_excited.molecules.problem import molecular_problem
from qiskit_excited.solvers.request import MethodRequest


@dataclass(frozen=True)
class Optimized:
    """The outcome of an optimisation.

    Attributes:
        problem: The problem in the best orbitals that were reached.
        averaged: How many states of each block were averaged.
        stopped: Why it ended early (Ctrl-C, a shot budget), or None.
        mean_energy: The mean total energy of those states, if any step was taken.
    """

    problem: ElectronicStructureProblem
    averaged: Mapping[Block, int]
    steps: int
    converged: bool
    stopped: str | None = None
    mean_energy: float | None = None


def block_solver(request: MethodRequest, block: Block, count: int) -> Any:
    """The ``fcisolver`` for the lowest states of a block."""
    options = {name: value for name, value in request.options.items() if name != "callback"}
    solver = PySCFSolver(
        request.method, request.estimator, request.sampler, block.multiplicity, request.seed,
        mapper=request.mapper, **options,
    )  # fmt: skip
    solver.wfnsym, solver.nroots = block.irrep, count
    solver._takes_any_irrep = block.irrep is None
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
    info: OrbitalInfo = vars(problem)["orbital_info"]
    if not info.core_irreps and not info.virtual_irreps:
        return Optimized(problem, averaged, 0, True)  # no rotation could change an energy
    solvers = [block_solver(request, *each) for each in averaged.items()]
    # The states of the last step are found once more, and judged then.
    with doubts_withheld():
        progress = run_casscf(
            mean_field, all_orbitals(info), solvers, noise, for_gradients=request.for_gradients
        )
    energy = None
    if progress.best is not None:
        energy = float(progress.mean_energy)
        core, active, empty = mean_field.natural(*progress.best)
        problem = molecular_problem(mean_field.exact, core, active, empty, info)
    return Optimized(
        problem, averaged, progress.steps, bool(progress.has_settled), progress.stopped, energy
    )
