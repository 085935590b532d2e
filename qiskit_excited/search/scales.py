"""How large an operator's gaps are, so that no tolerance or penalty depends on its unit."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import combinations

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import signs

# A scale is at most this many times the couplings, so that deep core levels do not inflate it.
_COUPLING_CAP = 6
# That of the whole spectrum is at least its spread over this.
_SPREAD_DIVISOR = 3
# Rounding hides a standard deviation of the energy below about 1e-8 of the spread. So the scale of
# the low states is at least this share of it, and a smaller coupling than the second is none.
_MIN_RESOLUTION = 1e-6
_NO_COUPLING = 1e-9
# Nor is one below this share of the gap that it spans, such as an SCF leaves.
_MIN_MIXING = 0.01
# Up to this width a tolerance that is needlessly tight costs little.
_FEW_QUBITS = 8
# As shares of the largest coefficient.
_COARSE_STEP, _FINE_STEP = 0.03, 0.003
# Enough to get past the basis states that are eigenstates, such as those of the highest spin.
_LOW_STATES = 16
# Energies are compared to this many decimals, so that rounding cannot reorder degenerate states.
_DECIMALS = 12


@lru_cache(maxsize=8)
def energy_scale(hamiltonian: PauliSum) -> float:
    """A typical gap of the whole spectrum, which grows with the operator and not its constant."""
    coupling, spread = hamiltonian.select(hamiltonian.x != 0).spread, hamiltonian.spread
    cap = max(_COUPLING_CAP * coupling, spread / _SPREAD_DIVISOR) if coupling else spread
    return min(spread, cap) or 1.0


@lru_cache(maxsize=8)
def low_energy_scale(hamiltonian: PauliSum) -> float:
    """A typical gap among the lowest states, which a large penalty on the others leaves as it is.

    It goes by the energy's standard deviation in the lowest basis state that mixes with another.
    """
    scale = energy_scale(hamiltonian)
    diagonal = hamiltonian.select(hamiltonian.x == 0)
    for bits in lowest_basis_states(hamiltonian, _LOW_STATES):
        column = _column(hamiltonian, bits)
        reached = np.append(column.x, np.uint64(0)) ^ np.uint64(bits)
        energies = signs(reached[:, None] & diagonal.z) @ diagonal.coeffs.real
        least = np.maximum(_MIN_MIXING * np.abs(energies[:-1] - energies[-1]), _NO_COUPLING * scale)
        if (np.abs(column.coeffs) > least).any():
            return float(np.clip(_COUPLING_CAP * column.spread, _MIN_RESOLUTION * scale, scale))
    return scale


def resolution_for_ansatz(hamiltonian: PauliSum) -> float:
    """The gaps by which a user's own circuit is judged.

    A weak coupling, as on a stretched bond, makes them no smaller than the lowest diagonal one.
    """
    scale, diagonal = energy_scale(hamiltonian), hamiltonian.select(hamiltonian.x == 0)
    bits = np.array(lowest_basis_states(hamiltonian, _LOW_STATES), dtype=np.uint64)
    energies = signs(bits[:, None] & diagonal.z) @ diagonal.coeffs.real
    gaps = energies - energies.min()
    gaps = gaps[gaps > _NO_COUPLING * scale]
    return max(low_energy_scale(hamiltonian), float(gaps.min(initial=scale)) if gaps.size else 0)


def resolution_of(hamiltonian: PauliSum) -> float:
    """The gaps that a tolerance must resolve, even if a penalty couples every basis state.

    A penalty's coefficients have a few large sizes, so the steps between the sorted sizes fall into
    coarse and far finer ones. A weak field looks the same, so this counts only on few qubits.
    """
    sizes = np.sort(np.abs(hamiltonian.coeffs[(hamiltonian.x | hamiltonian.z) != 0]))
    steps, largest = np.diff(sizes, prepend=0), sizes.max(initial=0)
    fine = steps[steps < _COARSE_STEP * largest].max(initial=0)
    scale, is_narrow = low_energy_scale(hamiltonian), hamiltonian.num_qubits <= _FEW_QUBITS
    if is_narrow and _MIN_RESOLUTION * largest < fine < _FINE_STEP * largest:
        return min(scale, max(_COUPLING_CAP * float(fine), _MIN_RESOLUTION * scale))
    return scale


def energy_spreads(hamiltonian: PauliSum, basis_states: Iterable[int]) -> Iterator[float]:
    """The standard deviation of the energy in each basis state."""
    return (_column(hamiltonian, bits).spread for bits in basis_states)


def _column(hamiltonian: PauliSum, bits: int) -> PauliSum:
    """A basis state's couplings to the others, as the coefficient of each flip."""
    flips = hamiltonian.select(hamiltonian.x != 0)
    couplings = flips.coeffs * signs(flips.z & np.uint64(bits))
    return PauliSum.of(flips.num_qubits, flips.x, 0 * flips.z, couplings)


def lowest_basis_states(hamiltonian: PauliSum, count: int) -> list[int]:
    """Basis states of low energy, by a beam search over flips of one and two qubits."""
    diagonal = hamiltonian.select((hamiltonian.x == 0) & (hamiltonian.z != 0))
    coeffs = diagonal.coeffs.real / (diagonal.spread or 1)
    qubits = [0, *(1 << qubit for qubit in range(hamiltonian.num_qubits))]
    moves = np.array([0, *(a | b for a, b in combinations(qubits, 2))], dtype=np.uint64)
    kept, before = np.zeros(1, dtype=np.uint64), None
    while before is None or not np.array_equal(kept, before):
        nearby = np.unique(kept[:, None] ^ moves)
        energies = signs(nearby[:, None] & diagonal.z) @ coeffs
        kept, before = nearby[np.argsort(energies.round(_DECIMALS), kind="stable")[:count]], kept
    return [int(bits) for bits in kept]
