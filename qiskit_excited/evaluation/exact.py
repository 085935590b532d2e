"""The evaluator for `SectorEstimator`: linear algebra on cached vectors, adjoint gradients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.circuits.flatten import flatten
from qiskit_excited.circuits.paulis import POWERS_OF_I, PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import signs
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.protocol import (
    Applied,
    Cost,
    Deflated,
    GateChoice,
    Ket,
    Observable,
    Projector,
    Residuals,
    Square,
)
from qiskit_excited.simulator.engines import Engine, TableEngine
from qiskit_excited.simulator.operators import SectorOperator
from qiskit_excited.simulator.sector import Sector
from qiskit_excited.simulator.simulator import Simulator, Vector

_Action = Callable[[np.ndarray], np.ndarray]
# The model of a gate's curvature takes each basis state to lie this share of the energy scale above
# its diagonal element, which stands for the couplings and penalties that it leaves out.
_MIN_HEIGHT = 0.8
# With more angles or basis states, a matrix of curvatures takes longer than the gradients it saves.
_MAX_CURVATURES = 2000


class ExactEvaluator:
    """Implements `Evaluator` without noise, and without expanding any product of operators."""

    def __init__(self) -> None:
        self._simulator = Simulator()
        self._applied: WeakKeyDictionary[Applied, Vector] = WeakKeyDictionary()

    def program(self, circuit: QuantumCircuit) -> Program:
        return flatten(circuit)

    def objective(self, terms: Sequence[tuple[Program, Cost]]) -> _Objective:
        compiled = []
        for program, cost in terms:
            engine = self._simulator.engine(program)
            compiled.append((program, engine, cost, self._actions(engine.sector, cost)))
        return _Objective(compiled)

    def expectations(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        values = np.empty((1, len(kets), len(operators)), dtype=complex)
        for row, (sector, psi) in enumerate(self._vectors(kets)):
            for column, operator in enumerate(operators):
                image = self._simulator.operator(sector, operator)(psi)
                values[0, row, column] = np.vdot(psi, image)
        return Estimates(values)

    def strings(self, state: State, strings: PauliSum) -> np.ndarray:
        sector, psi = self._simulator.vector(state)
        values = np.zeros(len(strings), dtype=complex)
        for x in np.unique(strings.x):
            terms, partners = strings.x == x, sector.positions(sector.states ^ x)
            products = psi[partners].conj() * psi * (partners >= 0)
            values[terms] = signs(strings.z[terms, None] & sector.states) @ products
        return (values * POWERS_OF_I[np.bitwise_count(strings.x & strings.z) % 4]).real

    def variances(
        self, kets: Sequence[Ket], operator: PauliSum, *, final: bool = False
    ) -> Estimates:
        values = []
        for sector, psi in self._vectors(kets):
            compiled = self._simulator.operator(sector, operator)
            psi = psi / np.linalg.norm(psi)
            image, (outside, leak) = compiled(psi), compiled.leak
            residual = np.linalg.norm(image - np.vdot(psi, image) * psi) ** 2
            values.append(residual + (np.linalg.norm(leak @ psi) ** 2 if len(outside) else 0))
        return Estimates(np.array([values]))

    def overlaps(self, ket: State, bras: Sequence[State]) -> Estimates:
        sector, psi = self._simulator.vector(ket)
        amplitudes = [np.vdot(self._simulator.vector(bra).on(sector), psi) for bra in bras]
        return Estimates(np.abs([amplitudes]) ** 2)

    def transitions(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        sector, rows = self._simulator.stack([self._vector(ket) for ket in kets])
        matrices = [rows.conj() @ self._images(sector, operator, rows).T for operator in operators]
        return Estimates(np.array([matrices], dtype=complex))

    def residuals(
        self, state: State, cost: Cost, pool: Sequence[Rotation], *, final: bool = False
    ) -> Residuals:
        vector = self._simulator.with_pool(self._simulator.vector(state), pool)
        values, images = _measure(vector.amplitudes, self._actions(vector.sector, cost))
        derivatives = cost.combine(values)[1]
        o_psi = derivatives @ images
        gradients, weights = self._simulator.pool_gradients(vector, o_psi, pool)
        measured = Residuals(Estimates(values[None]), Estimates(gradients[None]), weights)
        if (pursuit := self._simulator.pursuit(vector, pool)) is None:
            return measured

        def choose(count: int, min_share: float, energy_scale: float) -> GateChoice:
            heights = self._heights(vector, cost, energy_scale)
            indices, curvatures, gains = pursuit(
                o_psi.real / energy_scale, heights, gradients / energy_scale, count, min_share
            )
            return GateChoice(indices, curvatures * energy_scale, gains * energy_scale)

        return measured._replace(choose=choose)

    def curvatures(self, state: State, cost: Cost, energy_scale: float) -> np.ndarray | None:
        """Gauss and Newton's ``2 J^T diag(heights) J``, where ``J`` is the state's Jacobian."""
        engine, size = self._simulator.engine(state.program), len(state.angles)
        if max(size, len(engine.sector)) > _MAX_CURVATURES:
            return None
        found = engine.tangents(state.angles) if isinstance(engine, TableEngine) else None
        if found is None:
            return None
        psi, tangents = found
        heights = self._heights(Vector(engine.sector, psi), cost, energy_scale)
        tangents *= np.sqrt(2 * energy_scale * heights, dtype=np.float32)[:, None]
        return np.asarray(tangents.T @ tangents)

    def commutators(
        self, state: State, hamiltonian: PauliSum, blocks: Sequence[Sequence[PauliSum]]
    ) -> list[Estimates]:
        psi = self._simulator.vector(state)
        h_psi = self._simulator.apply(hamiltonian, psi)
        return [self._commutator_block(psi, h_psi, hamiltonian, block) for block in blocks]

    def release_unused(self) -> None:
        self._simulator.release_unused()

    def amplitudes(self, ket: Ket) -> tuple[np.ndarray, np.ndarray]:
        sector, psi = self._vector(ket)
        return sector.states, psi

    def _heights(self, vector: Vector, cost: Cost, energy_scale: float) -> np.ndarray:
        """How far each basis state lies above the state, in a diagonal model of the cost."""
        actions = self._actions(vector.sector, cost)
        values, above = _measure(vector.amplitudes, actions)[0], np.zeros(len(vector.sector))
        for action, value, weight in zip(actions, values, cost.combine(values)[1], strict=True):
            if isinstance(action, SectorOperator):
                above += weight * (action.diagonal - value)
        return np.maximum(above / energy_scale, 0) + _MIN_HEIGHT

    def _commutator_block(
        self, psi: Vector, h_psi: Vector, hamiltonian: PauliSum, block: Sequence[PauliSum]
    ) -> Estimates:
        basis = [*block, *(operator.adjoint() for operator in block)]
        applied = [self._simulator.apply(operator, psi, keep=False) for operator in basis]
        sector, rows = self._simulator.stack([h_psi, *applied])
        excited = rows[1:]
        after_h = np.array([SectorOperator(sector, operator)(rows[0]) for operator in basis])
        metric = excited.conj() @ excited.T
        mixed = excited.conj() @ after_h.T
        energy = excited.conj() @ self._images(sector, hamiltonian, excited).T
        energy = energy - (mixed + mixed.conj().T) / 2
        # <O_j H O_i^+> is the element between the adjoints, which lie half a list further on.
        order = np.roll(np.arange(len(basis)), len(block))
        adjoints = np.ix_(order, order)
        pair = energy + energy[adjoints].T, metric - metric[adjoints].T
        return Estimates(np.array([pair]))

    def _vector(self, ket: Ket) -> Vector:
        if isinstance(ket, Applied):
            if ket not in self._applied:
                vector = self._simulator.vector(ket.state)
                self._applied[ket] = self._simulator.apply(ket.operator, vector, keep=False)
            return self._applied[ket]
        return self._simulator.vector(ket)

    def _vectors(self, kets: Sequence[Ket]) -> list[Vector]:
        vectors = [self._vector(ket) for ket in kets]
        if not any(isinstance(ket, Applied) for ket in kets):
            return vectors
        sector, rows = self._simulator.stack(vectors)  # so that each operator compiles once
        return [Vector(sector, row) for row in rows]

    def _images(self, sector: Sector, operator: PauliSum, rows: np.ndarray) -> np.ndarray:
        compiled = self._simulator.operator(sector, operator)
        return np.array([compiled(row) for row in rows])

    def _actions(self, sector: Sector, cost: Cost) -> list[_Action]:
        return [self._action(sector, observable) for observable in cost.observables]

    def _action(self, sector: Sector, observable: Observable) -> _Action:
        if isinstance(observable, Square):
            return self._simulator.operator(sector, observable.operator).squared
        if isinstance(observable, Projector):
            phi = self._simulator.vector(observable.state).on(sector)
            return lambda psi: np.vdot(phi, psi) * phi
        if isinstance(observable, Deflated):
            return self._deflated(sector, observable)
        return self._simulator.operator(sector, observable)

    def _deflated(self, sector: Sector, observable: Deflated) -> _Action:
        operator, states = observable
        identity = PauliSum.identity(operator.num_qubits)
        overlaps, among = self.transitions(states, [identity, operator]).values
        removal = Deflated.removal(overlaps)
        vectors = [self._simulator.vector(state) for state in states]
        phis = np.array([vector.on(sector) for vector in vectors])
        images = np.array([self._simulator.apply(operator, v).on(sector) for v in vectors])
        compiled = self._simulator.operator(sector, operator)

        def action(psi: np.ndarray) -> np.ndarray:
            removed = removal @ (phis.conj() @ psi)
            returned = removal.conj().T @ (images.conj() @ psi - among @ removed)
            return compiled(psi) - removed @ images - returned @ phis

        return action


class _Objective:
    latest_stds = np.zeros(1)

    def __init__(self, terms: list[tuple[Program, Engine, Cost, list[_Action]]]) -> None:
        self._compiled = terms
        self.terms = [(program, cost) for program, _, cost, _ in terms]

    def values(self, points: np.ndarray) -> np.ndarray:
        totals = np.zeros(len(points))
        for program, engine, cost, actions in self._compiled:
            for row, point in enumerate(points):
                psi = engine.run(program.angles(point))
                totals[row] += cost.combine(_measure(psi, actions)[0])[0]
        return totals

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        total, gradient = 0.0, np.zeros(len(point))
        for program, engine, cost, actions in self._compiled:
            angles = program.angles(point)
            psi = engine.run(angles)
            values, images = _measure(psi, actions)
            value, derivatives = cost.combine(values)
            total += value
            gradient += program.angles.pull_back(
                point, engine.gradient(angles, psi, derivatives @ images)
            )
        return total, gradient


def _measure(psi: np.ndarray, actions: list[_Action]) -> tuple[np.ndarray, np.ndarray]:
    """Each observable's expectation value, and its product with ``psi``."""
    images = actions[0](psi)[None] if len(actions) == 1 else np.array([f(psi) for f in actions])
    return (images @ psi.conj()).real, images
