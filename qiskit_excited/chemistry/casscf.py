"""State-averaged CASSCF: our method finds the states, and PySCF takes each step of the orbitals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from pyscf import gto, mcscf

from qiskit_excited.chemistry.series import Series, symmetric_space
from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.core.progress import report_stage
from qiskit_excited.molecules.full_groups import FullGroup
from qiskit_excited.molecules.lowdin import group_average
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of

# The states' mean electronic energy, and their mean one- and two-body density matrices.
Mean = tuple[float, np.ndarray, np.ndarray]


class StateAverage:
    """The lowest states of some blocks, each with the same weight. Call it for their `Mean`.

    The number in each block is fixed, so states of different blocks may cross freely, and the mean
    does not change when two states of one block swap. Each block keeps its circuits between calls.

    Attributes:
        counts: How many states of each block there are. It may be changed.
    """

    def __init__(
        self,
        options: SolveOptions,
        particles: tuple[int, int],
        info: OrbitalInfo,
        counts: Mapping[Block, int],
    ) -> None:
        self.counts, self._shape = counts, (particles, info.irreps, info.irrep_names)
        self._options = replace(options, callback=None, trains_for_device=False)
        self._series: dict[Block, Series] = {}

    def results(
        self, one_body: np.ndarray, two_body: np.ndarray, *, is_provisional: bool = False
    ) -> list[ExcitedStatesResult]:
        """Each block's states for ``h_pq`` and ``(pq|rs)``."""
        space, results = symmetric_space(one_body, two_body, *self._shape), []
        for block, count in self.counts.items():
            if block not in self._series:
                self._series[block] = Series(replace(self._options, **block._asdict()))
            results.append(self._series[block].solve(space, count, is_provisional=is_provisional))
        return results

    def __call__(self, one_body: np.ndarray, two_body: np.ndarray) -> Mean:
        results = self.results(one_body, two_body, is_provisional=True)
        densities = [
            states_of(result).densities(index, index, two_body=True).summed()
            for result in results
            for index in range(len(result.eigenvalues))
        ]
        one, two = (
            np.mean([d.values.real for d in each], 0) for each in zip(*densities, strict=True)
        )
        energy = np.concatenate([result.eigenvalues for result in results]).mean()
        # Shot noise leaves the matrices slightly unsymmetric.
        return float(energy), (one + one.T) / 2, (two + two.transpose(1, 0, 3, 2)) / 2


@dataclass(frozen=True, eq=False)
class CASSCFResult:
    """The orbitals of lowest mean energy that were reached.

    Attributes:
        density: The states' mean one-body density matrix in them; None if no step was finished.
        mean_energy: The states' mean total energy, or None likewise.
        stopped: Why the run ended early (Ctrl-C, a shot budget), or None.
    """

    orbitals: np.ndarray
    density: np.ndarray | None = None
    mean_energy: float | None = None
    steps: int = 0
    converged: bool = False
    stopped: str | None = None


