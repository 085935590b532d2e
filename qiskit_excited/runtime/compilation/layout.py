"""Choose the physical qubits of a run."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import median

from qiskit.transpiler import CouplingMap

from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.runtime.compilation.chip import Chip

# The weights of gate errors against the readout error. A qubit is read once, but takes part in
# several gates; these are rough counts for a shallow ansatz.
_TWO_QUBIT_GATES = 4
_ONE_QUBIT_GATES = 16
# It also waits for about as long as this many two-qubit gates take.
_IDLE_GATES = 6
# Each step between a branch and the end of the chain costs a SWAP there and back, of 3 gates each.
_GATES_PER_DETOUR = 6
# Prefers a straight chain even on a noiseless backend, and is far below any real error rate.
_BRANCH_TIE_BREAKER = 1e-9
# The weights of the next three qubits. Later circuits often add ancillas, so the chain should leave
# good qubits free beyond its end.
_LIKELIHOOD_OF_MORE_QUBITS = (0.5, 0.25, 0.125)
# Above the 156 qubits of a Heron chip, so that the search keeps a chain from every qubit at first.
_BEAM_WIDTH = 400

# A chain's cost, and its qubits.
_Candidate = tuple[float, tuple[int, ...]]


def extend_qubits(chip: Chip, chosen: Sequence[int], count: int) -> tuple[int, ...]:
    """Return ``count`` physical qubits that begin with ``chosen``.

    A beam search looks for the chain with the least readout error, gate error and decay, and
    branches only where a chain is blocked or poor. Each qubit is coupled to an earlier one, so a
    narrower circuit finds its first qubits connected too.

    Raises:
        ProblemTooLargeError: The chip has no such set of connected, working qubits.
    """
    search = _Search(chip)
    beam: list[_Candidate] = [(0.0, tuple(chosen))]
    for _ in range(len(chosen), count):
        beam = search.grow(beam)
        if not beam:
            raise _too_few_qubits(chip, count)
    for likelihood in _LIKELIHOOD_OF_MORE_QUBITS:
        beam = search.grow(beam, likelihood) or beam
    return beam[0][1][:count]


def check_room(chip: Chip, count: int) -> None:
    """Raise the error of `extend_qubits` where that would, without its search."""
    links = sorted(chip.couplings)
    if count > (len(CouplingMap(links).largest_connected_component()) if links else 1):
        raise _too_few_qubits(chip, count)


def _too_few_qubits(chip: Chip, count: int) -> ProblemTooLargeError:
    return ProblemTooLargeError(
        f"The circuit needs {count} connected, working qubits, which {chip.name} lacks: "
        "use fewer qubits or a larger backend."
    )


class _Search:
    """The cost of each qubit and coupling of a chip, and one step of the beam search."""

    def __init__(self, chip: Chip) -> None:
        durations = [chip.duration(chip.entangler, link) for link in chip.couplings]
        idle_seconds = _IDLE_GATES * median(durations or [0.0])
        self._qubit_costs = {
            qubit: chip.error("measure", (qubit,))
            + _ONE_QUBIT_GATES * chip.error("sx", (qubit,))
            + idle_seconds * chip.idle_error_rate(qubit)
            for qubit in chip.qubits
        }
        self._link_costs: dict[int, dict[int, float]] = defaultdict(dict)
        costs = []
        for first, second in sorted(chip.couplings):
            costs.append(_TWO_QUBIT_GATES * chip.error(chip.entangler, (first, second)))
            self._link_costs[first][second] = self._link_costs[second][first] = costs[-1]
        self._branch_cost = _GATES_PER_DETOUR * median(costs or [0.0]) + _BRANCH_TIE_BREAKER

    def grow(self, beam: list[_Candidate], weight: float = 1.0) -> list[_Candidate]:
        """The cheapest ways to add one qubit to any of the candidates, best first."""
        grown = sorted(
            (cost + weight * (link_cost + self._qubit_costs[qubit]), (*qubits, qubit))
            for cost, qubits in beam
            for qubit, link_cost in self._next_qubits(qubits).items()
        )
        return grown[:_BEAM_WIDTH]

    def _next_qubits(self, qubits: tuple[int, ...]) -> dict[int, float]:
        if not qubits:
            return dict.fromkeys(self._qubit_costs, 0.0)
        # The end of the chain comes last, and so overrides a branch to the same qubit.
        return {
            neighbour: cost + self._branch_cost * (len(qubits) - 1 - index)
            for index, member in enumerate(qubits)
            for neighbour, cost in self._link_costs[member].items()
            if neighbour not in qubits
        }
