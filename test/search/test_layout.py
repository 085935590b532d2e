"""Operators for a transpiled ansatz, with its layout and without."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import SSVQE, VQD, InputError, ProjectedVQE
from test.diagnostics import reports
from test.helpers import constant_energy, exact, levels, molecule

OPERATOR = SparsePauliOp(["IIZ", "IZI", "ZII", "IXX", "XII"], [1.0, -0.6, 0.3, 0.4, 0.2])
SOLVERS = {
    "vqd": lambda ansatz, **options: VQD(None, None, ansatz, None, k=1, seed=0, **options),
    "ssvqe": lambda ansatz, **options: SSVQE(None, ansatz, None, k=1, seed=0, **options),
    "projected": lambda ansatz, **options: ProjectedVQE(None, ansatz, None, k=1, seed=0, **options),
}
each_solver = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)


def placed(layout, width=None):
    width = width or len(layout)
    everywhere = [[i, j] for i in range(width) for j in range(width) if i != j]
    return transpile(
        real_amplitudes(len(layout)),
        basis_gates=["ry", "cx"],
        coupling_map=everywhere,
        initial_layout=layout,
        optimization_level=0,
    )


def assert_finds_the_ground_state(solver, operator, aux_operators=None):
    """The energy alone would not show a layout applied twice, which only permutes the qubits."""
    ansatz, calls = solver.ansatz, []
    solver.callback = lambda count, point, cost, *_: calls.append((cost, point.tolist()))
    result = solver.compute_eigenvalues(operator, aux_operators)
    state = Statevector(ansatz.assign_parameters(min(calls)[1]))
    energy = state.expectation_value(OPERATOR.apply_layout(ansatz.layout)).real
    np.testing.assert_allclose([energy, *result.eigenvalues], levels(OPERATOR)[0], atol=1e-6)
    return result


@each_solver
@pytest.mark.parametrize("has_layout", [False, True])
def test_on_a_wider_device_the_width_decides(make, has_layout):
    ansatz = placed([3, 0, 2], width=4)
    operator = OPERATOR.apply_layout(ansatz.layout) if has_layout else OPERATOR
    assert_finds_the_ground_state(make(ansatz), operator)


@each_solver
@pytest.mark.parametrize("has_layout", [False, True])
def test_at_equal_widths_apply_layout_decides_for_auxiliary_operators_too(make, has_layout):
    ansatz = placed([1, 2, 0])
    operator = OPERATOR.apply_layout(ansatz.layout) if has_layout else OPERATOR
    solver = make(ansatz, apply_layout=not has_layout)
    result = assert_finds_the_ground_state(solver, operator, [operator])
    assert result.aux_operators_evaluated[0][0][0] == pytest.approx(result.eigenvalues[0])


@each_solver
def test_at_equal_widths_the_layout_is_applied_by_default_with_one_warning(make):
    ansatz = placed([1, 2, 0])
    with reports("ambiguous-layout") as caught:
        assert_finds_the_ground_state(make(ansatz), OPERATOR, [OPERATOR])
    assert len(caught) == 1


def test_a_trivial_layout_needs_no_warning():
    assert_finds_the_ground_state(SOLVERS["vqd"](placed([0, 1, 2])), OPERATOR)


@pytest.mark.parametrize("has_layout", [False, True])
def test_a_molecules_hamiltonian_is_recognised_either_way(has_layout):
    problem, ansatz = molecule("h2"), placed([1, 2, 3, 0])
    operator = JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    operator = operator.apply_layout(ansatz.layout) if has_layout else operator
    result = VQD.from_problem(problem, k=1, ansatz=ansatz, seed=0).compute_eigenvalues(operator)
    assert result.eigenvalues + constant_energy(problem) == pytest.approx(exact("h2", 1), abs=1e-6)


def test_apply_layout_is_refused_where_the_width_contradicts_it():
    with pytest.raises(InputError, match="apply_layout is False, but operator lacks the layout"):
        SOLVERS["vqd"](placed([3, 0, 2], 4), apply_layout=False).compute_eigenvalues(OPERATOR)
