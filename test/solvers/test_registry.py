"""A new method is one file and one line in the registry."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from qiskit_aer.primitives import EstimatorV2

from qiskit_excited import ConvergenceWarning, InputError, load_problem, scan, solve
from qiskit_excited.solvers.registry import METHODS, Method
from test.helpers import chain, exact, full_ci, molecule
from test.solvers import small_method

ROOT = Path(__file__).parents[2]
SOLVER = "test.solvers.small_method:ConfigurationInteraction"
REGISTER = f"from qiskit_excited.solvers.registry import *; METHODS['ci'] = Method({SOLVER!r}); "


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, "ci", Method(SOLVER))


@pytest.mark.parametrize("estimator", [None, EstimatorV2()])
def test_solve_runs_it_with_labels_and_properties(estimator):
    spectrum = solve(molecule("h2"), 4, method="ci", estimator=estimator)
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4), atol=1e-9)
    assert [state.multiplicity for state in spectrum.states] == [1, 3, 1, 1]
    assert spectrum.states[2].oscillator_strength == pytest.approx(0.8706, abs=1e-4)


def test_its_options_are_checked_and_its_poor_states_flagged():
    with pytest.raises(InputError, match="method ci has no option 'betas'"):
        solve(molecule("h2"), method="ci", betas=[1])
    with pytest.warns(ConvergenceWarning, match="no eigenstate"):
        solve(molecule("h2"), 1, method="ci", num_csfs=1)


def test_its_finished_states_survive_an_interruption(monkeypatch):
    diagonalized, calls = small_method.diagonalized, iter([True])

    def once(*arguments):
        if not next(calls, False):
            raise KeyboardInterrupt
        return diagonalized(*arguments)

    monkeypatch.setattr(small_method, "diagonalized", once)
    with pytest.warns(ConvergenceWarning, match="stopped early with 2 of 4"):
        spectrum = solve(molecule("h2"), 4, method="ci")
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4)[[0, 3]], atol=1e-9)


def test_a_scan_runs_it():
    geometries = [chain(2, length) for length in (0.7, 0.9)]
    curves = scan([*map(load_problem, geometries)], 3, method="ci").curves
    np.testing.assert_allclose(curves, [full_ci(each, 3)[0] for each in geometries], atol=1e-8)


@pytest.mark.slow
def test_the_command_runs_it():
    program = REGISTER + "from qiskit_excited.cli.main import main; main()"
    arguments = ["solve", "tutorials/molecules/h2.xyz", "--method", "ci", "--json", "-"]
    output = subprocess.check_output([sys.executable, "-c", program, *arguments], cwd=ROOT)
    states = json.loads(output)["states"]
    np.testing.assert_allclose([state["energy"] for state in states], exact("h2", 4), atol=1e-9)


def test_the_manual_lists_it():
    page = runpy.run_path(str(ROOT / "docs" / "method_pages.py"))["method_pages"]()
    assert "``ci``" in page
    assert "autoclass:: test.solvers.small_method.ConfigurationInteraction" in page
