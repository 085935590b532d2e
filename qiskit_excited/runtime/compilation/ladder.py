"""Choose the physical qubits of an LUCJ circuit: a line for each spin, joined through ancillas."""

from collections import defaultdict
from dataclasses import dataclass
from heapq import nsmallest
from math import log1p
from statistics import median

from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.circuits import Step, Template
from qiskit_excited.sampling.lucj import Lucj

# Two lines on a heavy-hex lattice can be joined at every fourth qubit.
RUNG_SPACING = 4
# A square lattice has this many neighbours. Denser chips need no special layout.
_MAX_NEIGHBOURS = 4
# In one LUCJ layer each link of a line carries about this many two-qubit gates for each orbital.
_GATES_PER_ORBITAL = 1.5
# For each of those, a qubit has about this many sx gates, and idles for this many gates' time.
_SX_PER_GATE, _IDLE_PER_GATE = 4, 1
# Each link to an ancilla carries this many.
_GATES_PER_RUNG_LINK = 2
# Until the last rung is placed most candidates are dead ends. This keeps a heavy-hex chip's best.
_BEAM_WIDTH_AMONG_RUNGS = 5000
# Beyond it, the lines need only enough candidates not to be trapped.
_BEAM_WIDTH = 1000
# More rungs leave fewer places on the chip. They are not worth more than this factor in the errors.
_MAX_COST_RATIO = 1.5

# A layout's cost, the mask of its physical qubits, and those qubits in the order of their choice.
_Candidate = tuple[float, int, tuple[int, ...]]


@dataclass(frozen=True)
class Ladder:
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
        self._link_errors: dict[int, dict[int, float]] = defaultdict(dict)
        for first, second in sorted(chip.couplings):
            error = -log1p(-chip.error(chip.entangler, (first, second)))
            self._link_errors[first][second] = self._link_errors[second][first] = error
        most_neighbours = max(map(len, self._link_errors.values()), default=0)
        self._is_lattice = not chip.is_simulator and most_neighbours <= _MAX_NEIGHBOURS
        self._gates = _GATES_PER_ORBITAL * num_orbitals
        seconds = median([chip.duration(chip.entangler, link) for link in chip.couplings] or [0.0])
        self._qubit_costs = {
            qubit: chip.error("measure", (qubit,))
            + self._gates * _SX_PER_GATE * chip.error("sx", (qubit,))
            + self._gates * _IDLE_PER_GATE * seconds * chip.idle_error_rate(qubit)
            for qubit in chip.qubits
        }
        # An ancilla is not read, and is in its ground state nearly all the time.
        self._ancilla_costs = {
            qubit: _GATES_PER_RUNG_LINK * _SX_PER_GATE * chip.error("sx", (qubit,))
            for qubit in chip.qubits
        }
        self._ladders: dict[tuple[int, ...], Ladder | None] = {}
        self._beams: dict[tuple[int, ...], list[_Candidate]] = {}

    def default(self) -> Ladder | None:
        """The ladder with the most rungs at 0, 4, 8, ... that keeps to the chip's good qubits."""
        orbitals = range(0, self._size, RUNG_SPACING)
        if (simplest := self._with_exactly((0,))) is None:
            return None
        for count in range(len(orbitals), 1, -1):
            ladder = self._with_exactly(tuple(orbitals[:count]))
            if ladder is not None and ladder.cost <= _MAX_COST_RATIO * simplest.cost:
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
        return self._with_exactly(rungs) if rungs else None

    def _with_exactly(self, rungs: tuple[int, ...]) -> Ladder | None:
        if rungs not in self._ladders:
            self._ladders[rungs] = self._search(rungs) if self._is_lattice else None
        return self._ladders[rungs]

    def _search(self, rungs: tuple[int, ...]) -> Ladder | None:
        size = self._size
        beam = self._among_rungs(rungs)[:_BEAM_WIDTH]
        order = self._order(rungs)
        for orbital in (*range(rungs[-1] + 1, size), *reversed(range(rungs[0]))):
            inward = -1 if orbital > rungs[-1] else 1
            for wire in (orbital, size + orbital):
                beam = self._grow(beam, {order.index(wire + inward): self._gates}, _BEAM_WIDTH)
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

    def _among_rungs(self, rungs: tuple[int, ...]) -> list[_Candidate]:
        """The ways to place the wires of `_order`, best first."""
        if rungs in self._beams:
            return self._beams[rungs]
        order, width = self._order(rungs), _BEAM_WIDTH_AMONG_RUNGS
        beam: list[_Candidate]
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
        self._beams[rungs] = beam
        return beam

    def _grow(
        self,
        beam: list[_Candidate],
        links: dict[int, float],
        width: int,
        *,
        is_ancilla: bool = False,
    ) -> list[_Candidate]:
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
