"""The part of PySCF's ``fcisolver`` protocol that reads states, be they vectors or measured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NoReturn

import numpy as np
from pyscf.fci.direct_spin1 import FCISolver, FCIvector, trans_rdm12

from qiskit_excited.chemistry.ci_vectors import real_vector, uncoupling
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace
from qiskit_excited.solvers.result import DensityMatrices, ExcitedStatesResult, states_of


def refuse_ci_vector(purpose: str) -> NoReturn:
    """Say that something cannot be done on outside primitives."""
    raise InputError(
        f"{purpose} needs a CI vector, and an estimator gives only density matrices, as does SQD "
        "in a large space; use what needs no more than those, such as MC-PDFT, or leave out the "
        "estimator"
    )


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredState:
    """What PySCF holds in place of a CI vector that is not known, or is too large to hold whole.

    Attributes:
        rotation: The present orbitals in terms of those in which the state was found.
        measured: Its density matrices by their ket. Each is measured once, when first needed.
    """

    result: ExcitedStatesResult
    index: int
    rotation: np.ndarray
    measured: dict[int | None, DensityMatrices] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<measured state {self.index}, which has no CI vector>"

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        refuse_ci_vector("this step of PySCF (such as NEVPT2, or a state average's gradient)")

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("_") and hasattr(np.ndarray, name):
            self.__array__()
        raise AttributeError(name)

    def one_body(self, ket: MeasuredState | None = None) -> np.ndarray:
        """The matrices of PySCF's ``make_rdm1s``, or with a ket those of ``trans_rdm1s``."""
        matrices = self._matrices(ket, two_body=False).one_body.real
        if ket is None:
            matrices = (matrices + matrices.swapaxes(1, 2)) / 2
        return self.rotation.T @ matrices @ self.rotation

    def two_body(self, ket: MeasuredState | None = None) -> np.ndarray:
        """The two-body matrices of PySCF's ``make_rdm12s``, or of ``trans_rdm12s``."""
        matrices = np.real(np.asarray(self._matrices(ket, two_body=True).two_body))
        if ket is None:
            matrices = (matrices + matrices.transpose(0, 2, 1, 4, 3)) / 2
        for _ in range(4):
            matrices = np.tensordot(matrices, self.rotation, (1, 0))
        return matrices

    def by_spin(self, ket: MeasuredState | None = None) -> tuple[tuple[np.ndarray, ...], ...]:
        """Both, from one measurement."""
        two_body = self.two_body(ket)
        return tuple(self.one_body(ket)), tuple(two_body)

    def summed(self, ket: MeasuredState | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Those of ``make_rdm12``, or of ``trans_rdm12``."""
        one_body, two_body = self.by_spin(ket)
        if ket is None:  # the down-up block is left out
            two_body += (two_body[1].transpose(2, 3, 0, 1),)
        return np.sum(one_body, axis=0), np.sum(two_body, axis=0)

    def spin_square(self) -> tuple[float, float]:
        """``<S^2>`` and 2S + 1, which need no measurement if the state was sought by its spin."""
        if multiplicity := states_of(self.result).summaries[self.index].multiplicity:
            return (multiplicity**2 - 1) / 4, multiplicity
        exchange = np.einsum("pqqp", self.two_body()[1])
        up, down = np.einsum("spp->s", self.one_body())
        squared = float((up - down) ** 2 / 4 + (up + down) / 2 - exchange)
        return squared, max(1 + 4 * squared, 0) ** 0.5

    def _matrices(self, ket: MeasuredState | None, *, two_body: bool) -> DensityMatrices:
        if ket and (ket.result is not self.result or (ket.rotation != self.rotation).any()):
            refuse_ci_vector("a transition between states of different solves")
        key = None if ket is None else ket.index
        known = self.measured.get(key)
        if known is None or (two_body and known.two_body is None):
            known = self.result.density_matrices(self.index, key, two_body=two_body, by_spin=True)
            self.measured[key] = known
        return known


State = np.ndarray | MeasuredState


def pyscf_state(result: ExcitedStatesResult, index: int, space: ActiveSpace) -> State:
    """A state as PySCF's real CI vector, or else as its measured density matrices."""
    vector = real_vector(states_of(result), index, space.num_orbitals, space.particles)
    if vector is None:
        return MeasuredState(result, index, np.eye(space.num_orbitals))
    return vector.view(FCIvector)


def energy_of(space: ActiveSpace, one_body: np.ndarray, two_body: np.ndarray) -> float:
    """The Hamiltonian's element for a pair of density matrices, or of transition ones."""
    one, two = space.packed.one_body[0], space.packed.two_body[0]
    return float(np.vdot(one, one_body) + np.vdot(two, two_body) / 2)


def uncoupled(states: list[State], space: ActiveSpace, max_trace: float = 1e-3) -> list[State]:
    """The CI vectors without the traces of each other that an optimiser's last error leaves.

    An amplitude of ``max_trace`` moves an energy by a microhartree, so no poor state is mended.
    """
    vectors = [state for state in states if isinstance(state, np.ndarray)]
    if len(vectors) < 2:
        return states
    overlap = np.tensordot(vectors, vectors, ([1, 2], [1, 2]))
    if np.abs(overlap - np.eye(len(vectors))).max() > max_trace:
        return states
    hamiltonian = np.zeros_like(overlap)
    for (i, bra), (j, ket) in product(enumerate(vectors), repeat=2):
        if i <= j and (bra * ket).any():  # or they differ in symmetry
            densities = trans_rdm12(bra, ket, space.num_orbitals, space.particles)
            hamiltonian[i, j] = hamiltonian[j, i] = energy_of(space, *densities)
    mixing = uncoupling(overlap, hamiltonian, max_trace)
    return [each.view(FCIvector) for each in np.tensordot(mixing, vectors, 1)]


def _reader(name: str, measured: Callable[..., object]) -> Callable[..., Any]:
    """PySCF's method of this name, which hands any measured states to ``measured`` instead."""
    stock, count = getattr(FCISolver, name), 1 + name.startswith("trans")

    def method(self: FCISolver, *args: object, **kwargs: object) -> object:
        states = [each for each in (*args, *kwargs.values()) if isinstance(each, MeasuredState)]
        if not states:
            return stock(self, *args, **kwargs)
        if len(states) != count or not kwargs.get("reorder", True):
            refuse_ci_vector(f"this call of {name}")
        return measured(*states)

    return method


class StateReader(FCISolver):
    """PySCF's density matrices and analyses, extended to a `MeasuredState`.

    No method calls another through ``self``, since PySCF's mixins replace them with averages.
    """

    _has_vectors = True

    make_rdm1s = _reader("make_rdm1s", lambda state: tuple(state.one_body()))
    make_rdm1 = _reader("make_rdm1", lambda state: state.one_body().sum(axis=0))
    make_rdm12s = _reader("make_rdm12s", MeasuredState.by_spin)
    make_rdm12 = _reader("make_rdm12", MeasuredState.summed)
    trans_rdm1s = _reader("trans_rdm1s", lambda bra, ket: tuple(bra.one_body(ket)))
    trans_rdm1 = _reader("trans_rdm1", lambda bra, ket: bra.one_body(ket).sum(axis=0))
    trans_rdm12s = _reader("trans_rdm12s", MeasuredState.by_spin)
    trans_rdm12 = _reader("trans_rdm12", MeasuredState.summed)
    spin_square = _reader("spin_square", MeasuredState.spin_square)
    large_ci = _reader("large_ci", lambda _: [])  # `analyze` then goes on with the rest

    @property
    def transform_ci_for_orbital_rotation(self) -> Callable[..., np.ndarray] | None:
        """PySCF offers this only arrays. Where it is None, PySCF calls the next method."""
        return super().transform_ci_for_orbital_rotation if self._has_vectors else None

    def states_transform_ci_for_orbital_rotation(
        self, states: State | list[State], norb: int, nelec: object, rotation: np.ndarray
    ) -> State | list[State]:
        """One state or a list of them, in rotated orbitals."""

        def rotated(state: State) -> State:
            if isinstance(state, MeasuredState):
                return replace(state, rotation=state.rotation @ rotation)
            return FCISolver.transform_ci_for_orbital_rotation(self, state, norb, nelec, rotation)

        return [*map(rotated, states)] if isinstance(states, list | tuple) else rotated(states)
