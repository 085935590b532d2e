"""The part of PySCF's ``fcisolver`` protocol that reads states, be they vectors or measured."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf.fci.direct_spin1 import FCISolver, FCIvector

from qiskit_excited.chemistry.measured_state import MeasuredState, refuse_ci_vector
from qiskit_excited.fermions.ci_vector import CIVector
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of

State = np.ndarray | MeasuredState


def pyscf_state(
    result: ExcitedStatesResult, index: int, num_orbitals: int, particles: tuple[int, int]
) -> State:
    """A state as PySCF's real CI vector, or else as its measured density matrices."""
    vector = states_of(result).ci_vector(index)
    if vector is None:
        return MeasuredState(result, index, np.eye(num_orbitals))
    return real_vector(vector, particles)


def real_vector(vector: CIVector, particles: tuple[int, int]) -> np.ndarray:
    """The part with these electrons as PySCF's real, normalised array."""
    amplitudes = vector.to_pyscf(particles)
    # An eigenstate of a real Hamiltonian is real but for one phase.
    real = (amplitudes * np.exp(-0.5j * np.angle(np.sum(amplitudes**2)))).real
    return (real / (np.linalg.norm(real) or 1)).view(FCIvector)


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
