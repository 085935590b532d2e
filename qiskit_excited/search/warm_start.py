"""What a solve takes over from the last one, whose Hamiltonian differed only a little."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.evaluation.protocol import Evaluator
from qiskit_excited.fermions.space import Block
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.bfgs import AnyInverseHessian

Inverse = TypeVar("Inverse", bound=AnyInverseHessian)


class Resumed(NamedTuple):
    """A start that is a whole circuit of the last solve.

    Attributes:
        energy: No lower than its block's lowest start, since penalties are set against those.
    """

    energy: float
    circuit: State

    @property
    def state(self) -> Superposition:
        return self.circuit.program.start


class _Key(NamedTuple):
    """A symmetry block, and for states that are optimised together, how many they are."""

    label: int
    multiplicity: int | None
    together: int | None


def _key(block: Block | None, together: int | None) -> _Key | None:
    return None if block is None else _Key(block.label, block.multiplicity, together)


@dataclass(eq=False)
class WarmStart:
    """The circuits of the last solve, and how far this one is to go beyond them.

    As it is first made, it leaves a solve just as it would be without it.

    Attributes:
        is_kept: Whether another solve will follow, and so needs the inverse Hessians.
        searches: Whether to look for other states too, or only to follow the known ones.
        margin: A search goes on until every other state lies this far above the wanted ones. It
            may settle for less, and then lowers this.
        rough_gain: If set, a circuit gets one round of its optimiser, down to gains of this size.
        max_variance: The variance to aim at, where the method's own aim is looser.
        min_variance: A variance that will do for now, whatever the aim.
        has_failed: Whether the last solve, rough ones aside, flagged a state.
        evaluator: That of the last solve, which has the circuits compiled.
        subspace: What SQD keeps in place of circuits.
    """

    is_kept: bool = False
    searches: bool = True
    margin: float = 0.0
    rough_gain: float | None = None
    max_variance: float = np.inf
    min_variance: float = 0.0
    has_failed: bool = False
    evaluator: Evaluator | None = None
    subspace: object = None
    _system: ElectronicSystem | None = None
    _previous: dict[_Key | None, tuple[State, ...]] = field(default_factory=dict)
    _found: dict[_Key | None, tuple[State, ...]] = field(default_factory=dict)
    _hessians: WeakKeyDictionary[Program, AnyInverseHessian] = field(
        default_factory=WeakKeyDictionary
    )

    def begin(self, system: ElectronicSystem | None, evaluator: Evaluator) -> Evaluator:
        """Prepare for a solve of this system, and return the evaluator that it is to use."""
        before, self._system, self._found = self._system, system, {}
        if before is not None and system is not None:
            if before.encoding != system.encoding:
                self._previous, self.searches = {}, True
            elif before.labels != system.labels:
                self._previous, self.searches = _relabelled(self._previous, system), True
        self.evaluator = self.evaluator or evaluator
        return self.evaluator

    def finish(self) -> None:
        """Make the circuits of a completed solve the starts of the next."""
        # A spare state that was clearly too high to be worth following is still watched.
        for key, states in () if self.searches else self._previous.items():
            found = self._found.get(key, ())
            self._found[key] = (*found, *states[len(found) :])
        self._previous, self._found = self._found, {}
        if self.evaluator is not None:
            self.evaluator.release_unused()

    def aim(self, variance: float) -> float:
        """The variance at which to stop, given the method's own."""
        return max(min(variance, self.max_variance), self.min_variance)

    def is_clear(self, bound: float, cost: float, *, near: float = 0.25) -> bool:
        """Whether a search may end, given the height of its best attempt above the k-th state.

        ``cost`` is where the attempt stands, and ``bound`` how low it might end. A state within
        ``near`` of the margin is worth finding and following as a spare.
        """
        # To converge a state that is plainly not wanted would cost more than further searches.
        is_plain = cost >= near * self.margin and bound >= cost / 2
        if bound >= 0 and is_plain:
            self.margin = min(self.margin, bound)
        return bound >= self.margin

    def keep(
        self, block: Block | None, states: Iterable[State], together: int | None = None
    ) -> None:
        """Note a block's states, lowest first. None stands for a search without blocks."""
        if self.is_kept:
            self._found[_key(block, together)] = tuple(states)

    def circuits(self, block: Block | None, together: int | None = None) -> tuple[State, ...]:
        """What the last solve noted with `keep`."""
        return self._previous.get(_key(block, together), ())

    def point(self, index: int, size: int) -> np.ndarray | None:
        """The last angles of a state that has no block, if its ansatz had this many."""
        states = self.circuits(None)[index : index + 1]
        return states[0].point if states and len(states[0].point) == size else None

    def inverse_hessian(
        self, program: Program, empty: Inverse, curvature: float, *, afresh: bool = False
    ) -> Inverse:
        """What BFGS has learnt about a circuit; or else ``empty``, with this curvature."""
        inverse = self._hessians.get(program)
        if afresh or not isinstance(inverse, type(empty)) or len(inverse) != program.num_parameters:
            inverse = empty
            inverse.extend(np.full(program.num_parameters, curvature))
        self.keep_inverse_hessian(program, inverse)
        return inverse

    def keep_inverse_hessian(self, program: Program, inverse: AnyInverseHessian) -> None:
        """Note it for as long as the circuit is in use."""
        if self.is_kept:
            self._hessians[program] = inverse


def _relabelled(
    circuits: dict[_Key | None, tuple[State, ...]], system: ElectronicSystem
) -> dict[_Key | None, tuple[State, ...]]:
    """The circuits that still lie in one block each, now that a hidden symmetry has changed."""
    moved: dict[_Key | None, tuple[State, ...]] = {None: circuits.get(None, ())}
    for key, states in circuits.items():
        if key is None or key.together is not None:
            continue
        for state in states:
            label, *others = {system.label(bits) for bits in state.program.start.bits}
            flips = {gate.x for gate in state.program.steps if isinstance(gate, Rotation)}
            if not others and not any(system.label(x, flip=True) for x in flips):
                new = key._replace(label=label)
                moved[new] = (*moved.get(new, ()), state)
    return moved
