"""One point of a scan: the job that solves it, and the overlaps of its states with another's."""

from __future__ import annotations

from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array

from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.diagnostics import Code, Diagnostic, collected
from qiskit_excited.core.errors import INTERRUPTED, ExcitedStatesError, ShotBudgetError
from qiskit_excited.core.orbitals import ActiveSpace, Block, OrbitalInfo
from qiskit_excited.core.progress import stages_within
from qiskit_excited.evaluation.devices import takes_shots
from qiskit_excited.fermions.ci_vector import spin_strings
from qiskit_excited.molecules.lowdin import orbital_overlap, shared_operations
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.states import States
from qiskit_excited.workflows.reference import with_exact
from qiskit_excited.workflows.solve import spectrum_of

_NO_REFERENCE = Code("no-fci-reference", "no FCI reference: {cause}")


@dataclass(frozen=True, eq=False)
class Wavefunctions:
    """The states of one point as sums of determinants, which can be compared between geometries.

    Attributes:
        determinants: Masks of the filled spin orbitals, the spin-up ones in the low bits.
        amplitudes: States by determinants, whose creators stand in ascending order.
    """

    determinants: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def of(
        cls, states: States, particles: tuple[int, int], most: int = 4000, weight: float = 0.9999
    ) -> Wavefunctions | None:
        """The states' parts with these electron counts; None if their amplitudes are not known.

        Following needs overlaps to a per cent, so each state keeps only its leading determinants.
        """
        leading = []
        for index in range(len(states.summaries)):
            if (vector := states.ci_vector(index)) is None:
                return None
            _, determinants, coefficients = vector.leading(most, weight).with_electrons(particles)
            leading.append(dict(zip(determinants.tolist(), coefficients.tolist(), strict=True)))
        masks = sorted(set().union(*leading))
        amplitudes = [[state.get(mask, 0) for mask in masks] for state in leading]
        return cls(np.array(masks, dtype="<u8"), np.array(amplitudes, dtype="<c8"))


@dataclass(frozen=True)
class SolvedPoint:
    """What comes back from a worker.

    Attributes:
        wavefunctions: The states, while their overlaps with a neighbour's may still be needed.
        orbitals: Their orbitals, if those were optimised.
    """

    spectrum: Spectrum
    wavefunctions: Wavefunctions | None = None
    orbitals: OrbitalInfo | None = None

    @property
    def averaged(self) -> Counter[Block]:
        """How many states of each block the orbitals were optimised for."""
        listed = self.spectrum.run.get("optimization", {}).get("averaged", ())
        return Counter({Block(e["multiplicity"], e["irrep"]): e["states"] for e in listed})

    def with_diagnostics(self, *diagnostics: Diagnostic) -> SolvedPoint:
        """The point with these in its spectrum, so that a rerun reports them too."""
        every = tuple(dict.fromkeys([*self.spectrum.diagnostics, *diagnostics]))
        return replace(self, spectrum=replace(self.spectrum, diagnostics=every))


def primitive_of(options: SolveOptions) -> object:
    """The sampler or the estimator, whichever the method runs on."""
    return options.sampler if options.entry.only_samples else options.estimator


