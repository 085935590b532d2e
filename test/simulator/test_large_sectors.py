"""The paths that only large sectors take, forced on a small one and held against dense algebra."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import load_problem
from qiskit_excited.circuits.flatten import flatten
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.simulator import gate_tables, large_sweeps, operators
from qiskit_excited.simulator.operators import ProductForm
from qiskit_excited.simulator.sector import Sector
from qiskit_excited.simulator.simulator import Simulator, Vector
from test.helpers import MAPPERS, chain, molecule, random_operator, random_rotation


@pytest.fixture
def on_grids(monkeypatch):
    monkeypatch.setattr(gate_tables, "MIN_GRID_STATES", 0)
    monkeypatch.setattr(gate_tables, "MIN_GRID_WIDTH", 0)


def on_sector(operator, sector):
    indices = sector.states.astype(int)
    return operator.to_qiskit().to_matrix(sparse=True)[indices][:, indices]


def system_and_sector(name, mapper):
    problem = molecule(name)
    system = ElectronicSystem(problem, MAPPERS[mapper](problem))
    return system, Sector.reachable(system.reference.state.bits, system.pool)


def assert_sweeps_equal_dense_algebra(program, rng):
    simulator, width = Simulator(), program.num_qubits
    engine, angles = simulator.engine(program), rng.normal(size=len(program.steps))
    assert engine.sector.gates.grid is not None
    indices = engine.sector.states.astype(int)
    generators = [-1j * on_sector(gate.generator(width), engine.sector) for gate in program.steps]
    vectors = program.start.to_vector(width)[indices][:, None]
    for generator, angle in zip(generators, angles, strict=True):
        moved = generator @ vectors
        vectors = vectors + np.sin(angle) * moved + (1 - np.cos(angle)) * (generator @ moved)
        vectors = np.column_stack((vectors, generator @ vectors[:, 0]))
    psi, o_psi = engine.run(angles), rng.normal(size=len(indices))
    np.testing.assert_allclose(psi, vectors[:, 0], atol=1e-12)
    expected = 2 * (o_psi @ vectors[:, 1:]).real
    np.testing.assert_allclose(engine.gradient(angles, psi, o_psi), expected, atol=1e-11)
    if program.is_real:
        np.testing.assert_allclose(engine.tangents(angles)[1], vectors[:, 1:], atol=1e-5)
    found = simulator.pool_gradients(Vector(engine.sector, psi), o_psi, program.steps)
    moved = np.array([generator @ psi for generator in generators])
    expected = 2 * (moved @ o_psi).real, (np.abs(moved) ** 2).sum(axis=1)
    np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("mapper", MAPPERS)
@pytest.mark.usefixtures("on_grids")
def test_a_molecules_gates_on_a_grid(mapper):
    system, _ = system_and_sector("h4", mapper)
    program = Program.of_rotations(system.encoding.num_qubits, system.reference.state, system.pool)
    assert_sweeps_equal_dense_algebra(program, np.random.default_rng(0))


@pytest.mark.parametrize("particles", [(2, 2), (3, 2)])
@pytest.mark.usefixtures("on_grids")
def test_the_runs_of_uccsd_gates_that_share_their_columns(particles):
    shape = 6, particles, JordanWignerMapper()
    program = flatten(UCCSD(*shape, initial_state=HartreeFock(*shape)))
    assert len(Simulator().engine(program).runs) == particles[0] * (6 - particles[0])
    assert_sweeps_equal_dense_algebra(program, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.usefixtures("on_grids")
def test_any_gates_on_a_grid(seed):
    rng = np.random.default_rng(seed)
    gates = [Rotation(1 << qubit, 1 << qubit) for qubit in range(6)]
    gates += [random_rotation(6, rng, real=seed % 2) for _ in range(30)]
    program = Program.of_rotations(6, Superposition.basis_state(5), gates)
    assert_sweeps_equal_dense_algebra(program, rng)


@pytest.mark.usefixtures("on_grids")
def test_a_grid_knows_which_gates_leave_it():
    (system, sector), rng = system_and_sector("h4", "jordan-wigner"), np.random.default_rng(0)
    gates = [*list(system.pool)[::9], *(random_rotation(8, rng, real=True) for _ in range(300))]
    states = set(sector.states.tolist())
    leaves = [any(g.amplitude(b) and b ^ g.x not in states for b in states) for g in gates]
    assert sector.gates.grid is not None
    assert [sector.gates.spans([gate]) is None for gate in gates] == leaves


@pytest.mark.parametrize("size", [0, 1e-6, 1])
@pytest.mark.parametrize("label", ["IIIIIIIX", "XIIIIIII", "IIXXIIII", "ZIXYIXYI"])
@pytest.mark.usefixtures("on_grids")
def test_the_quick_test_misses_no_leak(label, size):
    system, sector = system_and_sector("h4", "jordan-wigner")
    operator = system.hamiltonian + PauliSum.from_qiskit(SparsePauliOp(label)) * size
    columns = operator.to_qiskit().to_matrix()[:, sector.states.astype(int)]
    outside = np.abs(np.delete(columns, sector.states.astype(int), axis=0)).max()
    assert operators.SectorOperator(sector, operator).stays_inside(0) == (outside < 1e-12)


@pytest.mark.parametrize("mapper", MAPPERS)
@pytest.mark.parametrize("name", ["h4", "lih"])
def test_the_product_form_equals_the_matrix(name, mapper):
    system, sector = system_and_sector(name, mapper)
    psi = np.random.default_rng(0).normal(size=(len(sector), 2)) @ [1, 1j]
    for operator in (system.hamiltonian, system.spin_squared):
        form = ProductForm.build(sector.states, operator)
        np.testing.assert_allclose(form(psi, 1), on_sector(operator, sector) @ psi, atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_the_product_form_of_any_real_operator_on_any_states(seed):
    rng, whole = np.random.default_rng(seed), random_operator(6, 4 + 6 * seed, seed=seed)
    operator = PauliSum.from_qiskit(whole)
    operator = operator.select(operator.coeffs.imag == 0)
    sector = Sector(np.sort(rng.choice(64, 6 + 5 * seed, replace=False)).astype(np.uint64))
    psi = rng.normal(size=len(sector))
    found = ProductForm.build(sector.states, operator)(psi)
    np.testing.assert_allclose(found, on_sector(operator, sector) @ psi, atol=1e-12)


@pytest.mark.parametrize("label", ["IIII", "IIXZ", "XZII", "XIIX"])
def test_the_product_form_of_one_string(label):
    operator, psi = PauliSum.from_qiskit(SparsePauliOp(label)), np.arange(16.0)
    found = ProductForm.build(np.arange(16, dtype=np.uint64), operator)(psi)
    np.testing.assert_allclose(found, SparsePauliOp(label).to_matrix() @ psi)


def test_an_operator_too_large_to_store_is_applied():
    operator = PauliSum.from_qiskit(SparsePauliOp(["XYZ", "ZZI", "IXX", "YII"], [1, 2j, 3, 4]))
    sector, psi = Sector(np.array([0, 3, 5, 6], dtype=np.uint64)), np.arange(4.0)
    found = operators.SectorOperator(sector, operator, max_stored=0)(psi)
    np.testing.assert_allclose(found, on_sector(operator, sector) @ psi)


@pytest.mark.usefixtures("on_grids")
def test_threads_change_no_digit_of_a_scheduled_sweep_or_a_product(monkeypatch):
    system, rng = ElectronicSystem(load_problem(chain(8, 1.0))), np.random.default_rng(0)
    pool = list(system.pool)
    program = Program.of_rotations(16, system.reference.state, pool + pool[::-7])
    angles, results = rng.normal(size=len(program.steps)), []
    for threshold, threads in ((np.inf, 1), (0, 1), (0, 2), (0, 3)):
        monkeypatch.setattr(large_sweeps, "MIN_SCHEDULED_PAIRS", threshold)
        for module in ("core.resources", "simulator.large_sweeps"):
            monkeypatch.setattr(f"qiskit_excited.{module}.thread_count", lambda n=threads: n)
        engine = Simulator().engine(program)
        psi = engine.run(angles)
        h_psi = ProductForm.build(engine.sector.states, system.hamiltonian)(psi, 1)
        results.append(np.append(h_psi, engine.gradient(angles, psi, h_psi)))
    assert len(engine.sector) == 2468
    np.testing.assert_allclose(results[1], results[0], atol=1e-10)
    np.testing.assert_array_equal(results[2:], [results[1]] * 2)
