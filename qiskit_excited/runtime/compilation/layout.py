"""Choose physical qubits: a chain for the run, and a ladder for an LUCJ circuit.

A ladder is a line for each spin, joined through ancillas. Both come from beam searches for the
least readout error, gate error and decay.
"""

from functools import cache
from heapq import nsmallest
from math import log1p
from statistics import median
from typing import NamedTuple

from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.circuits import Step, Template
from qiskit_excited.sampling.lucj import Lucj

# Two lines on a heavy-hex lattice can be joined at every fourth qubit.
RUNG_SPACING = 4
# In one LUCJ layer each link to an ancilla carries this many two-qubit gates.
_GATES_PER_RUNG_LINK = 2

# A ladder's cost, the mask of its physical qubits, and those qubits in the order of their choice.
_Partial = tuple[float, int, tuple[int, ...]]


def extend_qubits(
    chip: Chip, chosen: tuple[int, ...], count: int, width: int = 400
) -> tuple[int, ...]:
    """Return a chain of ``count`` physical qubits that begins with ``chosen``.

    It branches only where it is blocked or poor. Each qubit is coupled to an earlier one, so a
    narrower circuit finds its first qubits connected too. The beam's ``width`` is above the 156
    qubits of a Heron chip, so that it keeps a chain from every qubit at first.

    Raises:
        ProblemTooLargeError: The chip has no such set of connected, working qubits.
    """
    # In a shallow ansatz a qubit is read once, has about 16 sx gates and 4 two-qubit gates on a
    # link, and waits for as long as 6 of those take.
    qubit_costs = {
        qubit: chip.error("measure", (qubit,))
        + 16 * chip.error("sx", (qubit,))
        + 6 * chip.entangler_seconds * chip.idle_error_rate(qubit)
        for qubit in chip.qubits
    }
    # Each step between a branch and the end of the chain costs a SWAP there and back, of 3 gates
    # each. The last term prefers a straight chain even on a noiseless backend.
    link_costs = [4 * chip.error(chip.entangler, link) for link in chip.couplings]
    detour = 6 * median(link_costs or [0.0]) + 1e-9

    def next_qubits(chain: tuple[int, ...]) -> dict[int, float]:
        if not chain:
            return dict.fromkeys(qubit_costs, 0.0)
        # The end of the chain comes last, and so overrides a branch to the same qubit.
        return {
            neighbour: 4 * error + detour * (len(chain) - 1 - index)
            for index, member in enumerate(chain)
            for neighbour, error in chip.link_errors.get(member, {}).items()
            if neighbour not in chain
        }

    beam = [(0.0, chosen)]
    # Later circuits often add ancillas, so the chain should leave good qubits free beyond its end.
    for weight in [1.0] * (count - len(chosen)) + [0.5, 0.25, 0.125]:
        grown = sorted(
            (cost + weight * (link_cost + qubit_costs[qubit]), (*chain, qubit))
            for cost, chain in beam
            for qubit, link_cost in next_qubits(chain).items()
        )
        beam = grown[:width] or beam
    if len(best := beam[0][1]) < count:
        raise ProblemTooLargeError(
            f"The circuit needs {count} connected, working qubits, which {chip.name} lacks: "
            "use fewer qubits or a larger backend."
        )
    return best[:count]


class Ladder(NamedTuple):
    """A layout for n orbitals.

    Attributes:
        qubits: The n physical qubits of spin up, the n of spin down, and then the ancillas.
        rungs: The orbital at which each ancilla joins the two lines.
        cost: Roughly the number of errors in a shot of one layer.
    """

    qubits: tuple[int, ...]
    rungs: tuple[int, ...]
    cost: float

    def with_only(self, rungs: tuple[int, ...]) -> "Ladder":
        """The same lines, without the ancillas of the other rungs."""
        lines, ancillas = self.qubits[: -len(self.rungs)], self.qubits[-len(self.rungs) :]
        kept = tuple(ancillas[self.rungs.index(orbital)] for orbital in rungs)
        return Ladder(lines + kept, rungs, self.cost)


def on_ladder(template: Template, ladder: Ladder) -> Template:
    """The circuit on the ladder's wires, with each phase between the spins through an ancilla."""
    size, steps = template.num_qubits // 2, []
    for step in template.steps:
        up, down = step.qubits[0], step.qubits[-1]
        if up < size <= down:
            # The ancilla takes a copy of the one occupation, and is put back to 0 afterwards.
            ancilla = 2 * size + ladder.rungs.index(up)
            copy = Step("cx", (up, ancilla), ())
            steps += [copy, step._replace(qubits=(ancilla, down)), copy]
        else:
            steps.append(step)
    return Template(len(ladder.qubits), tuple(steps))


