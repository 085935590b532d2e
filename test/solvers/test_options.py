"""An option is used or refused."""

import inspect

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms.optimizers import COBYLA
from qiskit_nature.second_q.circuit.library import HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import InputError, solve
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.registry import METHODS
from test.diagnostics import reports
from test.helpers import exact, molecule


def options_of(method):
    solver = METHODS[method].load()
    takers = solver, solver.from_problem, Solver
    names = {name for taker in takers for name in inspect.signature(taker).parameters}
    return sorted(names - {"problem", "options"})


@pytest.mark.parametrize("value", ["nonsense", object()], ids=["word", "object"])
@pytest.mark.parametrize(
    ("method", "with_circuit"),
    [(m, False) for m in METHODS] + [(m, True) for m in METHODS if "ansatz" in options_of(m)],
)
def test_every_option_refuses_nonsense_by_name(method, with_circuit, value):
    settings = {"k": 2, "ansatz": real_amplitudes(4)} if with_circuit else {"k": 2}
    for name in options_of(method):
        with pytest.raises(InputError, match=name):
            solve(molecule("h2"), method=method, **settings | {name: value})


@pytest.mark.parametrize(
    ("method", "options", "unused"),
    [
        ("vqd", {"deflation": "projection"}, {"betas": [3]}),
        ("vqd", {}, {"transpiler_options": {"num_processes": 1}}),
        ("ssvqe", {}, {"restarts": 2}),
        ("cqe", {"constraint": "lagrangian"}, {"penalty": 2}),
        (
            "qeom",
            {"ground_state_solver": HartreeFock(2, (1, 1), JordanWignerMapper()), "k": 1},
            {"optimizer": COBYLA()},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
def test_an_option_that_the_others_make_idle_is_named(method, options, unused):
    with reports("unused-option", among_others=True) as found:
        solve(molecule("h2"), method=method, **{"k": 2} | options | unused)
    assert next(iter(unused)) in [each.values.get("option") for each in found]


@pytest.mark.parametrize("method", ["adapt-vqd", "cqe"])
def test_a_molecules_search_needs_no_gate_after_a_start_that_is_exact(method):
    problem = molecule("h3")
    first = solve(problem, 1, tolerance=1e-12).result
    again = solve(problem, 1, method=method, initial_states=first.circuits)
    assert len(again.result.optimal_points[0]) == 0 < len(first.optimal_points[0])
    np.testing.assert_allclose(again.energies, exact("h3", 1), atol=1e-8)


@pytest.mark.parametrize("method", ["adapt-vqd", "cqe"])
def test_a_start_with_other_electrons_is_refused(method):
    with pytest.raises(InputError, match=r"initial_states\[1\] must have .* 1 up and 1 down"):
        solve(molecule("h2"), 1, method=method, initial_states=[0b0101, 0b0011])


@pytest.mark.parametrize("method", ["adapt-vqd", "cqe"])
def test_a_molecules_circuits_take_their_gates_from_the_given_pool(method):
    """One gate cannot correlate four electrons, as the default pool does."""
    pool = [SparsePauliOp("IXXIIXYI")]
    with reports("high-variance"):
        spectrum = solve(molecule("h4"), 1, method=method, pool=pool)
    assert spectrum.energies[0] > exact("h4", 1)[0] + 0.005
