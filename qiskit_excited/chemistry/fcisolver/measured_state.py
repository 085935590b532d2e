"""What PySCF holds in place of a CI vector that is not known, or is too large to hold whole."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from qiskit_excited.core.errors import InputError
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
    """One state of a result. Each of its density matrices is measured once, when first needed.

    Attributes:
        rotation: The present orbitals in terms of those in which the state was found.
    """

    result: ExcitedStatesResult
    index: int
    rotation: np.ndarray
    _measured: dict[int | None, DensityMatrices] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<measured state {self.index}, which has no CI vector>"

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        refuse_ci_vector("this step of PySCF (such as NEVPT2, or a state average's gradient)")

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(np.ndarray, name):
            self.__array__()
        raise AttributeError(name)

    def rotated(self, rotation: np.ndarray) -> MeasuredState:
        """The same state in other orbitals. It shares its measurements with this one."""
        return replace(self, rotation=self.rotation @ rotation)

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

    def spin_squared(self) -> float:
        """``<S^2>``, which is known without a measurement if the state was sought by its spin."""
        if multiplicity := states_of(self.result).summaries[self.index].multiplicity:
            return (multiplicity**2 - 1) / 4
        exchange = np.einsum("pqqp", self.two_body()[1])
        up, down = np.einsum("spp->s", self.one_body())
        return float((up - down) ** 2 / 4 + (up + down) / 2 - exchange)

    def _matrices(self, ket: MeasuredState | None, *, two_body: bool) -> DensityMatrices:
        if ket is not None and not (
            isinstance(ket, MeasuredState)
            and ket.result is self.result
            and np.array_equal(ket.rotation, self.rotation)
        ):
            refuse_ci_vector("a transition between states of different solves")
        key = None if ket is None else ket.index
        known = self._measured.get(key)
        if known is None or (two_body and known.two_body is None):
            known = self.result.density_matrices(self.index, key, two_body=two_body, by_spin=True)
            self._measured[key] = known
        return known