class LadderSearch:
    """A beam search for the ladders of one size. They depend on nothing but the chip."""

    def __init__(self, chip: Chip, num_orbitals: int) -> None:
        self._size = num_orbitals
        self._link_errors = {
            qubit: {other: -log1p(-error) for other, error in links.items()}
            for qubit, links in chip.link_errors.items()
        }
        # A chip that is denser than a square lattice needs no special layout.
        most_neighbours = max(map(len, self._link_errors.values()), default=0)
        self._is_lattice = not chip.is_simulator and most_neighbours <= 4
        # In one LUCJ layer each link of a line carries about this many two-qubit gates. For each of
        # those, a qubit has about four sx gates, and idles for one gate's time.
        self._gates = 1.5 * num_orbitals
        self._qubit_costs = {
            qubit: chip.error("measure", (qubit,))
            + self._gates * 4 * chip.error("sx", (qubit,))
            + self._gates * chip.entangler_seconds * chip.idle_error_rate(qubit)
            for qubit in chip.qubits
        }
        # An ancilla is not read, and is in its ground state nearly all the time.
        self._ancilla_costs = {
            qubit: _GATES_PER_RUNG_LINK * 4 * chip.error("sx", (qubit,)) for qubit in chip.qubits
        }
        self._search, self._among_rungs = cache(self._ladder), cache(self._placements)

    def default(self, max_cost_ratio: float = 1.5) -> Ladder | None:
        """The ladder with the most rungs at 0, 4, 8, ... that keeps to the chip's good qubits.

        More rungs leave fewer places on the chip, and are worth at most this factor in the errors.
        """
        orbitals = range(0, self._size, RUNG_SPACING)
        if (simplest := self._search((0,))) is None:
            return None
        for count in range(len(orbitals), 1, -1):
            ladder = self._search(tuple(orbitals[:count]))
            if ladder is not None and ladder.cost <= max_cost_ratio * simplest.cost:
                return ladder
        return simplest

    def ladder_for(self, lucj: Lucj) -> Ladder | None:
        """A ladder that has a link or a rung for each gate: on the default lines, if it can."""
        orbitals = set()
        for gate in lucj.gates:
            is_rung = lucj.couples_spins(gate)
            if gate.second - gate.first not in ((self._size,) if is_rung else (0, 1)):
                return None
            if is_rung:
                orbitals.add(gate.first)
        default, rungs = self.default(), tuple(sorted(orbitals))
        if default is not None and orbitals <= set(default.rungs):
            return default.with_only(rungs)
        return self._search(rungs) if rungs else None

    def _ladder(self, rungs: tuple[int, ...], width: int = 1000) -> Ladder | None:
        """The best with these rungs. Beyond them a beam of this width is not trapped."""
        if not self._is_lattice:
            return None
        size = self._size
        beam = self._among_rungs(rungs)[:width]
        order = self._order(rungs)
        for orbital in (*range(rungs[-1] + 1, size), *reversed(range(rungs[0]))):
            inward = -1 if orbital > rungs[-1] else 1
            for wire in (orbital, size + orbital):
                beam = self._grow(beam, {order.index(wire + inward): self._gates}, width)
                order.append(wire)
        if not beam:
            return None
        cost, _, chosen = beam[0]
        return Ladder(tuple(chosen[order.index(wire)] for wire in range(len(order))), rungs, cost)

    def _order(self, rungs: tuple[int, ...]) -> list[int]:
        """The wires from the first rung to the last, in the order in which they are placed."""
        order = []
        for orbital in range(rungs[0], rungs[-1] + 1):
            ancilla = [2 * self._size + rungs.index(orbital)] if orbital in rungs else []
            order += [orbital, *ancilla, self._size + orbital]
        return order

    def _placements(self, rungs: tuple[int, ...], width: int = 5000) -> list[_Partial]:
        """The ways to place the wires of `_order`, best first.

        Until the last rung is placed most are dead ends. This width keeps a heavy-hex chip's best.
        """
        order = self._order(rungs)
        beam: list[_Partial]
        if len(rungs) == 1:
            beam, placed = [(cost, 1 << q, (q,)) for q, cost in self._qubit_costs.items()], 1
        else:
            beam, placed = self._among_rungs(rungs[:-1]), len(self._order(rungs[:-1]))
        ancilla = order[-2]
        for index, wire in enumerate(order[placed:], start=placed):
            links: dict[int, float] = {}
            if wire != ancilla and wire % self._size > rungs[0]:
                links[order.index(wire - 1)] = self._gates
            if index >= len(order) - 2:
                links[index - 1] = _GATES_PER_RUNG_LINK
            beam = self._grow(beam, links, width, is_ancilla=wire == ancilla)
        return beam

    def _grow(
        self, beam: list[_Partial], links: dict[int, float], width: int, is_ancilla: bool = False
    ) -> list[_Partial]:
        """Add a qubit that has links, with so many gates, to the earlier ones at these places."""
        (anchor, gates), *others = links.items()
        qubit_costs = self._ancilla_costs if is_ancilla else self._qubit_costs
        grown = []
        for cost, used, qubits in beam:
            for qubit, error in self._link_errors[qubits[anchor]].items():
                if used >> qubit & 1:
                    continue
                total = cost + gates * error + qubit_costs[qubit]
                for other, count in others:
                    if (further := self._link_errors[qubit].get(qubits[other])) is None:
                        break
                    total += count * further
                else:
                    grown.append((total, used | 1 << qubit, (*qubits, qubit)))
        return nsmallest(width, grown)
