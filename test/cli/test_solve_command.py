import csv
import json
from pathlib import Path

import pytest

from qiskit_excited import Spectrum, __version__
from qiskit_excited.cli.solve_command import solve_command
from qiskit_excited.search.task import Progress
from qiskit_excited.solvers.registry import METHODS
from qiskit_excited.workflows import reference
from test.helpers import exact, full_ci


def energies(text):
    return [state["energy"] for state in json.loads(text)["states"]]


def test_table_and_files(run):
    status, out, err = run(
        "solve lih.xyz --freeze-core --exact --json a.json --plot a.png --plot-unit nm"
    )
    assert (status, err) == (0, "")
    assert all(f"{energy:.6f}" in out for energy in exact("lih", 4))
    assert max(map(len, out.splitlines())) <= 80
    assert "(mHa)" in out
    states = json.loads(Path("a.json").read_text())["states"]
    assert [state["exact_energy"] for state in states] == pytest.approx(exact("lih", 4), abs=1e-7)
    assert max(abs(state["error"]) for state in states) < 1e-6
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_csv_has_each_states_energy_in_ev_and_nm(run):
    status, out, _ = run("solve h2.xyz --csv -")
    rows, levels = list(csv.DictReader(out.splitlines())), exact("h2", 4)
    gaps = [27.211386 * (energy - levels[0]) for energy in levels]
    assert [float(row["excitation_energy_ev"]) for row in rows] == pytest.approx(gaps, abs=1e-4)
    assert float(rows[2]["wavelength_nm"]) == pytest.approx(1239.842 / gaps[2], abs=1e-3)
    assert (status, rows[0]["wavelength_nm"], rows[1]["multiplicity"]) == (0, "", "3")
    assert run("solve h2.xyz --csv h2.csv").status == 0
    assert Path("h2.csv").read_text().strip() == out.strip()


@pytest.mark.parametrize("method", METHODS)
def test_json_on_standard_output(run, method):
    status, out, err = run(f"solve h2.xyz --method {method} --seed 5 --json -")
    document = json.loads(out)
    assert (status, err, document["format_version"], document["method"]) == (0, "", 1, method)
    assert energies(out) == pytest.approx(exact("h2", 4), abs=1e-5)
    assert (document["run"]["seed"], document["run"]["input"]["file"]) == (5, "h2.xyz")


def test_offers_every_method():
    (option,) = (each for each in solve_command.params if each.name == "method")
    assert list(option.declared.kind.choices) == list(METHODS)


def test_molecule_flags(run):
    geometry = "Li 0 0 0; H 0 0 3.0235618"
    line = "solve --unit bohr --basis 6-31g --charge 1 --spin 1 --active-space 1,2 --json -"
    expected = full_ci("Li 0 0 0; H 0 0 1.6", 2, basis="6-31g", charge=1, active_space=(1, 2))[0]
    assert energies(run(line, geometry).out) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("more", "places"),
    [
        ("--multiplicity 1", [0, 2, 3]),
        ("--irrep b1u", [1, 2]),
        ("--multiplicity 3 --irrep B1u", [1]),
    ],
)
def test_default_is_all_states_where_there_are_few(run, more, places):
    status, out, _ = run(f"solve h2.xyz --exact --json - {more}")
    assert status == 0
    for key in ("energy", "exact_energy"):
        found = [state[key] for state in json.loads(out)["states"]]
        assert found == pytest.approx(exact("h2", 4)[places], abs=1e-7)


def test_our_warnings_are_single_lines(run):
    status, out, err = run("solve h2.xyz --mapper tapered --json -")
    assert (status, len(energies(out)), err.count("\n")) == (0, 2, 1)
    assert err.startswith("warning: ")


def test_unconverged_state_gives_status_3(run):
    status, out, err = run(
        "solve lih.xyz --freeze-core --method vqd --ansatz uccsd --states 1 --tolerance 1e-30"
    )
    assert (status, "FLAGGED" in out, err.count("\n")) == (3, True, 1)
    assert err.startswith("warning: state 0")


@pytest.mark.parametrize("found", [0, 2])
def test_ctrl_c_keeps_the_states_so_far(run, monkeypatch, found):
    def interrupt(self, *_, **__):
        if self.step > found:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "report", interrupt)
    status, out, err = run("solve lih.xyz --freeze-core --exact --json a.json")
    assert (status, "interrupted" in err, Path("a.json").exists()) == (1, True, bool(found))
    if found:
        assert Spectrum.load("a.json").energies == pytest.approx(exact("lih", 2), abs=1e-6)
        assert "Stopped early" in out


