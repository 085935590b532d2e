"""A new method is one file and one line in the registry."""

import inspect
import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited import InputError, load_problem, scan, solve
from qiskit_excited.solvers.registry import METHODS, Method
from test.diagnostics import reports
from test.helpers import chain, exact, full_ci, molecule
from test.solvers import small_method

ROOT = Path(__file__).parents[2]
SOLVER = "test.solvers.small_method:LayeredVQD"
REGISTER = f"from qiskit_excited.solvers.registry import *; METHODS['layered']=Method({SOLVER!r}); "


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, "layered", Method(small_method.LayeredVQD, ("layers",)))


def test_solve_runs_it_with_labels_and_properties():
    spectrum = solve(molecule("h2"), 4, method="layered")
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4), atol=1e-7)
    assert [state.multiplicity for state in spectrum.states] == [1, 3, 1, 1]
    assert spectrum.states[2].oscillator_strength == pytest.approx(0.8706, abs=1e-4)


def test_its_class_may_be_named_to_be_imported_later():
    assert Method(SOLVER).load() is small_method.LayeredVQD


def test_it_solves_a_bare_operator():
    operator = SparsePauliOp(["ZZ", "XI", "IX"])
    found = small_method.LayeredVQD(k=3, seed=0).compute_eigenvalues(operator).eigenvalues
    np.testing.assert_allclose(found, np.linalg.eigvalsh(operator.to_matrix())[:3], atol=1e-7)


def test_a_method_that_declares_no_options_gets_any(monkeypatch):
    monkeypatch.setitem(METHODS, "layered", Method(small_method.LayeredVQD))
    assert solve(molecule("h2"), 1, method="layered", layers=2).run["options"]["layers"] == 2


@pytest.mark.parametrize("name", list(METHODS))
def test_the_registry_declares_the_options_of_each_constructor(name):
    shared = {"estimator", "sampler", "k", "seed", "mapper", "tolerance", "callback", "options"}
    assert (
        set(METHODS[name].options)
        == inspect.signature(METHODS[name].load()).parameters.keys() - shared
    )


def test_its_options_are_checked():
    with pytest.raises(InputError, match="method layered has no option 'betas'"):
        solve(molecule("h2"), method="layered", betas=[1])
    with pytest.raises(InputError, match="layers must be"):
        solve(molecule("h2"), method="layered", layers=0)


def test_its_finished_states_survive_an_interruption(monkeypatch):
    best_starts, calls = small_method.best_starts, iter([True, True])

    def twice(*arguments):
        if not next(calls, False):
            raise KeyboardInterrupt
        return best_starts(*arguments)

    monkeypatch.setattr(small_method, "best_starts", twice)
    with reports("stopped-early"):
        spectrum = solve(molecule("h2"), 4, method="layered")
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4)[[0, 3]], atol=1e-7)


def test_a_scan_runs_it():
    geometries = [chain(2, length) for length in (0.7, 0.9)]
    curves = scan([*map(load_problem, geometries)], 3, method="layered").curves
    np.testing.assert_allclose(curves, [full_ci(each, 3)[0] for each in geometries], atol=1e-8)


@pytest.mark.slow
def test_the_command_runs_it():
    program = REGISTER + "from qiskit_excited.cli.main import main; main()"
    arguments = ["solve", "tutorials/molecules/h2.xyz", "--method", "layered", "--json", "-"]
    arguments += ["--basis", "sto-3g"]
    output = subprocess.check_output([sys.executable, "-c", program, *arguments], cwd=ROOT)
    states = json.loads(output)["states"]
    np.testing.assert_allclose([state["energy"] for state in states], exact("h2", 4), atol=1e-7)


def test_the_manual_lists_it():
    page = runpy.run_path(str(ROOT / "docs" / "generated.py"))["method_pages"]()
    assert "``layered``" in page
    assert "autoclass:: test.solvers.small_method.LayeredVQD" in page