def run_casscf(
    mean_field: MeanField,
    start: np.ndarray,
    mean_of: Callable[[np.ndarray, np.ndarray], Mean],
    *,
    noise: float = 0.0,
    for_gradients: bool = False,
    max_steps: int = 100,
) -> CASSCFResult:
    """Minimise the mean energy of some states, by turns in the states and in the orbitals.

    PySCF's own driver also couples the two within a step. That can keep oscillating, as it does
    for water, and without it longer steps take no more time in all.

    Args:
        mean_field: The molecule and its active space.
        start: The frozen, active and empty orbitals to start from.
        mean_of: Solves for the active orbitals' ``h_pq`` and ``(pq|rs)``.
        noise: The standard error of the mean energy.
        for_gradients: Whether to converge as far as nuclear gradients need. Those are off by about
            the orbital gradient.
        max_steps: On shots it is a tenth of this, since each step pays for all the states again.
    """
    report_stage("Optimising orbitals")
    casscf = mean_field.active_space(mcscf.CASSCF)
    casscf.mo_coeff = orbitals = mean_field.tagged(start)
    hcore, core, active = casscf.get_hcore(), slice(casscf.ncore), mean_field.active
    # A single state's energy is of first order in the orbitals' error, unlike the mean, so the aim
    # is tighter than PySCF's own.
    energy_tol = max(1e-8, 2 * noise)
    gradient_tol, flat_gradient = (1e-6, 2e-5) if for_gradients else (np.sqrt(energy_tol), 3e-4)
    if for_gradients:  # or PySCF's search for a step cannot find so small a one
        casscf.ah_conv_tol = casscf.ah_lindep = 1e-16
    length = longest = casscf.max_stepsize if noise else 0.1
    best, guess, energy, gain = CASSCFResult(start), None, np.inf, np.inf
    one, gradient, angle = np.zeros(()), np.inf, np.inf
    try:
        for steps in range(1 + (max_steps // 10 if noise else max_steps)):
            eris, one_body = casscf.ao2mo(orbitals), orbitals.T @ hcore @ orbitals
            effective, before = np.asarray(one_body + eris.vhf_c), (energy, gain, one)
            energy, one, two = mean_of(effective[active, active], eris.ppaa[active, active])
            energy += casscf.energy_nuc() + np.trace((one_body + effective)[core, core])
            gain, change = before[0] - energy, np.linalg.norm(one - before[2])
            if steps:
                is_steady = change < 3 * gradient_tol and (noise or angle < casscf.small_rot_tol)
                is_tight = abs(gain) < energy_tol and gradient < gradient_tol and is_steady
                # A nearly empty orbital can drift for a hundred steps and change no energy that
                # matters. So once the gains have stopped halving, a looser limit will do.
                is_crawling = gradient < flat_gradient and abs(before[1]) / 2 < abs(gain) < 1e-6
                converged = bool(is_tight or is_crawling)
                if converged or best.mean_energy is None or energy < best.mean_energy:
                    best = CASSCFResult(np.array(orbitals), one, float(energy))
                best = replace(best, steps=steps, converged=converged)
                report_stage("Optimising orbitals", steps)
                if converged:
                    break
            else:
                _keep_symmetric(casscf, mean_field.group, start, one)
            length = 0.3 * length if gain < energy_tol else np.sqrt(longest * length)
            densities = (lambda each=each: each for each in (None, one, two))
            rotation, slopes, _, guess = next(
                casscf.rotate_orb_cc(orbitals, *densities, eris, guess, 0.3 * gradient_tol, length)
            )
            del eris  # they are the largest arrays, and the next are about to be made
            gradient, angle = float(np.linalg.norm(slopes)), np.abs(np.triu(rotation, 1)).max()
            orbitals = casscf.rotate_mo(orbitals, rotation)
    except STOPS as stop:
        return replace(best, stopped=stop_reason(stop))
    return best


def splits_levels(molecule: gto.Mole, group: FullGroup | None, info: OrbitalInfo) -> bool:
    """Whether the frozen or the active space lacks a symmetry that makes states degenerate."""
    filled = np.eye(len(info.irreps))
    return _symmetry(molecule, group, info.all_coefficients, info.active.start, filled)[1]


def _keep_symmetric(
    casscf: mcscf.mc1step.CASSCF, group: FullGroup | None, start: np.ndarray, density: np.ndarray
) -> None:
    """Allow only the rotations that keep the whole group, beyond the subgroup that PySCF knows.

    The symmetric solution can be a saddle point, as for benzene, and the orbitals below it split
    the degenerate states. The rotations stay free if the start is not symmetric to begin with.
    """
    # Symmetric rotations do not change how the group acts on the orbitals, so one average serves.
    average, is_broken = _symmetry(casscf.mol, group, start, casscf.ncore, density)
    if average is None or is_broken:
        return
    derivatives, rotation = casscf.gen_g_hop, casscf.update_rotate_matrix

    def projected(step: np.ndarray) -> np.ndarray:
        return np.asarray(casscf.pack_uniq_var(average(casscf.unpack_uniq_var(step))))

    def symmetric_derivatives(*arguments: object) -> tuple[object, ...]:
        gradient, update, hessian, diagonal = derivatives(*arguments)

        def symmetric_hessian(step: np.ndarray) -> np.ndarray:
            # The other directions get a curvature of one, so that the search leaves them alone.
            within = projected(step)
            return projected(hessian(within)) + (step - within)

        return projected(gradient), update, symmetric_hessian, diagonal

    casscf.gen_g_hop = symmetric_derivatives
    casscf.update_rotate_matrix = lambda step, *before: rotation(projected(step), *before)


def _symmetry(
    molecule: gto.Mole,
    group: FullGroup | None,
    orbitals: np.ndarray,
    core: int,
    density: np.ndarray,
) -> tuple[Callable[[np.ndarray], np.ndarray] | None, bool]:
    """The group's average of matrices, and whether the spaces or the active density break it.

    Coordinates that are rounded to three decimals in angstrom lie up to 0.003 bohr off the group,
    and leave an asymmetry below 0.01. Without degenerate irreps there is nothing to keep.
    """
    if group is None or not group.has_degenerate_irreps or group.distance > 3e-3:
        return None, False
    average = group_average(molecule, group, orbitals)
    matrices, active = np.zeros((3, *orbitals.shape[1:] * 2)), slice(core, core + len(density))
    matrices[0, :core, :core] = np.eye(core)
    matrices[1:, active, active] = np.eye(len(density)), density
    return average, bool(np.abs(average(matrices) - matrices).max() > 0.01)
