"""``qiskit-excited plot``."""

import shutil
from pathlib import Path

import matplotlib
import pytest

DATA = Path(__file__).parents[1] / "release" / "data"


@pytest.fixture(autouse=True)
def _saved(tmp_path, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "svg.fonttype", "none")
    for name in "0.2.0/spectrum.json", "0.2.0/scan.json", "geometry_1.json":
        shutil.copy(DATA / name, tmp_path)


@pytest.mark.parametrize(
    ("line", "texts"),
    [
        ("spectrum.json --unit nm --width 0.45 --absorptivity", ["(nm)", "0.45 eV", "Molar"]),
        ("scan.json", ["nergy"]),
        ("geometry_1.json", ["Step"]),
    ],
)
def test_each_kind_of_saved_result_is_drawn(run, line, texts):
    assert run(f"plot {line} out.svg") == (0, "", "")
    assert [text for text in texts if text not in Path("out.svg").read_text()] == []


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("spectrum.json out.png --width 0", "width"),
        ("spectrum.json out.png --width nan", "width"),
        ("spectrum.json out.png --unit bohr", "unit"),
        ("scan.json out.png --width 1", "is for a spectrum"),
        ("spectrum.json spectrum.json", "overwrite the input"),
        ("spectrum.json scan.json", ".png"),
        ("h2.xyz out.png", "not JSON"),
        ("missing.json out.png", "cannot be read"),
    ],
)
def test_bad_input_is_refused_in_one_line(run, line, cause):
    status, _, err = run(f"plot {line}")
    assert (status, err.count("\n"), Path("out.png").exists()) == (2, 1, False)
    assert cause in err
