"""A molecule's states at one geometry after another, each found from those of the last."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from pyscf import mcscf
from scipy.linalg import polar

from qiskit_excited.chemistry.derivatives.active_states import ActiveStates
from qiskit_excited.chemistry.derivatives.hartree_fock import HartreeFockResponse
from qiskit_excited.chemistry.derivatives.state_average import StateAverageResponse
from qiskit_excited.chemistry.refinement.casscf import run_casscf
from qiskit_excited.chemistry.refinement.corrections import corrected_energies, correction_doubts
from qiskit_excited.chemistry.refinement.orbital_optimization import block_solver
from qiskit_excited.core.errors import InputError, doubts_withheld
from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.molecules.mean_field import MeanField, all_orbitals
from qiskit_excited.molecules.orbitals.overlap import carried
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.molecules.orbitals.scf import converge
from qiskit_excited.molecules.problem import molecular_problem
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of
from qiskit_excited.solvers.selection import joined_results
from qiskit_excited.workflows.geometries.anchor import Anchor

# A state that keeps less of its weight among the new states than this has left them, and an active
# orbital that overlaps the new ones less than this has left the active space.
_LOST = 0.5
# This many further roots are tried for such a state.
_MAX_FURTHER_ROOTS = 3


class DeadEndError(Exception):
    """The search cannot go on from here. The message says why."""


@dataclass(frozen=True, eq=False)
class Point:
    """The states at one geometry, lowest first.

    Attributes:
        anchor: What the next geometry starts from.
        followed: The index of the state that is followed, or those of the two.
        results: The method's own result for each multiplicity.
        order: The place of each state among those of the results.
        has_jumped: Whether the energies jump on the way here, since an active orbital gave way to
            another, or a further state joined the average.
    """

    anchor: Anchor
    mean_field: MeanField
    states: ActiveStates
    multiplicities: tuple[int | None, ...]
    followed: tuple[int, ...]
    results: list[ExcitedStatesResult]
    order: np.ndarray
    has_jumped: bool = False


class Surface:
    """Finds the states without symmetry, since a search must be free to break it.

    Args:
        request: The method. Its solvers keep their circuits from one geometry to the next.
        info: The molecule and its active space.
        is_optimized: Whether the orbitals are optimised, or those of Hartree-Fock.
        may_add_roots: Whether further states may be found, where the followed one needs them.
    """

    def __init__(
        self, request: MethodRequest, info: OrbitalInfo, *, is_optimized: bool, may_add_roots: bool
    ) -> None:
        sizes = len(info.core_irreps), len(info.irreps), len(info.virtual_irreps)
        self._request, self._active = request, slice(sizes[0], sizes[0] + sizes[1])
        self._is_optimized = is_optimized and bool(sizes[0] + sizes[2])
        self._info = replace(
            info, point_group="C1", irrep_names={0: "A"}, screened=(), averaged_states=(),
            core_irreps=(0,) * sizes[0], irreps=(0,) * sizes[1], virtual_irreps=(0,) * sizes[2],
        )  # fmt: skip
        self._solvers: dict[int | None, Any] = {}
        # In Hartree-Fock orbitals they change no energy.
        self._further_roots = _MAX_FURTHER_ROOTS * (may_add_roots or not self._is_optimized)

    def at(self, positions: np.ndarray, before: Anchor) -> Point:
        """The states at these positions, in bohr."""
        molecules = (molecule_of(self._placed(each)) for each in (before.positions, positions))
        start = carried(before.orbitals, *molecules)
        mean_field = MeanField(self._placed(positions, start), may_fit=False)
        mean_field.group = None  # or the orbitals would be held to a symmetry that is nearly there
        counts, overlaps = Counter(dict(before.counts)), mean_field.exact.get_ovlp()
        for added in range(1 + self._further_roots):
            try:
                with doubts_withheld():
                    orbitals = self._orbitals(mean_field, start, counts)
                overlap = orbitals[:, self._active].T @ overlaps @ start[:, self._active]
                # The method works in the active orbitals most like the last, so its circuits fit.
                anchor = replace(
                    before, positions=positions, orbitals=orbitals, counts=tuple(counts.items()),
                    rotation=polar(overlap)[0] @ before.rotation,
                )  # fmt: skip
                point = self._followed(mean_field, anchor)
            except InputError:  # there is no further root
                if not added:
                    raise
                break
            if point is not None:
                is_swapped = np.linalg.svd(overlap, compute_uv=False).min() < _LOST
                return replace(point, has_jumped=bool(is_swapped or (added and self._is_optimized)))
            counts.update(set(before.multiplicities))
        raise DeadEndError(
            "another state has pushed the one that is followed out of those that are found; start "
            "again with a larger k (--states)"
        )

    def gradient(self, point: Point, shares: Mapping[int, float]) -> np.ndarray:
        """That of a sum of the states' energies, whose shares add up to 1."""
        if self._is_optimized:
            return StateAverageResponse(point.states).gradient(shares)
        try:
            response = HartreeFockResponse(point.mean_field, point.anchor.orbitals)
        except InputError as refusal:
            raise DeadEndError(str(refusal)) from None
        states = point.states.rotated(point.anchor.rotation.T)
        parts = [share * response.derivative(states, i, i) for i, share in shares.items()]
        return np.asarray(np.sum(parts, axis=0))

    def corrected(self, point: Point, correction: str) -> tuple[np.ndarray, list[str | None]]:
        """Each state's total energy with the correction, and why that is not to be trusted."""
        info = self._placed(point.anchor.positions, point.states.casscf.mo_coeff)
        mean_field, size = MeanField(info), all_orbitals(info).shape[1]
        spaces = np.split(np.arange(size), [self._active.start, self._active.stop])
        core, active, empty = map(mean_field.orbitals.take, spaces)
        problem = molecular_problem(mean_field.exact, core, active, empty, info)
        states = states_of(
            reduce(lambda a, b: joined_results(a, b, range(len(b.eigenvalues))), point.results)
        )
        energies = corrected_energies(correction, mean_field, problem, states).values
        doubts = correction_doubts(correction, states, energies)
        constant = sum(problem.hamiltonian.constants.values())
        return energies[point.order] + constant, [doubts[index] for index in point.order]

    def _placed(self, positions: np.ndarray, orbitals: np.ndarray | None = None) -> OrbitalInfo:
        symbols = [symbol for symbol, _ in self._info.atoms]
        atoms = tuple((s, (x, y, z)) for s, (x, y, z) in zip(symbols, positions, strict=True))
        if orbitals is None:
            return replace(self._info, atoms=atoms)
        core, active, empty = np.hsplit(orbitals, [self._active.start, self._active.stop])
        return replace(
            self._info, atoms=atoms, core_coefficients=core, coefficients=active,
            virtual_coefficients=empty,
        )  # fmt: skip

    def _solvers_for(self, counts: Counter[int | None]) -> list[Any]:
        for multiplicity, count in counts.items():
            if multiplicity not in self._solvers:
                block = Block(multiplicity, None)
                self._solvers[multiplicity] = block_solver(self._request, block, count)
            self._solvers[multiplicity].nroots = count
        return [self._solvers[multiplicity] for multiplicity in counts]

    def _orbitals(
        self, mean_field: MeanField, start: np.ndarray, counts: Counter[int | None]
    ) -> np.ndarray:
        if self._is_optimized:
            progress = run_casscf(mean_field, start, self._solvers_for(counts), for_gradients=True)
            if progress.stopped:
                raise KeyboardInterrupt
            if not progress.has_settled or progress.best is None:
                raise DeadEndError("the optimisation of the orbitals did not converge")
            return progress.best[0]
        if self._active.stop - self._active.start == start.shape[1]:
            return start  # no energy depends on the orbitals
        solution = converge(mean_field.exact, mean_field.orbitals)
        if not solution.converged:
            raise DeadEndError("Hartree-Fock did not converge")
        found, wanted = solution.orbitals, mean_field.orbitals.occupations[self._active]
        overlap = found.coefficients.T @ mean_field.exact.get_ovlp() @ start[:, self._active]
        likest = np.argsort(-(overlap**2).sum(axis=1), kind="stable")
        closed, single, empty = (likest[found.occupations[likest] == n] for n in (2, 1, 0))
        filled, unfilled = (wanted == 2).sum(), (wanted == 0).sum()
        active = np.concatenate([closed[:filled], single, empty[:unfilled]])
        return found.coefficients[:, np.concatenate([closed[filled:], active, empty[unfilled:]])]

    def _followed(self, mean_field: MeanField, anchor: Anchor) -> Point | None:
        """The states in the anchor's orbitals; None if those that it follows are not among them."""
        orbitals = np.array(anchor.orbitals)
        orbitals[:, self._active] = orbitals[:, self._active] @ anchor.rotation
        casci = mean_field.active_space(mcscf.CASCI)
        solvers = self._solvers_for(Counter(dict(anchor.counts)))
        integrals = casci.get_h1eff(orbitals)[0], casci.get_h2eff(orbitals[:, self._active])
        vectors = []
        for solver in solvers:
            found = solver.kernel(*integrals, casci.ncas, casci.nelecas)[1]
            vectors += found if isinstance(found, list) else [found]
        states = ActiveStates.of(mean_field, orbitals, vectors)
        order = np.argsort(states.energies, kind="stable")
        states = states.taken(order)
        weights = np.tensordot(anchor.vectors, states.vectors, ([1, 2], [1, 2])) ** 2
        if weights.sum(axis=1).min() < _LOST:
            return None
        # Near a crossing the two mix freely, so it is the pair that is followed.
        followed = sorted(np.argsort(-weights.sum(axis=0), kind="stable")[: len(weights)].tolist())
        multiplicities = tuple(states.multiplicities)
        anchor = replace(
            anchor,
            vectors=np.array([states.vectors[index] for index in followed]),
            multiplicities=tuple(multiplicities[index] for index in followed),
        )
        results = [solver.result for solver in solvers]
        return Point(anchor, mean_field, states, multiplicities, tuple(followed), results, order)
