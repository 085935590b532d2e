import json
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pytest

from qiskit_excited import ExcitedStatesResult, InputError, Spectrum, solve
from qiskit_excited.workflows.reference import with_exact
from test.helpers import exact, molecule

VERSION_1 = Path(__file__).parents[1] / "workflows" / "data" / "spectrum_version_1.json"


@pytest.fixture(scope="module")
def lih():
    return with_exact(solve(molecule("lih"), 4), molecule("lih"))


def with_states(spectrum, **fields):
    return replace(spectrum, states=tuple(replace(state, **fields) for state in spectrum.states))


def test_saves_and_loads_every_field(lih, tmp_path):
    lih.save(tmp_path / "lih.json")
    assert Spectrum.load(tmp_path / "lih.json") == lih
    assert [path.name for path in tmp_path.iterdir()] == ["lih.json"]


def test_reads_version_1():
    spectrum = Spectrum.load(VERSION_1)
    assert spectrum.energies == pytest.approx(exact("h2", 4), abs=1e-7)
    assert [state.multiplicity for state in spectrum.states] == [1, 3, 1, 1]
    assert spectrum.states[2].error == pytest.approx(0, abs=1e-7)


def test_reading_and_printing_a_file_imports_neither_qiskit_nor_matplotlib():
    program = (
        "import sys; from qiskit_excited import Spectrum; str(Spectrum.load(sys.argv[1])); "
        "print(*sys.modules)"
    )
    imported = subprocess.check_output([sys.executable, "-c", program, VERSION_1], text=True)
    assert not {"qiskit", "matplotlib"} & set(imported.split())


def test_the_type_of_the_result_can_be_resolved():
    assert get_type_hints(Spectrum)["result"] == ExcitedStatesResult | None


def test_reads_a_file_with_only_the_required_keys_and_with_unknown_ones(tmp_path):
    state = dict.fromkeys(["energy_std", "excitation_energy", "excitation_energy_std"], 0)
    state |= {"energy": -1, "converged": True, "colour": "red"}
    path = tmp_path / "bare.json"
    path.write_text(json.dumps({"format_version": 1, "method": "vqd", "states": [state]}))
    assert "-1.000000" in str(Spectrum.load(path))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "upgrade"),
        (lambda text: text[:300], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"states"', '"energy_unit": "eV", "states"'), "energy_unit"),
        (lambda text: "[1, 2]", "no format_version"),
        (lambda text: text.replace('"states"', '"points"'), "'states' is missing"),
        (lambda text: text.replace('"energy_std": 0.0', '"energy_std": "0"'), "energy_std"),
        (lambda text: text.replace('"converged": true', '"converged": null'), "converged"),
    ],
)
def test_refuses_a_newer_or_damaged_file(tmp_path, damage, cause):
    path = tmp_path / "bad.json"
    path.write_text(damage(VERSION_1.read_text()))
    with pytest.raises(InputError, match=f"bad.json.*{cause}"):
        Spectrum.load(path)


def test_nan_is_written_as_null(lih, tmp_path):
    path = tmp_path / "nan.json"
    with_states(lih, variance=np.nan, energy_std=np.inf).save(path)
    state = json.loads(path.read_text(), parse_constant=pytest.fail)["states"][0]
    assert state["variance"] is state["energy_std"] is None
    assert Spectrum.load(path).states[0].variance is None


def test_pickles_without_its_result(lih):
    copy = pickle.loads(pickle.dumps(lih))
    assert copy == lih
    assert copy.result is None
    assert lih.result is not None


def test_table_holds_the_energies_and_their_parts(lih):
    lines = lih.report(verbose=True).splitlines()
    rows = [line.split() for line in lines[6:10]]
    assert [float(row[2]) for row in rows] == pytest.approx(exact("lih", 4), abs=1e-6)
    gaps = 27.211386 * (exact("lih", 4) - exact("lih", 4)[0])
    assert [float(row[4]) for row in rows] == pytest.approx(gaps, abs=6e-4)
    assert [row[1] for row in rows[:3]] == ["1A1", "3A1", "1A1"]
    assert f"nuclear repulsion {3 * 0.529177211 / 1.6:.6f} Ha and core energy" in lines[11]


def test_wide_table_is_split_and_cuts_no_number(lih):
    sampled = with_states(lih, energy=-12345.678912, energy_std=0.00123, unmitigated_energy=-1.5)
    text = with_states(sampled, converged=False).report(verbose=True)
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("-12345.67891 +/- 0.00123") == text.count("-1.50000") == text.count("NO") == 4


def test_markup_stays_text(lih):
    named = replace(lih, run={"input": {"file": "<i>[red]\x1b[2Ja.xyz"}})
    assert "<i>[red] [2Ja.xyz" in str(named)
    assert "&lt;i&gt;[red]" in named._repr_html_()
    assert named._repr_html_().partition("</table>")[0].count("<tr>") == 5
