"""Input states that users give as circuits or as basis-state indices."""

from collections.abc import Sequence
from itertools import combinations
from numbers import Integral
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qiskit_excited.circuits.flatten import flatten
from qiskit_excited.circuits.program import AngleMap, Program, State
from qiskit_excited.circuits.rotation import Evolution
from qiskit_excited.circuits.superposition import Recipe, Superposition
from qiskit_excited.core.bits import mask_of, set_bits
from qiskit_excited.core.checks import check_list
from qiskit_excited.core.errors import InputError
from qiskit_excited.search.task import Task

InputState: TypeAlias = QuantumCircuit | int


def input_states(
    task: Task,
    given: Sequence[InputState],
    ansatz: Program | None = None,
    qubits: Sequence[int] | None = None,
    *,
    max_overlap: float = 1e-6,
) -> list[Superposition]:
    """The user's inputs, checked to be orthogonal. Circuits prepare each with its own gates.

    Args:
        task: Gives the number of qubits of an input.
        given: Circuits or basis-state indices.
        ansatz: Where the inputs are to replace its start. Its leading X gates then act on them.
        qubits: The ansatz's qubit for each qubit of an input; by default the same.
        max_overlap: Less than this moves no energy by more than the solvers' own error.
    """
    size, given = task.hamiltonian.num_qubits, check_list("initial_states", given)
    states = [_amplitudes(item, size, f"initial_states[{i}]") for i, item in enumerate(given)]
    for i, j in combinations(range(len(states)), 2):
        if (overlap := abs(states[i].inner(states[j]))) > max_overlap:
            raise InputError(
                f"initial_states must be orthogonal, but {i} and {j} overlap by {overlap:.3g}"
            )
    ansatz = ansatz or Program.of_rotations(size, Superposition.basis_state(0))
    qubits = range(size) if qubits is None else qubits
    states = [_as_start(state, ansatz, qubits) for state in states]
    own = [_own_recipe(item, s, ansatz, qubits) for item, s in zip(given, states, strict=True)]
    if not any(recipe.gates for recipe in own):
        return states
    shared = _shared_recipes(states, own, ansatz.num_qubits)
    return [
        state._replace(recipes=(first, last))
        for state, first, last in zip(states, own, shared, strict=True)
    ]


def combined(states: Sequence[State], coefficients: np.ndarray) -> State:
    """A combination of outputs of one unitary, which is the output of the combined inputs."""
    start = Superposition.mixture(zip(coefficients, (s.program.start for s in states), strict=True))
    return State(states[0].program.starting_from(start), states[0].point)


def _amplitudes(item: object, num_qubits: int, name: str, *, max_qubits: int = 22) -> Superposition:
    if isinstance(item, Integral) and 0 <= int(item) < 2**num_qubits:
        return Superposition.basis_state(int(item))
    if not isinstance(item, QuantumCircuit):
        raise InputError(f"{name} must be a circuit, or an index below {2**num_qubits}")
    if item.num_qubits != num_qubits or item.num_parameters:
        raise InputError(f"{name} must act on {num_qubits} qubits and have no free parameter")
    program = flatten(item)
    if not program.steps:
        return program.start
    if num_qubits > max_qubits:  # its amplitudes would take gigabytes
        raise InputError(f"{name} must be made of X gates on over {max_qubits} qubits")
    return Superposition.from_vector(Statevector(item).data)


def _as_start(state: Superposition, ansatz: Program, qubits: Sequence[int]) -> Superposition:
    moved = tuple(mask_of(qubits[i] for i in set_bits(bits)) for bits in state.bits)
    state = Superposition(moved, state.amplitudes)
    return state.flipped(ansatz.start.bits[0]).scaled(ansatz.start.amplitudes[0])


def _own_recipe(
    item: InputState, state: Superposition, ansatz: Program, qubits: Sequence[int]
) -> Recipe:
    """The user's gates; none for a basis state, which X gates alone prepare."""
    if not isinstance(item, QuantumCircuit) or len(state.bits) == 1:
        return Recipe(state, ())
    circuit = QuantumCircuit(ansatz.num_qubits, item.num_clbits)
    circuit.compose(item, qubits, inplace=True)
    for qubit in set_bits(ansatz.start.bits[0]):
        circuit.x(qubit)
    program = flatten(circuit)
    if any(isinstance(step, Evolution) for step in program.steps):
        return Recipe(state, ())  # its gates, a Trotter product, would prepare another state
    gates = zip(program.steps, program.angles(np.zeros(0)).tolist(), strict=True)
    return Recipe(program.start.scaled(ansatz.start.amplitudes[0]), tuple(gates))


def _shared_recipes(
    states: Sequence[Superposition], own: Sequence[Recipe], num_qubits: int, *, max_qubits: int = 12
) -> list[Recipe]:
    """All inputs as the same gates on seeds that are as sparse as can be.

    A combination of inputs has no circuit of the user's. But inputs usually differ by a few gates,
    so that undoing the gates of one leaves a few basis states of each, which are cheap to combine.
    Beyond ``max_qubits`` that is not worth it for sparse inputs, whose combinations are short.
    """

    def size(recipes: list[Recipe]) -> int:
        return sum(len(recipe.seed.bits) for recipe in recipes)

    best = [Recipe(state, ()) for state in states]
    if num_qubits > max_qubits and all(len(state.bits) <= num_qubits for state in states):
        return best
    for _, gates in own:
        if gates and size(best) > len(states):
            steps, angles = zip(*gates, strict=True)
            blank = Superposition.basis_state(0)
            program = Program(num_qubits, blank, steps, AngleMap.one_each(len(steps)))
            undo = State(program, np.array(angles)).circuit().inverse()
            seeds = (Statevector(state.to_vector(num_qubits)).evolve(undo) for state in states)
            undone = [Recipe(Superposition.from_vector(seed.data), gates) for seed in seeds]
            best = min(best, undone, key=size)
    return best
