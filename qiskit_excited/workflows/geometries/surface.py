"""A molecule's states at one geometry after another, each found from those of the last."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from pyscf import ao2mo, mcscf
from scipy.linalg import polar

from qiskit_excited.chemistry.casscf import StateAverage, run_casscf
from qiskit_excited.chemistry.ci_vectors import real_vector
from qiskit_excited.chemistry.corrections import check_correction, corrected_energies
from qiskit_excited.chemistry.derivatives.ci_states import CIStates, StateAverageResponse
from qiskit_excited.chemistry.derivatives.hartree_fock import HartreeFockResponse
from qiskit_excited.chemistry.series import raise_if_stopped
from qiskit_excited.core.diagnostics import Diagnostic
from qiskit_excited.core.errors import ExcitedStatesError, InputError
from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.core.progress import progress_to
from qiskit_excited.molecules.basis import molecule_of
from qiskit_excited.molecules.lowdin import carried
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.molecules.scf import converge
from qiskit_excited.results.saved import array_from, array_text
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.result import joined_results, states_of
from qiskit_excited.solvers.states import States

# A state that keeps less of its weight among the new states than this has left them, and an active
# orbital that overlaps the new ones less than this has left the active space.
_LOST = 0.5
_ARRAYS = "positions", "orbitals", "rotation", "vectors"


class DeadEndError(ExcitedStatesError):
    """The search cannot go on from here. The message says why."""


@dataclass(frozen=True, eq=False)
class Restart:
    """What the next geometry's states are found from, and what a search saves in order to resume.

    Attributes:
        positions: Of the atoms, in bohr.
        orbitals: The frozen, active and empty ones.
        rotation: Takes those active orbitals to the ones that the method works in.
        vectors: The CI vector of each state that is followed.
        multiplicities: Those of the same states.
        counts: How many states of each multiplicity are found.
        strength: That of a crossing's penalty. At first the objective is nearly the upper state's
            energy, so the molecule goes where light would send it. From afar, a stronger penalty
            would close the gap by breaking a bond.
    """

    positions: np.ndarray
    orbitals: np.ndarray
    rotation: np.ndarray
    vectors: np.ndarray
    multiplicities: tuple[int | None, ...]
    counts: Counter[int | None]
    strength: float = 0.5

    def to_json(self) -> dict[str, object]:
        """With every digit."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        return {
            "strength": self.strength,
            "multiplicities": list(self.multiplicities),
            "counts": [list(each) for each in self.counts.items()],
            **{name: {"shape": [*a.shape], "data": array_text(a)} for name, a in arrays.items()},
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Restart:
        """The inverse of `to_json`."""
        return cls(
            multiplicities=tuple(spin and int(spin) for spin in saved["multiplicities"]),
            counts=Counter({spin and int(spin): int(count) for spin, count in saved["counts"]}),
            strength=float(saved["strength"]),
            **{n: array_from(saved[n]["data"], n).reshape(saved[n]["shape"]) for n in _ARRAYS},
        )


@dataclass(frozen=True, eq=False)
class Point:
    """The states at one geometry, lowest first.

    Attributes:
        followed: The index of the state that is followed, or those of the two.
        found: The method's own states, one multiplicity after another.
        order: The place of each state among those.
        has_jumped: Whether the energies jump on the way here, since an active orbital gave way to
            another, or a further state joined the average.
    """

    restart: Restart
    mean_field: MeanField
    states: CIStates
    followed: tuple[int, ...]
    found: States
    order: np.ndarray
    has_jumped: bool = False


