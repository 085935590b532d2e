"""The paths that only large sectors take, forced on a small one and held against dense algebra."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited import load_problem
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import Program
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.simulator import operators, product_form, schedule
from qiskit_excited.simulator.sector import Sector
from qiskit_excited.simulator.simulator import Simulator
from test.helpers import MAPPERS, chain, molecule


def on_sector(operator, sector):
    indices = sector.states.astype(int)
    return operator.to_qiskit().to_matrix(sparse=True)[indices][:, indices]


@pytest.mark.parametrize("name", MAPPERS)
def test_the_product_form_equals_the_matrix(name, monkeypatch):
    monkeypatch.setattr(product_form, "_MIN_THREADED_FLOPS", 0)
    problem = molecule("h4")
    system = ElectronicSystem(problem, MAPPERS[name](problem))
    sector = Sector.reachable(system.reference.state.bits, system.pool)
    psi = np.random.default_rng(0).normal(size=(len(sector), 2)) @ [1, 1j]
    for operator in (system.hamiltonian, system.spin_squared):
        form = product_form.ProductForm.build(sector.states, operator)
        np.testing.assert_allclose(form(psi), on_sector(operator, sector) @ psi, atol=1e-12)


def test_an_operator_too_large_to_store_is_applied(monkeypatch):
    monkeypatch.setattr(operators, "_MAX_STORED", 0)
    operator = PauliSum.from_qiskit(SparsePauliOp(["XYZ", "ZZI", "IXX", "YII"], [1, 2j, 3, 4]))
    sector, psi = Sector(np.array([0, 3, 5, 6], dtype=np.uint64)), np.arange(4.0)
    found = operators.SectorOperator(sector, operator)(psi)
    np.testing.assert_allclose(found, on_sector(operator, sector) @ psi)


def test_a_scheduled_sweep_equals_the_plain_one(monkeypatch):
    system, rng = ElectronicSystem(load_problem(chain(8, 1.0))), np.random.default_rng(0)
    pool = list(system.pool)
    program = Program.of_rotations(16, system.reference.state, pool + pool[::-7])
    angles, results = rng.normal(size=len(program.steps)), []
    for threshold in (np.inf, 0):
        monkeypatch.setattr(schedule, "MIN_SCHEDULED_PAIRS", threshold)
        engine = Simulator().engine(program)
        psi = engine.run(angles)
        results.append(np.append(psi, engine.gradient(angles, psi, np.cos(np.arange(len(psi))))))
    assert len(engine.sector) == 2468
    np.testing.assert_allclose(*results, atol=1e-10)
