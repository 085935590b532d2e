"""What was checked, a state's electrons and the method's own error, in tables, plots and files."""

import csv
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qiskit_aer.primitives import EstimatorV2

from qiskit_excited import Scan, Spectrum, load_problem, scan, solve
from qiskit_excited.results.pickles import load_pickle
from test.helpers import chain, full_ci, molecule

TESTS = Path(__file__).parents[1]
FIELDS = "checked", "num_electrons", "method_error"
SPACINGS = 0.8, 0.9


@pytest.fixture(scope="module")
def approximate():
    """A scan by a method whose excitations do not span all states."""
    return scan([load_problem(chain(4, d)) for d in SPACINGS], 3, method="qse")


def with_verdicts(spectrum):
    """A checked state, an unchecked one, and one that is neither checked nor converged."""
    first, second, third = spectrum.states
    third = replace(third, checked=False, converged=False)
    return replace(spectrum, states=(first, replace(second, checked=False), third))


def column(table, heading):
    """The cells beneath a heading, in whichever block of the table it stands."""
    block = next(
        part for part in table.report(verbose=True).split("\n\n")[1:] if heading in part
    ).splitlines()
    end = block[0].index(heading) + len(heading)
    return [line[:end].split()[-1] for line in block if line[0].isdigit()]


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
def test_a_run_that_measures_no_variance_is_checked_by_simulation():
    options = {"method": "projected", "projection": "covariant", "estimator": EstimatorV2()}
    spectrum = solve(molecule("h2"), 1, **options)
    assert (spectrum.states[0].variance, spectrum.states[0].checked) == (None, True)
    assert column(spectrum, "Converged") == ["yes"]


def test_a_checked_run_of_an_exact_method_has_no_further_column_or_note():
    spectrum = solve(molecule("lih"), 2)
    assert [[getattr(s, name) for name in FIELDS] for s in spectrum.states] == [[True, 2, None]] * 2
    assert not any(
        word in spectrum.report(verbose=True) for word in ("unchecked", "Method", "Electrons")
    )


def test_each_verdict_in_a_spectrums_table_and_plot(approximate, tmp_path):
    spectrum = with_verdicts(approximate.points[0])
    assert column(spectrum, "Converged") == ["yes", "unchecked", "NO"]
    assert "<td>unchecked</td>" in spectrum._repr_html_()
    legend = spectrum.plot(tmp_path / "h4.svg").axes[0].get_legend()
    assert [text.get_text() for text in legend.texts][-2:] == ["not converged", "unchecked"]


def test_each_verdict_in_a_scans_table_and_plot(approximate, tmp_path):
    marked = replace(approximate, points=(with_verdicts(approximate.points[0]), None))
    energies, text = marked.points[0].energies, marked.report(verbose=True)
    assert all(f"{e:.6f}{mark}" in text for e, mark in zip(energies, " ?*", strict=True))
    assert "? marks a state that is unchecked" in text
    lines = {line.get_label(): line for line in marked.plot(tmp_path / "h4.svg").axes[0].lines}
    assert list(lines["unchecked"].get_ydata()) == [energies[1]]
    assert list(lines["not converged"].get_ydata()) == [energies[2]]


def test_tables_show_a_method_error_of_the_true_size(approximate):
    for point, spacing, worst in zip(
        approximate.points, SPACINGS, column(approximate, "Method"), strict=True
    ):
        true = 1000 * np.abs(point.energies - full_ci(chain(4, spacing), 3)[0])
        shown = np.array(column(point, "Method"), dtype=float)
        assert float(worst) == shown.max()
        assert true.max() / 3 < shown.max() < 3 * true.max()


def test_a_table_shows_electrons_that_differ(approximate):
    spectrum = approximate.points[0]
    states = (*spectrum.states[:2], replace(spectrum.states[2], num_electrons=3.5))
    assert column(replace(spectrum, states=states), "Electrons") == ["4.00", "4.00", "3.50"]


def test_json_csv_and_pickles_carry_the_fields(approximate, tmp_path):
    result = replace(approximate, points=tuple(map(with_verdicts, approximate.points)))
    states = [state for point in result.points for state in point.states]
    expected = [[getattr(state, name) for name in FIELDS] for state in states]
    assert [row[:2] for row in expected] == [[True, 4], [False, 4], [False, 4]] * 2
    result.save(tmp_path / "h4.json")
    points = json.loads((tmp_path / "h4.json").read_text())["points"]
    assert [[s[name] for name in FIELDS] for p in points for s in p["states"]] == expected
    result.save_csv(tmp_path / "h4.csv")
    header, *rows = csv.reader((tmp_path / "h4.csv").read_text().splitlines())
    assert header[19:23] == ["failure", *FIELDS]  # after all the columns of release 0.1.0
    assert [[json.loads(cell) for cell in row[20:23]] for row in rows] == expected
    for copy in (Scan.load(tmp_path / "h4.json"), pickle.loads(pickle.dumps(result))):
        assert copy.points == result.points


@pytest.mark.parametrize(
    "load",
    [
        lambda: Spectrum.load(TESTS / "workflows/data/spectrum_version_1.json"),
        lambda: Scan.load(TESTS / "workflows/data/scan_version_1.json").points[0],
        lambda: load_pickle(TESTS / "release/data/spectrum.pickle"),
        lambda: load_pickle(TESTS / "release/data/scan.pickle").points[0],
    ],
)
def test_a_state_that_the_release_stored_with_a_variance_is_checked(load):
    spectrum = load()
    assert {tuple(getattr(s, name) for name in FIELDS) for s in spectrum.states} == {
        (True, None, None)
    }
    assert spectrum.energy_unit == "hartree"


def test_one_that_it_stored_without_a_variance_is_not(tmp_path):
    document = json.loads((TESTS / "workflows/data/spectrum_version_1.json").read_text())
    document["states"][1]["variance"] = None
    (tmp_path / "old.json").write_text(json.dumps(document))
    verdicts = column(Spectrum.load(tmp_path / "old.json"), "Converged")
    assert verdicts == ["yes", "unchecked", "yes", "yes"]