class Surface:
    """Finds the states without symmetry, since a search must be free to break it.

    Args:
        options: The method. It keeps its circuits from one geometry to the next.
        info: The molecule and its active space.
        particles: The active electrons of each spin.
        may_add_roots: Whether further states may join the average, if the followed one needs them.
    """

    def __init__(
        self,
        options: SolveOptions,
        info: OrbitalInfo,
        particles: tuple[int, int],
        *,
        may_add_roots: bool,
    ) -> None:
        self._info, self._active = info.at(np.array([xyz for _, xyz in info.atoms])), info.active
        self._has_inactive = bool(info.core_irreps or info.virtual_irreps)
        self._is_optimized = options.optimize_orbitals and self._has_inactive
        self._average = StateAverage(options, particles, self._info, {})
        # In Hartree-Fock orbitals they change no energy.
        self._further_roots = 3 if may_add_roots or not self._is_optimized else 0

    def at(self, positions: np.ndarray, before: Restart) -> Point:
        """The states at these positions, in bohr."""
        old, new = (self._info.at(each) for each in (before.positions, positions))
        start = carried(before.orbitals, molecule_of(old), molecule_of(new))
        mean_field = MeanField(new.with_coefficients(start), may_fit=False)
        mean_field.group = None  # or the orbitals would be held to a symmetry that is nearly there
        counts, dual = before.counts, mean_field.exact.get_ovlp() @ start[:, self._active]
        for added in range(1 + self._further_roots):
            self._average.counts = {Block(spin, None): count for spin, count in counts.items()}
            try:
                with progress_to(lambda _: None):  # the search's own steps are progress enough
                    orbitals = self._orbitals(mean_field, start, dual)
                    overlap = orbitals[:, self._active].T @ dual
                    # The method works in the orbitals most like the last, so its circuits fit.
                    rotation = polar(overlap)[0] @ before.rotation
                    moved = replace(
                        before,
                        positions=positions,
                        orbitals=orbitals,
                        rotation=rotation,
                        counts=counts,
                    )
                    point = self._followed(mean_field, moved)
            except InputError:  # there is no further root
                if not added:
                    raise
                break
            if point is not None:
                is_swapped = np.linalg.svd(overlap, compute_uv=False).min() < _LOST
                return replace(point, has_jumped=bool(is_swapped or (added and self._is_optimized)))
            counts = counts + Counter(set(before.multiplicities))
        raise DeadEndError(
            "another state has pushed the one that is followed out of those that are found; start "
            "again with a larger k (--states)"
        )

    def gradient(self, point: Point, shares: Mapping[int, float]) -> np.ndarray:
        """That of a sum of the states' energies, whose shares add up to 1."""
        if self._is_optimized:
            return StateAverageResponse(point.states).gradient(shares)
        response = HartreeFockResponse(point.mean_field, point.restart.orbitals)
        states = point.states.rotated(point.restart.rotation.T)
        parts = [share * response.derivative(states, i, i) for i, share in shares.items()]
        return np.asarray(np.sum(parts, axis=0))

    def corrected(self, point: Point, name: str) -> tuple[np.ndarray, list[Diagnostic | None]]:
        """Each state's total energy with a correction, and why that is unreliable."""
        orbitals, constant = point.states.casscf.mo_coeff, point.states.casscf.get_h1eff()[1]
        mean_field = MeanField(self._info.at(point.restart.positions).with_coefficients(orbitals))
        energies = corrected_energies(name, mean_field, orbitals, constant, point.found).values
        flags = check_correction(name, point.found, energies)
        return energies[point.order] + constant, [flags[index] for index in point.order]

    def _orbitals(self, mean_field: MeanField, start: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """The optimised orbitals, or Hartree-Fock's with the active ones most like the last."""
        if not self._has_inactive:
            return start  # no energy depends on the orbitals
        if self._is_optimized:
            run = run_casscf(mean_field, start, self._average, for_gradients=True)
            raise_if_stopped(run.stopped)
            if not run.converged:
                raise DeadEndError("the optimisation of the orbitals did not converge")
            return run.orbitals
        solution = converge(mean_field.exact, mean_field.orbitals)
        if not solution.converged:
            raise DeadEndError("Hartree-Fock did not converge")
        found, wanted = solution.orbitals, mean_field.orbitals.occupations[self._active]
        likest = np.argsort(-((found.coefficients.T @ dual) ** 2).sum(axis=1), kind="stable")
        closed, single, empty = (likest[found.occupations[likest] == n] for n in (2, 1, 0))
        filled, unfilled = (wanted == 2).sum(), (wanted == 0).sum()
        active = np.concatenate([closed[:filled], single, empty[:unfilled]])
        return found.coefficients[:, np.concatenate([closed[filled:], active, empty[unfilled:]])]

    def _followed(self, mean_field: MeanField, restart: Restart) -> Point | None:
        """The states in these orbitals; None if those that are followed are not among them."""
        orbitals = np.array(restart.orbitals)
        orbitals[:, self._active] = orbitals[:, self._active] @ restart.rotation
        casci = mean_field.active_space(mcscf.CASCI)
        two_body = ao2mo.restore(1, casci.get_h2eff(orbitals[:, self._active]), casci.ncas)
        results = self._average.results(casci.get_h1eff(orbitals)[0], two_body)
        found = states_of(
            reduce(lambda a, b: joined_results(a, b, range(len(b.eigenvalues))), results)
        )
        vectors = [
            real_vector(found, i, casci.ncas, casci.nelecas) for i in range(restart.counts.total())
        ]
        states = CIStates.of(mean_field, orbitals, [each for each in vectors if each is not None])
        order = np.argsort(states.energies, kind="stable")
        states = states.taken(order)
        weights = np.tensordot(restart.vectors, states.vectors, ([1, 2], [1, 2])) ** 2
        if weights.sum(axis=1).min() < _LOST:
            return None
        # Near a crossing the two mix freely, so it is the pair that is followed.
        followed = sorted(np.argsort(-weights.sum(axis=0), kind="stable")[: len(weights)].tolist())
        own = states.taken(np.array(followed))
        restart = replace(
            restart, vectors=np.array(own.vectors), multiplicities=(*own.multiplicities,)
        )
        return Point(restart, mean_field, states, tuple(followed), found, order)
