"""``qiskit-excited optimize``, and ``solve --nuclear-gradients``."""

import json
from pathlib import Path

import numpy as np
import pytest

STRETCHED = "H 0 0 0; H 0 0 0.9"


def test_optimize_writes_its_four_files(run):
    flags = "--state 0 --xyz last.xyz --trajectory all.xyz --json h2.json --plot h2.svg"
    status, out, err = run(f"optimize {flags}", STRETCHED)
    document = json.loads(Path("h2.json").read_text())
    assert (status, err, document["format_version"], document["converged"]) == (0, "", 1, True)
    assert ("the minimum of #0 (singlet)" in out, "Emission" in out) == (True, False)
    last = np.loadtxt("last.xyz", skiprows=2, usecols=(1, 2, 3))
    assert np.linalg.norm(last[0] - last[1]) == pytest.approx(0.7349, abs=2e-4)
    assert Path("all.xyz").read_text().count("step=") == len(document["steps"])
    assert "<svg" in Path("h2.svg").read_text()


def test_a_search_that_runs_out_of_steps_says_so_and_resumes(run):
    status, out, err = run(
        "optimize --state 0 --max-steps 1 --json h2.json --xyz h2o.xyz", STRETCHED
    )
    assert (status, "NOT CONVERGED" in out, "has not converged" in err) == (3, True, True)
    assert "NOT CONVERGED" in Path("h2o.xyz").read_text()
    first = json.loads(Path("h2.json").read_text())["steps"]
    assert run("optimize --state 0 --json h2.json", STRETCHED).status == 0
    assert json.loads(Path("h2.json").read_text())["steps"][:2] == first


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--state N"),
        ("--crossing 1", "not of the form I,J"),
        ("--state 2 --states 2", "--states asks for 2"),
        ("--state 0 --xyz h2.xyz", "would overwrite the input"),
        ("--state 0 --xyz a.xyz --trajectory a.xyz", "name the same file"),
        ("--state 0 --backend fake_fez", "--backend"),
    ],
)
def test_bad_flags_are_refused(run, flags, cause):
    status, out, err = run(f"optimize h2.xyz {flags}")
    assert (status, out) == (2, "")
    assert cause in err


def test_solve_gives_gradients_and_couplings(run):
    status, out, _ = run("solve h2.xyz --nuclear-gradients --json -")
    document = json.loads(out)
    # 0.735 angstrom is the ground state's minimum, and the triplet is repulsive.
    ground, triplet = (np.array(state["nuclear_gradient"]) for state in document["states"][:2])
    assert (status, np.abs(ground).max() < 2e-4, triplet[1, 2] < -0.1) == (0, True, True)
    assert [each["states"] for each in document["couplings"]] == [[0, 2], [0, 3], [2, 3]]
