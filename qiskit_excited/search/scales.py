"""How large an operator's gaps are, so that no tolerance or penalty depends on its unit."""

from functools import lru_cache
from itertools import combinations

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import signs

# A scale is at most this many times the couplings, so that deep core levels do not inflate it.
_COUPLING_CAP = 6
# Rounding hides a standard deviation of the energy below about 1e-8 of the spread. So the scale of
# the low states is at least this share of it, and a smaller coupling than the second is none.
_MIN_RESOLUTION = 1e-6
_NO_COUPLING = 1e-9


@lru_cache(maxsize=8)
def energy_scale(hamiltonian: PauliSum) -> float:
    """A typical gap of the whole spectrum, which grows with the operator and not its constant."""
    coupling, spread = hamiltonian.select(hamiltonian.x != 0).spread, hamiltonian.spread
    cap = max(_COUPLING_CAP * coupling, spread / 3) if coupling else spread
    return min(spread, cap) or 1.0


@lru_cache(maxsize=8)
def low_energy_scale(hamiltonian: PauliSum, *, min_mixing: float = 0.01) -> float:
    """A typical gap among the lowest states, which a large penalty on the others leaves as it is.

    It goes by the energy's standard deviation in the lowest basis state that mixes with another.
    A coupling below ``min_mixing`` of the gap that it spans, such as an SCF leaves, does not count.
    """
    scale = energy_scale(hamiltonian)
    for bits in lowest_basis_states(hamiltonian):
        column = couplings(hamiltonian, bits)
        reached = np.append(column.x, np.uint64(0)) ^ np.uint64(bits)
        energies = diagonal_energies(hamiltonian, reached)
        least = np.maximum(min_mixing * np.abs(energies[:-1] - energies[-1]), _NO_COUPLING * scale)
        if (np.abs(column.coeffs) > least).any():
            return float(np.clip(_COUPLING_CAP * column.spread, _MIN_RESOLUTION * scale, scale))
    return scale


def resolution_for_ansatz(hamiltonian: PauliSum) -> float:
    """The gaps by which a user's own circuit is judged.

    A weak coupling, as on a stretched bond, makes them no smaller than the lowest diagonal one.
    """
    scale, bits = energy_scale(hamiltonian), lowest_basis_states(hamiltonian)
    energies = diagonal_energies(hamiltonian, np.array(bits, dtype=np.uint64))
    gaps = energies - energies.min()
    gaps = gaps[gaps > _NO_COUPLING * scale]
    return max(low_energy_scale(hamiltonian), float(gaps.min(initial=scale)) if gaps.size else 0)


def resolution_of(
    hamiltonian: PauliSum, *, coarse: float = 0.03, fine: float = 0.003, max_qubits: int = 8
) -> float:
    """The gaps that a tolerance must resolve, even if a penalty couples every basis state.

    A penalty's coefficients have a few large sizes, so the steps between the sorted sizes fall into
    ``coarse`` and ``fine`` ones, as shares of the largest. A weak field looks the same, so this
    counts only up to ``max_qubits``, where a needlessly tight tolerance costs little.
    """
    sizes = np.sort(np.abs(hamiltonian.coeffs[(hamiltonian.x | hamiltonian.z) != 0]))
    steps, largest = np.diff(sizes, prepend=0), sizes.max(initial=0)
    step, scale = steps[steps < coarse * largest].max(initial=0), low_energy_scale(hamiltonian)
    if hamiltonian.num_qubits <= max_qubits and _MIN_RESOLUTION * largest < step < fine * largest:
        return min(scale, max(_COUPLING_CAP * float(step), _MIN_RESOLUTION * scale))
    return scale


def diagonal_energies(hamiltonian: PauliSum, bits: np.ndarray) -> np.ndarray:
    """``<b|H|b>`` for each of these basis states."""
    is_diagonal = hamiltonian.x == 0
    return signs(bits[:, None] & hamiltonian.z[is_diagonal]) @ hamiltonian.coeffs[is_diagonal].real


def couplings(hamiltonian: PauliSum, bits: int) -> PauliSum:
    """A basis state's couplings to the others, as the coefficient of each flip."""
    flips = hamiltonian.select(hamiltonian.x != 0)
    coeffs = flips.coeffs * signs(flips.z & np.uint64(bits))
    return PauliSum.of(flips.num_qubits, flips.x, 0 * flips.z, coeffs)


def lowest_basis_states(hamiltonian: PauliSum, count: int = 16) -> list[int]:
    """Basis states of low energy, by a beam search over flips of one and two qubits.

    The default ``count`` gets past those that are eigenstates, such as those of the highest spin.
    """
    diagonal = hamiltonian.select((hamiltonian.x == 0) & (hamiltonian.z != 0))
    qubits = [0, *(1 << qubit for qubit in range(hamiltonian.num_qubits))]
    moves = np.array([0, *(a | b for a, b in combinations(qubits, 2))], dtype=np.uint64)
    kept, before = np.zeros(1, dtype=np.uint64), None
    while before is None or not np.array_equal(kept, before):
        nearby = np.unique(kept[:, None] ^ moves)
        # Rounded, so that the last digits cannot reorder degenerate states.
        energies = (diagonal_energies(diagonal, nearby) / (diagonal.spread or 1)).round(12)
        kept, before = nearby[np.argsort(energies, kind="stable")[:count]], kept
    return [int(bits) for bits in kept]
