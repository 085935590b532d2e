"""The part of PySCF's ``fcisolver`` protocol that reads states, be they vectors or measured."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from pyscf.fci.direct_spin1 import FCISolver, FCIvector

from qiskit_excited.chemistry.fcisolver.measured_state import MeasuredState, refuse_ci_vector
from qiskit_excited.fermions.ci_vector import CIVector, fits_whole
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of

State = np.ndarray | MeasuredState

# An amplitude this small changes an energy by less than a microhartree.
_MAX_TRACE = 1e-3


def pyscf_state(
    result: ExcitedStatesResult, index: int, num_orbitals: int, particles: tuple[int, int]
) -> State:
    """A state as PySCF's real CI vector, or else as its measured density matrices."""
    vector = states_of(result).ci_vector(index) if fits_whole(particles, num_orbitals) else None
    if vector is None:
        return MeasuredState(result, index, np.eye(num_orbitals))
    return real_vector(vector, particles)


def real_vector(vector: CIVector, particles: tuple[int, int]) -> np.ndarray:
    """The part with these electrons as PySCF's real, normalised array."""
    amplitudes = vector.to_pyscf(particles)
    # An eigenstate of a real Hamiltonian is real but for one phase.
    real = (amplitudes * np.exp(-0.5j * np.angle(np.sum(amplitudes**2)))).real
    return (real / (np.linalg.norm(real) or 1)).view(FCIvector)


def uncoupled(
    states: list[State], energies: np.ndarray, element: Callable[[State, State], float]
) -> list[State]:
    """The CI vectors without the traces of each other that an optimiser's last error leaves.

    PySCF's equations for the gradients and couplings of a state average diverge unless the vectors
    are orthogonal, and ``element``, the Hamiltonian between two of them, vanishes to rounding. This
    is first-order perturbation theory inside their span, so it cannot mend a poor state.
    """
    vectors = [state for state in states if isinstance(state, np.ndarray)]
    mixing = np.eye(len(vectors))
    for (i, lower), (j, upper) in combinations(enumerate(vectors), 2):
        if not (lower * upper).any():  # they differ in symmetry
            continue
        overlap, gap = np.vdot(lower, upper), energies[j] - energies[i]
        coupling = element(lower, upper) - overlap * (energies[i] + energies[j]) / 2
        angle = coupling / gap if abs(coupling) < _MAX_TRACE * abs(gap) else 0.0
        if abs(overlap) < _MAX_TRACE:
            mixing[i, j], mixing[j, i] = -angle - overlap / 2, angle - overlap / 2
    if not vectors:
        return states
    return [
        (each / (np.linalg.norm(each) or 1)).view(FCIvector)
        for each in np.tensordot(mixing, vectors, 1)
    ]


def _or_from_vectors(measured: Callable[..., Any]) -> Callable[..., Any]:
    """A method that is given the measured states, and leaves CI vectors to PySCF's own method."""
    stock = getattr(FCISolver, measured.__name__)

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        states = [each for each in (*args, *kwargs.values()) if isinstance(each, MeasuredState)]
        if not states:
            return stock(self, *args, **kwargs)
        if len(states) != measured.__code__.co_argcount - 1 or not kwargs.get("reorder", True):
            refuse_ci_vector(f"this call of {measured.__name__}")
        return measured(self, *states)

    method.__name__ = measured.__name__
    return method


class StateReader(FCISolver):
    """PySCF's density matrices and analyses, extended to a `MeasuredState`.

    No method calls another through ``self``, since PySCF's mixins replace them with averages.
    """

    _has_vectors = True

    @_or_from_vectors
    def make_rdm1s(self, state: MeasuredState) -> Any:
        return tuple(state.one_body())

    @_or_from_vectors
    def make_rdm1(self, state: MeasuredState) -> Any:
        return state.one_body().sum(axis=0)

    @_or_from_vectors
    def make_rdm12s(self, state: MeasuredState) -> Any:
        two_body = state.two_body()
        return tuple(state.one_body()), tuple(two_body)

    @_or_from_vectors
    def make_rdm12(self, state: MeasuredState) -> Any:
        up, mixed, down = state.two_body()
        return state.one_body().sum(axis=0), up + down + mixed + mixed.transpose(2, 3, 0, 1)

    @_or_from_vectors
    def trans_rdm1s(self, bra: MeasuredState, ket: MeasuredState) -> Any:
        return tuple(bra.one_body(ket))

    @_or_from_vectors
    def trans_rdm1(self, bra: MeasuredState, ket: MeasuredState) -> Any:
        return bra.one_body(ket).sum(axis=0)

    @_or_from_vectors
    def trans_rdm12s(self, bra: MeasuredState, ket: MeasuredState) -> Any:
        two_body = bra.two_body(ket)
        return tuple(bra.one_body(ket)), tuple(two_body)

    @_or_from_vectors
    def trans_rdm12(self, bra: MeasuredState, ket: MeasuredState) -> Any:
        two_body = bra.two_body(ket)
        return bra.one_body(ket).sum(axis=0), two_body.sum(axis=0)

    @_or_from_vectors
    def spin_square(self, state: MeasuredState) -> Any:
        squared = state.spin_squared()
        return squared, np.sqrt(max(1 + 4 * squared, 0))

    @_or_from_vectors
    def large_ci(self, state: MeasuredState) -> Any:
        return []  # no amplitude is known, and `analyze` goes on with the rest

    @property
    def transform_ci_for_orbital_rotation(self) -> Any:
        """PySCF offers this only arrays. Where it is None, PySCF calls the next method."""
        return super().transform_ci_for_orbital_rotation if self._has_vectors else None

    def states_transform_ci_for_orbital_rotation(
        self, states: Any, norb: int, nelec: Any, rotation: np.ndarray
    ) -> Any:
        """One state or a list of them, in rotated orbitals."""

        def rotated(state: State) -> State:
            if isinstance(state, MeasuredState):
                return state.rotated(rotation)
            return FCISolver.transform_ci_for_orbital_rotation(self, state, norb, nelec, rotation)

        return [*map(rotated, states)] if isinstance(states, list | tuple) else rotated(states)
