"""``qiskit-excited optimize``, and ``solve --nuclear-gradients``."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import gto, mcscf, mrpt
from scipy.optimize import minimize_scalar

from qiskit_excited.workflows.geometries.search import end_point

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


@pytest.mark.slow
def test_with_no_basis_the_search_takes_the_accurate_recipe(run_as_typed):
    assert run_as_typed("optimize --state 0 --active-space 2,2 --json h2.json", STRETCHED)[0] == 0
    document = json.loads(Path("h2.json").read_text())
    basis = document["run"]["input"]["basis"]

    def casscf(length):
        atoms = f"H 0 0 0; H 0 0 {length}"
        method = gto.M(atom=atoms, basis=basis, symmetry="D2h", verbose=0).RHF().run()
        start = mcscf.CASSCF(method, 2, 2)
        return start.run(start.sort_mo_by_irrep({"Ag": 1, "B1u": 1}), conv_tol=1e-10)

    best = minimize_scalar(lambda length: casscf(length).e_tot, (0.7, 0.8), tol=1e-4)
    length = np.linalg.norm(np.diff(document["positions"], axis=0))
    assert ("aug" in basis, length) == (True, pytest.approx(best.x, abs=5e-4))
    corrected = best.fun + mrpt.NEVPT(casscf(length)).kernel()
    assert document["steps"][-1]["corrected_energies"] == pytest.approx([corrected], abs=1e-5)


def test_the_table_has_the_last_bond_lengths_and_angles(run):
    water = "O 0 0 0; H 0 0.8 0.5; H 0 -0.8 0.6"
    status, out, _ = run("optimize --state 0 --active-space 2,2 --xyz last.xyz", water)
    oxygen, *hydrogens = np.loadtxt("last.xyz", skiprows=2, usecols=(1, 2, 3))
    lengths = np.linalg.norm(hydrogens - oxygen, axis=1)
    angle = np.degrees(np.arccos(np.dot(*(hydrogens - oxygen)) / lengths.prod()))
    rows = {line.split()[0]: line.split()[-2:] for line in out.splitlines() if line}
    assert rows["O1-H2"] == ["0.943", f"{lengths[0]:.3f}"]
    assert rows["O1-H3"] == ["1.000", f"{lengths[1]:.3f}"]
    assert rows["H2-O1-H3"] == ["111.1", f"{angle:.1f}"]
    assert (status, len(out.splitlines()) <= 16, "(2e,2o)" in out) == (0, True, True)


def test_unchecked_states_do_not_exit_with_0_nor_does_the_rerun(run, monkeypatch):
    def unchecked(surface, point, *rest):
        summaries = [each._replace(checked=False) for each in point.found.summaries]
        return end_point(surface, replace(point, found=SimpleNamespace(summaries=summaries)), *rest)

    line = "optimize h2.xyz --state 0 --json h2.json"
    with monkeypatch.context() as patch:
        patch.setattr("qiskit_excited.workflows.geometries.optimize.end_point", unchecked)
        assert run(line).status == 3
    assert (run(line).status, json.loads(Path("h2.json").read_text())["converged"]) == (3, True)


def test_a_correction_that_has_diverged_does_not_exit_with_0(run, monkeypatch):
    monkeypatch.setattr("qiskit_excited.chemistry.corrections.nevpt2", lambda *_: 0.1)
    assert run("optimize h2.xyz --state 0 --correction nevpt2").status == 3


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--state N"),
        ("--crossing 1", "not of the form I,J"),
        ("--state 2 --states 2", "(--states) asks for 2"),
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
