"""What makes the growth of a circuit short, held against dense algebra and by counts."""

from functools import partialmethod

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited import load_problem, solve
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.evaluation.exact import ExactEvaluator
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.simulator.operators import ProductForm, SectorOperator
from qiskit_excited.solvers.result import output_of
from test.helpers import WATER, chain, full_ci_of, random_rotation


def test_of_gates_that_do_the_same_only_one_is_chosen():
    operator = PauliSum.from_qiskit(
        SparsePauliOp(["IIZ", "IZI", "IIX", "IXI"], [-1, -1, 0.1, 0.05])
    )
    first, second = Rotation(1, 1), Rotation(2, 2)
    pool = [first, first.controlled(2, 0), first.controlled(1, 0), second]
    state = State(Program.of_rotations(3, Superposition.basis_state(0)), np.zeros(0))
    residuals = ExactEvaluator().residuals(state, Cost.linear([(1.0, operator)]), pool)
    np.testing.assert_allclose(np.abs(residuals.gradients.values), [0.2, 0.2, 0.2, 0.1])
    assert residuals.choose(2, 0.003, 1.0).indices.tolist() == [0, 3]


@pytest.mark.parametrize("seed", range(3))
def test_the_curvatures_are_those_of_the_diagonal_model(seed):
    rng, scale = np.random.default_rng(seed), 1.0 + seed
    operator = SparsePauliOp(["ZIZI", "IZIZ", "ZZII", "XXII", "IIXX"], rng.normal(size=5))
    gates = [random_rotation(4, rng, real=True) for _ in range(10)]
    program, point = (
        Program.of_rotations(4, Superposition.basis_state(3), gates),
        rng.normal(size=10),
    )

    def vector(angles):
        psi = np.eye(16)[3]
        for gate, angle in zip(gates, angles, strict=True):
            generator = gate.generator(4).to_qiskit().to_matrix().imag
            psi = (
                psi
                + np.sin(angle) * generator @ psi
                + (1 - np.cos(angle)) * generator @ generator @ psi
            )
        return psi

    matrix, psi = operator.to_matrix().real, vector(point)
    tangents = np.array([vector(point + d) - vector(point - d) for d in 1e-5 * np.eye(10)]) / 2e-5
    heights = np.maximum(matrix.diagonal() - psi @ matrix @ psi, 0) + 0.8 * scale
    cost = Cost.linear([(1.0, PauliSum.from_qiskit(operator))])
    found = ExactEvaluator().curvatures(State(program, point), cost, scale)
    np.testing.assert_allclose(found, 2 * (tangents * heights) @ tangents.T, atol=1e-4)


@pytest.mark.slow
def test_a_state_that_a_random_guess_finds_gets_a_short_circuit():
    problem = load_problem(WATER, basis="aug-cc-pvdz", active_space=(8, 8))
    spectrum = solve(problem, 3, seed=0)
    np.testing.assert_allclose(spectrum.energies, full_ci_of(problem, 3)[0], atol=1e-5, rtol=0)
    solutions = output_of(spectrum.result).solutions
    assert max(len(each.state.program.start.bits) for each in solutions) <= 16
    assert max(state.num_parameters for state in spectrum.states) < 300
    assert all({each.start for each in s.history} == {s.state.program.start} for s in solutions)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-9])
def test_a_tolerance_bounds_the_variance_and_the_error(tolerance):
    problem = load_problem(chain(6, 1.0))
    spectrum = solve(problem, 2, seed=0, tolerance=tolerance)
    assert all(tolerance / 1000 < state.variance <= tolerance for state in spectrum.states)
    errors = spectrum.energies - full_ci_of(problem, 2)[0]
    assert ((errors > -1e-10) & (errors < tolerance)).all()


def test_a_seed_gives_the_same_circuits_on_any_number_of_threads(monkeypatch):
    for name in ("MIN_GRID_STATES", "MIN_GRID_WIDTH"):
        monkeypatch.setattr(f"qiskit_excited.simulator.gate_tables.{name}", 0)
    monkeypatch.setattr("qiskit_excited.simulator.large_sweeps.MIN_SCHEDULED_PAIRS", 0)
    monkeypatch.setattr(ProductForm, "__call__", partialmethod(ProductForm.__call__, part_flops=1))
    monkeypatch.setattr(
        SectorOperator, "__init__", partialmethod(SectorOperator.__init__, max_stored=10_000)
    )
    monkeypatch.setattr("qiskit_excited.simulator.operators.ALWAYS_STORED", 10_000)
    problem, points = load_problem(chain(6, 1.0)), []
    for threads in (1, 2):
        for module in ("core.resources", "simulator.large_sweeps"):
            monkeypatch.setattr(f"qiskit_excited.{module}.thread_count", lambda n=threads: n)
        points.append(solve(problem, 1, seed=3, tolerance=1e-3).result.optimal_points)
    np.testing.assert_array_equal(*points)
