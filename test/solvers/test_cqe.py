from collections import Counter

import numpy as np
import pytest
from qiskit import transpile
from qiskit.quantum_info import Statevector
from qiskit_aer.primitives import EstimatorV2
from scipy.linalg import expm

from qiskit_excited import InputError, load_problem, solve
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.evaluation.choice import Primitives, choose_evaluator
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers import cqe
from qiskit_excited.solvers.vqd import deflated_cost
from test.diagnostics import reports
from test.helpers import exact, full_ci, molecule, rectangle


@pytest.mark.parametrize("form", ["projected", "deflated"])
@pytest.mark.parametrize("estimator", [None, EstimatorV2()])
def test_each_residual_is_the_gradient_of_its_energy(form, estimator):
    system, rng = ElectronicSystem(molecule("h3")), np.random.default_rng(0)
    pool, matrix = tuple(system.pool), system.hamiltonian.to_qiskit().to_matrix()
    program = Program.of_rotations(6, system.reference.state, pool[:5])
    state, other = (State(program, rng.normal(size=5)) for _ in range(2))
    psi, phi = (Statevector(each.circuit()).data for each in (state, other))
    found_energy = np.vdot(phi, matrix @ phi).real

    def energy(vector):
        overlap = abs(np.vdot(phi, vector)) ** 2
        deflated = np.vdot(vector, matrix @ vector).real - found_energy * overlap
        return deflated / (1 - overlap) if form == "projected" else deflated

    evaluator, energies = choose_evaluator(Primitives(estimator), rng), np.array([found_energy])
    projected = cqe.projected_cost(system.hamiltonian, [other], energies, np.zeros(1), 0.0)
    cost = (
        projected if form == "projected" else deflated_cost(system.hamiltonian, [other], -energies)
    )
    turns = [expm(-1e-5j * gate.generator(6).to_qiskit().to_matrix()) for gate in pool]
    expected = [(energy(turn @ psi) - energy(turn.conj().T @ psi)) / 2e-5 for turn in turns]
    assert abs(np.vdot(phi, psi)) > 0.05
    residual = cqe.contracted_residual(evaluator, state, cost, pool)
    np.testing.assert_allclose(residual.measured.gradients.values, expected, atol=1e-7)
    assert residual.cost == pytest.approx(energy(psi), abs=1e-10)


@pytest.mark.parametrize("side", [0.5, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 1.75, 2.0, 2.25, 2.5])
def test_table_iii(side):
    spectrum = solve(load_problem(rectangle(side)), 6, method="cqe")
    assert np.abs(spectrum.energies - full_ci(rectangle(side), 6)[0]).mean() < 1e-6


def test_all_36_states_and_the_counts_of_table_i():
    spectrum = solve(molecule("h4"), 36, method="cqe")
    np.testing.assert_allclose(spectrum.energies, exact("h4", 36), atol=1e-6)
    counts = Counter((state.irrep == "Ag", state.multiplicity) for state in spectrum.states)
    assert counts == {(True, 1): 8, (True, 3): 3, (True, 5): 1, (False, 1): 12, (False, 3): 12}
    assert set(Counter(state.irrep for state in spectrum.states).values()) == {12, 8}


def test_a_zero_residual_that_is_not_rescued_is_flagged(monkeypatch):
    monkeypatch.setattr(cqe, "MAX_RESCUES", 0)
    with reports("high-variance"):
        spectrum = solve(
            molecule("h4"), 3, method="cqe", multiplicity=3, irrep="Ag", prescreen=False
        )
    assert not spectrum.result.iterations.any()


@pytest.mark.parametrize(
    "options",
    [
        {"constraint": "lagrangian"},
        {"constraint": "deflation"},
        {"optimizer": "bfgs"},
        {"starts": "determinant"},
        {"prescreen": False},
        {"cutoff": 0.3, "merge": True},
    ],
)
def test_options(options):
    spectrum = solve(molecule("h4"), 8, method="cqe", **options)
    np.testing.assert_allclose(spectrum.energies, exact("h4", 8), atol=1e-5)


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
def test_a_penalty_alone_gives_right_states_or_flags():
    spectrum = solve(molecule("h4"), 8, method="cqe", constraint="penalty", penalty=4)
    converged = [state.converged for state in spectrum.states]
    assert sum(converged) >= 6
    np.testing.assert_allclose(spectrum.energies[converged], exact("h4", 8)[converged], atol=1e-4)


@pytest.mark.parametrize("name", ["lih", "water"])
def test_six_states_of_larger_molecules(name):
    np.testing.assert_allclose(
        solve(molecule(name), 6, method="cqe").energies, exact(name, 6), atol=2e-5
    )


def test_merging_small_terms_saves_two_qubit_gates():
    plain, merged = (
        solve(molecule("h4"), 1, method="cqe", cutoff=cutoff, merge=merge).result
        for cutoff, merge in ((0.0, False), (0.3, True))
    )
    assert merged.two_qubit_gates[0] < plain.two_qubit_gates[0]
    unrolled = transpile(merged.circuits[0], basis_gates=["u", "cx"], optimization_level=0)
    assert 0.3 < merged.two_qubit_gates[0] / unrolled.count_ops()["cx"] <= 1


def test_an_unknown_constraint_is_named():
    with pytest.raises(InputError, match="constraint must be one of"):
        solve(molecule("h2"), method="cqe", constraint="none")
