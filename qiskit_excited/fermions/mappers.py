"""Mappers by name, and the choice of one for a device."""

from qiskit_nature.second_q.mappers import (
    BravyiKitaevMapper,
    JordanWignerMapper,
    ParityMapper,
    QubitMapper,
)
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.ansatz import compact_gates
from qiskit_excited.fermions.system import ElectronicSystem


def named_mapper(name: str, problem: ElectronicStructureProblem) -> QubitMapper:
    """The mapper of that name.

    ``"parity"`` comes with its two-qubit reduction, and ``"tapered"`` tapers Jordan-Wigner.
    """
    key = name.lower().replace("_", "-")
    if key in ("jordan-wigner", "jw"):
        return JordanWignerMapper()
    if key == "parity":
        return ParityMapper(problem.num_particles)
    if key in ("bravyi-kitaev", "bk"):
        return BravyiKitaevMapper()
    if key == "tapered":
        return problem.get_tapered_mapper(JordanWignerMapper())
    raise InputError(
        f"mapper must be jordan-wigner, parity, bravyi-kitaev or tapered, not {name!r}"
    )


def shallowest_system(problem: ElectronicStructureProblem, *, is_compact: bool) -> ElectronicSystem:
    """The problem under the mapper whose gates need the fewest CX. Tapering is not tried."""

    def cost(system: ElectronicSystem) -> int:
        if is_compact:
            return sum(gate.x.bit_count() for gate in compact_gates(system))
        return sum(2 * gate.qubits.bit_count() + 2 ** len(gate.conditions) for gate in system.pool)

    names = "parity", "jordan-wigner", "bravyi-kitaev"
    return min((ElectronicSystem(problem, named_mapper(name, problem)) for name in names), key=cost)