def test_ctrl_c_in_the_reference_keeps_the_states(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(reference, "exact_energies", interrupt)
    status, out, err = run("solve h2.xyz --exact --json -")
    assert (status, len(energies(out)), err) == (1, 4, "error: no FCI reference: interrupted\n")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve", "Missing argument"),
        ("slove h2.xyz", "No such command"),
        ("solve h2.xyz --stats 2", "No such option"),
        ("solve missing.xyz", "no such file"),
        ("solve h2.xyz --states 0", "--states"),
        ("solve h2.xyz --states 5", "--states"),
        ("solve h2.xyz --method guess", "adapt-vqd"),
        ("solve h2.xyz --basis nothing", "basis"),
        ("solve h2.xyz --spin 1", "spin"),
        ("solve h2.xyz --active-space 2", "E,O"),
        ("solve h2.xyz --multiplicity 2", "multiplicity 2"),
        ("solve h2.xyz --irrep E", "irrep"),
        ("solve h2.xyz --ansatz uccsd", "--ansatz needs --method"),
        ("solve h2.xyz --tolerance nan", "tolerance"),
        ("solve lih.xyz --basis cc-pvtz --active-space 4,40", "--active-space"),
        ("solve h2.xyz --shots 10", "--shots needs --backend"),
        ("solve h2.xyz --mitigation none", "--mitigation needs --backend"),
        ("solve h2.xyz --max-shots 10", "--max-shots needs --backend"),
        ("solve h2.xyz --journal j", "--journal needs --backend"),
        ("solve h2.xyz --dry-run", "--dry-run needs --backend"),
        ("solve h2.xyz --plot-unit nm", "needs --plot"),
        # The input is missing too: paths are checked before it is read.
        ("solve missing.xyz --json nowhere/a.json", "directory does not exist"),
        ("solve missing.xyz --json .", "is a directory"),
        ("solve missing.xyz --plot a.txt", ".png"),
        ("solve missing.xyz --json a.png --plot ./a.png", "same file"),
        ("solve h2.xyz --json ./h2.xyz", "overwrite the input"),
        ("scan h2.xyz", "--stretch"),
        ("scan h2.xyz --stretch 1,2,0.5", "I,J,FROM,TO,N"),
        ("scan h2.xyz --stretch 1,3,0.5,1,3", "atoms from 1 to 2"),
        ("scan h2.xyz --stretch 1,2,0.5,1,2 --states 5 --json a.json", "only 4"),
        ("scan h2.xyz --csv h2.xyz", "overwrite the input"),
        ("scan h2.xyz --csv - --json -", "standard output"),
        ("scan h2.xyz --workers 2 --backend fake_fez", "together"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(run, line, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_version(run):
    assert run("--version") == (0, f"qiskit-excited {__version__}\n", "")


def test_symmetry_flags_and_the_group_in_the_output(run):
    water = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.593"
    for flags, group in (
        ("", "Cs"),
        ("--symmetry-tolerance 0.01", "C2v"),
        ("--point-group c1", "C1"),
    ):
        status, out, _ = run(f"solve --active-space 2,2 {flags}", water)
        assert (status, out.splitlines()[0].split()[-1]) == (0, group)
    line = "scan h2.xyz --stretch 1,2,0.6,0.9,2 --point-group C2v --json -"
    assert run(line).out.count('"point_group": "C2v"') >= 2
    status, _, err = run("solve lih.xyz --point-group D2h")
    assert (status, "does not have the point group D2h" in err) == (2, True)


def test_plot_growth(run, tmp_path):
    assert run("solve h2.xyz --exact --plot-growth growth.svg").status == 0
    assert "Distance from FCI" in (tmp_path / "growth.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--plot-growth g.png --method ssvqe", "ssvqe grows no circuit"),
        ("--plot-growth g.txt", "must end in .png"),
        ("--plot-growth g.png --plot g.png", "name the same file"),
    ],
)
def test_plot_growth_is_refused_before_any_work(run, flags, cause):
    status, out, err = run(f"solve h2.xyz {flags}")
    assert (status, out) == (2, "")
    assert cause in err