def solve_point(
    space: ActiveSpace,
    options: SolveOptions,
    exact: bool,
    name: str,
    start: OrbitalInfo | None = None,
    averaged: Counter[Block] | None = None,
) -> SolvedPoint:
    """Solve, and keep of the solver's result only what following the states needs.

    Args:
        space: The point's own orbitals and integrals.
        options: Those of every point.
        exact: Whether to add the FCI energies.
        name: What the point is called in the progress.
        start: A neighbour's optimised orbitals, to start from if they fit.
        averaged: The states that the optimisation is to average at least.

    Raises:
        KeyboardInterrupt, ShotBudgetError: The run was stopped, so the point may lack a state.
    """
    begun = space
    if averaged and space.orbital_info is not None:
        info = replace(space.orbital_info, averaged_states=tuple(averaged.items()))
        begun = replace(space, orbital_info=info)
        if start and (orbitals := (mean_field := MeanField(space)).resembling(start)):
            begun = mean_field.space_in(orbitals, info)
    # On a device no warning is held back, since it may keep shots from being wasted.
    holding = nullcontext(list[Diagnostic]()) if takes_shots(primitive_of(options)) else collected()
    with holding as found, stages_within(lambda: name):
        spectrum = spectrum_of(begun, options)
    if reason := spectrum.stopped:
        raise KeyboardInterrupt if reason == INTERRUPTED else ShotBudgetError(reason)
    wavefunctions = optimized = None
    if (solved := spectrum._solved) is not None:
        wavefunctions = Wavefunctions.of(solved.states, space.particles)
        optimized = solved.space.orbital_info if "optimization" in spectrum.run else None
    try:
        spectrum = with_exact(spectrum, space) if exact else spectrum
    except ExcitedStatesError as error:
        found.append(_NO_REFERENCE(cause=str(error)))
    point = SolvedPoint(replace(spectrum, result=None, _solved=None), wavefunctions, optimized)
    return point.with_diagnostics(*found)


def squared_overlaps(
    first: Wavefunctions | None,
    second: Wavefunctions | None,
    first_space: ActiveSpace,
    second_space: ActiveSpace,
    *,
    lost: float = 0.6,
    gain: float = 0.05,
) -> np.ndarray | None:
    """``|<first_i|second_j>|^2``, each state in its own space's orbitals; None if unknown.

    Where k cuts through a degenerate level, chance picks which members are kept. Members that are
    kept are then paired, and each pair gets the overlap of the one with the other's whole level.
    That is tried if a state keeps less than ``lost`` of its weight among the other point's, and
    taken if the level holds ``gain`` more of it.
    """
    before, after, size = (
        first_space.orbital_info,
        second_space.orbital_info,
        first_space.num_orbitals,
    )
    if not (first and second and first.determinants.size and second.determinants.size):
        return None
    is_alike = (size, first_space.particles) == (second_space.num_orbitals, second_space.particles)
    orbitals = orbital_overlap(before, after) if is_alike else None
    if before is None or after is None or orbitals is None or len({*orbitals.shape}) > 1:
        return None
    weights = _weights(first, second, orbitals, size)
    kept = np.minimum.outer(weights.sum(axis=1), weights.sum(axis=0))
    if kept.min() < lost and (operations := shared_operations(after, before)):
        # By Schur's lemma, the mean of |g psi><g psi| over a group is the projector on psi's level
        # divided by the level's size.
        mean = sum(_weights(first, second, orbitals @ each, size) for each in operations)
        own = sum(_weights(second, second, each, size) for each in operations)
        in_level = np.minimum(mean / np.diag(own), 1).round(6)
        for pair in zip(*linear_sum_assignment(in_level + weights, maximize=True), strict=True):
            if in_level[pair] > kept[pair] + gain:
                weights[pair] = in_level[pair]
    return weights


def _weights(
    first: Wavefunctions, second: Wavefunctions, orbitals: np.ndarray, size: int
) -> np.ndarray:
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
    weights = np.abs(np.linalg.det(orbitals[core, core]) ** 2 * np.array(overlaps)) ** 2
    return weights.round(6)  # about what single-precision amplitudes give


def _by_spin(states: Wavefunctions, size: int) -> tuple[list[np.ndarray], list[coo_array]]:
    """The filled orbitals of each string of each spin, and each state as up by down strings."""
    up, down = spin_strings(states.determinants, size)
    strings, indices = zip(*(np.unique(s, return_inverse=True) for s in (up, down)), strict=True)
    filled = [np.array([set_bits(int(mask)) for mask in masks], dtype=int) for masks in strings]
    return filled, [coo_array((row.astype(complex), indices)) for row in states.amplitudes]


def _minors(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.array([np.linalg.det(matrix[row][:, columns].transpose(1, 0, 2)) for row in rows])
