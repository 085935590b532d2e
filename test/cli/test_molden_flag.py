import json
from pathlib import Path

import pytest
from pyscf import gto, scf
from pyscf.tools import fcidump, molden


def written():
    return sorted(path.name for path in Path().glob("*.molden"))


def test_the_file_reads_back_as_the_same_problem(run):
    first = run("solve lih.xyz --active-space 2,2 --states 3 --molden lih.molden --json -")
    assert written() == ["lih.molden", "lih.nto1.molden", "lih.nto2.molden"]
    second = run("solve lih.molden --active-space 2,2 --states 3 --json -")
    energies = [[s["energy"] for s in json.loads(each.out)["states"]] for each in (first, second)]
    assert energies[1] == pytest.approx(energies[0], abs=1e-7)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("h2.fcidump --molden h2.molden", "needs atoms and a basis"),
        ("h2.xyz --molden -", "--molden needs a file name"),
        ("h2.xyz --molden missing/h2.molden", "directory does not exist"),
        ("h2.xyz --molden h2.xyz", "cannot write h2.xyz"),
        ("h2.xyz --molden h2.molden --json h2.nto2.molden", "name the same file"),
    ],
)
def test_is_refused_before_solving(run, monkeypatch, line, cause):
    fcidump.from_scf(scf.RHF(gto.M(atom="h2.xyz", verbose=0)).run(), "h2.fcidump")
    monkeypatch.setattr("qiskit_excited.workflows.solve.solve", pytest.fail)
    status, _, err = run(f"solve {line}")
    assert (status, cause in err, written()) == (2, True, [])


@pytest.mark.slow
def test_a_device_measures_only_for_the_flag_and_within_its_budget(run):
    line = (
        "solve h2.xyz --states 2 --method ssvqe --backend fake_manila --seed 1 --journal j --json -"
        " --train device"
    )
    plain = json.loads(run(line).out)
    shots = plain["run"]["device"]["usage"]["shots"]
    status, out, err = run(f"{line} --molden h2.molden --max-shots {shots}")
    assert (status, "no Molden files" in err, written()) == (3, True, [])
    assert json.loads(out)["states"] == plain["states"]
    assert json.loads(run(f"{line} --molden h2.molden").out)["states"] == plain["states"]
    assert molden.load("h2.molden")[3].sum() == pytest.approx(2, abs=1e-4)
    assert molden.load("h2.nto1.molden")[3][0] == pytest.approx(1, abs=0.4)
