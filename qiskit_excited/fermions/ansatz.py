"""Fixed circuits of excitations, chosen by name."""

from collections.abc import Iterable
from math import ceil

from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace
from qiskit_excited.fermions.space import Block, SearchSpace
from qiskit_excited.fermions.symmetry import (
    Excitation,
    generalised_excitations,
    label_of,
    reference_excitations,
)
from qiskit_excited.fermions.system import ElectronicSystem

# For each state. It caps the depth in large blocks, where the rule below would ask for far more.
_MAX_LAYERS = 4


def named_gates(
    system: ElectronicSystem, name: str, block: Block, num_states: int, *, shallow: bool
) -> list[Rotation]:
    """The gates of ``"uccgsd"`` or ``"uccsd"`` for the lowest states of a block.

    UCCGSD repeats until it has twice as many angles as the states have amplitudes, unless it must
    be ``shallow``.
    """
    if block.dimension == 1:
        return []
    if name == "uccsd":
        return uccsd_gates(system)
    if name != "uccgsd":
        raise InputError(f"ansatz must be 'uccgsd', 'uccsd' or a circuit, not {name!r}")
    starts = block.starts[: max(8, num_states)]  # all that a search may begin from
    layer = _gates_that_act(system.pool, {bits for start in starts for bits in start.state.bits})
    layers = ceil(2 * num_states * (block.num_basis_states - 1) / max(1, len(layer)))
    is_complete = block.num_basis_states <= 2
    return layer * (1 if shallow or is_complete else min(max(2, layers), _MAX_LAYERS * num_states))


def unblocked_subspace(system: ElectronicSystem, space: SearchSpace, k: int) -> list[Program]:
    """UCCGSD with no regard for symmetry, on each of the k lowest starts of all blocks."""
    if len(space.blocks) < len(system.blocks):
        raise InputError("multiplicity and irrep need a variant that gives all k states")
    starts = sorted((s for block in space.blocks for s in block.starts), key=lambda s: s.energy)
    layer = gates_of(system, generalised_excitations([0] * system.num_orbitals, system.particles))
    layers = max(2, ceil(2 * k * space.dimension / max(1, len(layer))))
    gates = layer * min(layers, _MAX_LAYERS * k)
    return [Program.of_rotations(space.num_qubits, start.state, gates) for start in starts[:k]]


def occupied_modes(system: ElectronicSystem) -> list[int]:
    """The spin orbitals of the reference determinant."""
    return set_bits(system.encoding.occupied(system.reference.state.bits[0]))


def uccsd_gates(system: ElectronicSystem) -> list[Rotation]:
    """The singles and doubles out of the reference that keep its symmetry."""
    return gates_of(system, _symmetric(system, 1) + _symmetric(system, 2))


def compact_gates(system: ElectronicSystem) -> list[Rotation]:
    """The one double excitation with the largest MP2 amplitude (qEOM, Eq. S2)."""
    size = system.num_orbitals
    energies = system.configurations.orbital_energies(system.reference.occupations)

    def coupling(p: int, q: int, r: int, s: int) -> complex:
        if p // size != q // size:
            return 0
        if p // size < r // size:
            p, q, r, s = r, s, p, q
        spins = p // size if p // size == r // size else 2
        return complex(system.integrals.two_body[spins][p % size, q % size, r % size, s % size])

    def amplitude(double: Excitation) -> float:
        (i, j), (a, b) = double
        gap = sum(energies[m % size] for m in (a, b)) - sum(energies[m % size] for m in (i, j))
        # The floor keeps degenerate orbitals finite, and rounding cannot pick among equal doubles.
        return round(abs(coupling(a, i, b, j) - coupling(a, j, b, i)) / max(gap, 1e-6), 9)

    return gates_of(system, sorted(_symmetric(system, 2), key=amplitude, reverse=True))[:1]


def shallowest_system(space: ActiveSpace, *, is_compact: bool) -> ElectronicSystem:
    """The space under the mapper whose gates need the fewest CX. Tapering is not tried."""

    def cost(system: ElectronicSystem) -> int:
        if is_compact:
            return sum(gate.x.bit_count() for gate in compact_gates(system))
        return sum(2 * gate.qubits.bit_count() + 2 ** len(gate.conditions) for gate in system.pool)

    names = "parity", "jordan-wigner", "bravyi-kitaev"
    return min((ElectronicSystem(space, name) for name in names), key=cost)


def gates_of(system: ElectronicSystem, excitations: Iterable[Excitation]) -> list[Rotation]:
    """The gate of each excitation that the mapper keeps."""
    gates = (system.encoding.excitation(filled, emptied) for emptied, filled in excitations)
    return [gate for gate in gates if gate is not None]


def _symmetric(system: ElectronicSystem, rank: int) -> list[Excitation]:
    listed = reference_excitations(occupied_modes(system), system.num_orbitals, rank)
    return [e for e in listed if not label_of(e.emptied + e.filled, system.labels)]


def _gates_that_act(pool: Iterable[Rotation], reached: set[int], small: int = 64) -> list[Rotation]:
    """The pool without the gates that never act, if at most ``small`` basis states are reached."""
    gates, size = list(pool), 0
    while size < len(reached) <= small:
        size = len(reached)
        reached = reached | {b ^ gate.x for gate in gates for b in reached if gate.amplitude(b)}
    if len(reached) > small:
        return gates
    return [gate for gate in gates if any(gate.amplitude(bits) for bits in reached)]
