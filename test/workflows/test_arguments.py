"""Each argument of `solve` and `scan` is used, refused, or said to have no effect."""

import inspect

import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler
from qiskit.transpiler import PassManager
from qiskit_algorithms import NumPyMinimumEigensolver
from qiskit_nature.second_q.algorithms import EvaluationRule, GroundStateEigensolver

from qiskit_excited import InputError, scan, solve
from test.diagnostics import reports
from test.helpers import MAPPERS, exact, molecule


def ground_state_solver(mapper_name):
    return GroundStateEigensolver(MAPPERS[mapper_name](molecule("h2")), NumPyMinimumEigensolver())


@pytest.mark.parametrize("method", ["qeom", "qse"])
@pytest.mark.parametrize("name", ["parity", "parity-reduced", "bravyi-kitaev", "interleaved"])
def test_the_mapper_of_a_ground_state_solver_is_adopted(name, method):
    ground = ground_state_solver(name)
    spectrum = solve(molecule("h2"), 4, method=method, ground_state_solver=ground)
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4), atol=1e-8)
    assert spectrum.run["options"]["mapper"] == type(ground.qubit_mapper).__name__


@pytest.mark.allows("unused-option")
def test_another_mapper_than_the_ground_state_solvers_is_refused():
    options = {"method": "qeom", "ground_state_solver": ground_state_solver("parity")}
    with pytest.raises(InputError, match="same as that of ground_state_solver"):
        solve(molecule("h2"), mapper="jordan-wigner", **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("aux_eval_rules", {"method": "qeom", "aux_eval_rules": EvaluationRule.ALL}),
        ("aux_eval_rules", {"method": "qse", "aux_eval_rules": {"ZDipole": [(0, 1)]}}),
        ("sampler", {"sampler": StatevectorSampler()}),
        ("sampler", {"method": "vqd", "sampler": StatevectorSampler(), "fidelity": None}),
        ("transpiler", {"method": "vqd", "transpiler": PassManager()}),
        (
            "callback",
            {
                "method": "qse",
                "callback": print,
                "ground_state_solver": ground_state_solver("parity"),
            },
        ),
    ],
)
def test_an_argument_without_effect_is_named(name, options):
    with reports("unused-option") as found:
        spectrum = solve(molecule("h2"), 2, **options)
    assert name in [each.values.get("option") for each in found]
    np.testing.assert_allclose(spectrum.energies, exact("h2", 2), atol=1e-6)


def test_a_scan_says_so_once():
    with reports("unused-option") as caught:
        scan([molecule("h2")] * 2, 2, method="qeom", aux_eval_rules=EvaluationRule.DIAG)
    assert sum(each.is_warning for each in caught) == 1


@pytest.mark.parametrize("name", inspect.signature(solve).parameters)
def test_solve_refuses_nonsense_for_every_argument(name):
    with pytest.raises(InputError, match=name):
        solve(**{"problem": molecule("h2"), "k": 2, name: 2.5 if name == "problem" else "nonsense"})


@pytest.mark.parametrize("name", [*inspect.signature(scan).parameters, "problem"])
def test_scan_refuses_nonsense_for_every_argument(name):
    with pytest.raises(InputError, match=name.replace("_", ".")):
        scan(**{"problems": [molecule("h2")], "k": 2, name: -2.5})
