"""One layer of the local unitary cluster Jastrow (LUCJ) ansatz, built by ffsim."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from scipy.linalg import expm

from qiskit_excited.core.bits import set_bits
from qiskit_excited.solvers.sqd.amplitudes import Amplitudes

# Steps of the fit of one layer to the amplitudes. More change the samples little.
_FIT_STEPS = 50
# With fewer orbitals the references hold nearly every string, and the fit is not worth the seconds
# that JAX takes to compile it.
_MIN_FITTED_ORBITALS = 5


class Layer(NamedTuple):
    """``K exp(i sum_pq J_pq n_p n_q / 2) W^+``, where ``W`` and ``K`` rotate the orbitals.

    Attributes:
        first: ``W^+``, for up and for down.
        couplings: ``J``, for up-up, up-down and down-down.
        last: ``K``, for up and for down.
        source: Where the amplitudes came from.
    """

    first: np.ndarray
    couplings: np.ndarray
    last: np.ndarray
    source: str

    @classmethod
    def fitted(cls, amplitudes: Amplitudes, coupled: Sequence[int], is_closed: bool) -> Layer:
        """The layer that comes closest to the amplitudes, with couplings that a chip has.

        The largest term of their exact factorisation would hardly leave the reference.

        Args:
            amplitudes: Those of the lowest determinant.
            coupled: The orbitals whose up and down qubits may be coupled.
            is_closed: Whether both spins fill the same orbitals.
        """
        import ffsim

        orbitals, source = amplitudes.orbitals, amplitudes.source
        singles: Any = amplitudes.singles
        doubles: Any = amplitudes.doubles
        final: Any
        size = orbitals.shape[-1]
        line, rungs = [(p, p + 1) for p in range(size - 1)], [(p, p) for p in coupled]
        fit: dict[str, Any] = {}
        if size >= _MIN_FITTED_ORBITALS:
            fit = {"optimize": True, "options": {"maxiter": _FIT_STEPS}}
        if not doubles[1].any():
            rotation, couplings = np.eye(size), np.zeros((3, size, size))
            final = np.array([_rotation(each) for each in singles])
        elif is_closed:
            symmetric = (doubles[1] + doubles[1].transpose(1, 0, 3, 2)) / 2
            closed = ffsim.UCJOpSpinBalanced.from_t_amplitudes(
                symmetric, t1=singles[0], n_reps=1, interaction_pairs=(line, rungs), **fit
            )
            rotation, final = closed.orbital_rotations[0], closed.final_orbital_rotation
            couplings = closed.diag_coulomb_mats[0, [0, 1, 0]]
        else:
            layer = ffsim.UCJOpSpinUnbalanced.from_t_amplitudes(
                doubles, t1=singles, n_reps=(1, 0), interaction_pairs=(line, rungs, line), **fit
            )
            rotation, final = layer.orbital_rotations[0], layer.final_orbital_rotation
            couplings = layer.diag_coulomb_mats[0]
        first = (orbitals @ rotation).conj().swapaxes(1, 2)
        return cls(first + 0j, couplings, orbitals @ final @ rotation + 0j, source)

    def to_json(self) -> list[Any]:
        """Exactly, so that a resumed run sends the same circuits."""
        return [[[a.real.tolist(), a.imag.tolist()] for a in self[:3]], self.source]

    @classmethod
    def from_json(cls, document: Sequence[Any]) -> Layer:
        """The inverse of `to_json`."""
        first, couplings, last = (
            np.array(real) + 1j * np.array(imag) for real, imag in document[0]
        )
        return cls(first, couplings.real, last, str(document[1]))

    def circuit(self, determinant: int) -> QuantumCircuit:
        """The layer on a determinant, in Qiskit's standard gates."""
        from ffsim import qiskit as gates

        size = self.first.shape[-1]
        occupied = set_bits(determinant % (1 << size)), set_bits(determinant >> size)
        circuit = QuantumCircuit(2 * size)
        for gate in (
            gates.PrepareSlaterDeterminantJW(size, occupied, tuple(self.first)),
            gates.DiagCoulombEvolutionJW(size, tuple(self.couplings), time=-1),
            gates.OrbitalRotationJW(size, tuple(self.last)),
        ):
            circuit.compose(gate.definition, inplace=True)
        return circuit


def _rotation(singles: np.ndarray) -> np.ndarray:
    """``exp(t1 - t1^+)`` on the orbitals."""
    filled, empty = singles.shape
    generator = np.zeros((filled + empty,) * 2)
    generator[filled:, :filled] = singles.T
    return np.asarray(expm(generator - generator.T))
