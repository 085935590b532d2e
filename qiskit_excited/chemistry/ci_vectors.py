"""Our states as PySCF's real CI vectors."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.fermions.ci_vector import fits_whole

if TYPE_CHECKING:
    from qiskit_excited.solvers.states import States


def real_vector(states: States, index: int, size: int, nelec: tuple[int, int]) -> np.ndarray | None:
    """A state's normalised array of up strings by down strings; None if unknown or too large."""
    vector = states.ci_vector(index) if fits_whole(nelec, size) else None
    if vector is None:
        return None
    amplitudes = vector.to_pyscf(nelec)
    # An eigenstate of a real Hamiltonian is real but for one phase.
    real = (amplitudes * np.exp(-0.5j * np.angle(np.sum(amplitudes**2)))).real
    return np.asarray(real / (np.linalg.norm(real) or 1))


def uncoupling(
    overlap: np.ndarray, hamiltonian: np.ndarray, max_angle: float = np.inf, sweeps: int = 3
) -> np.ndarray:
    """The smallest mixing M of some states for which ``M S M^T = 1`` and ``M H M^T`` is diagonal.

    PySCF's response equations diverge unless the couplings lie below 1e-10 hartree. Unlike an
    eigensolver, Jacobi's rotations keep the states' order and leave a degenerate level as it is.
    Two states that need more than ``max_angle`` stay coupled.
    """
    values, vectors = np.linalg.eigh(overlap)
    mixing = vectors / np.sqrt(values) @ vectors.T
    for i, j in sweeps * list(combinations(range(len(mixing)), 2)):
        (first, coupling), (_, second) = mixing[[i, j]] @ hamiltonian @ mixing[[i, j]].T
        angle = np.arctan2(2 * coupling * np.copysign(1, first - second), abs(first - second)) / 2
        if abs(coupling) > 1e-10 and abs(angle) < max_angle:
            cos, sin = np.cos(angle), np.sin(angle)
            mixing[[i, j]] = np.array([[cos, sin], [-sin, cos]]) @ mixing[[i, j]]
    return np.asarray(mixing)
