"""The command on a chemist's files, and with a basis for each element."""

import json
from pathlib import Path

import pytest
from pyscf import fci, gto, scf

HEH = "He 0 0 0\nH 0 0 1.46\n"


def energies(out):
    return [state["energy"] for state in json.loads(out)["states"]]


def exact(basis):
    method = scf.RHF(gto.M(atom=HEH, unit="bohr", charge=1, basis=basis, verbose=0)).run()
    return pytest.approx(fci.FCI(method, singlet=False).kernel(nroots=2)[0], abs=1e-6)


def test_a_gaussian_input_is_solved_as_it_states_and_its_route_is_named(run):
    Path("heh.gjf").write_text(f"# mp2/cc-pvtz units=au\n\ntitle\n\n1 1\n{HEH}\n")
    status, out, err = run("solve heh.gjf --states 2 --json -")
    assert (status, energies(out)) == (0, exact("sto-3g"))
    (line,) = err.splitlines()
    assert "not used: the method, basis and job of the route '# mp2/cc-pvtz units=au'" in line


@pytest.mark.parametrize(
    "flags",
    ["--basis H=6-31g,He=sto-3g", "--basis H=6-31g --basis sto-3g", "--basis sto-3g,H:6-31g"],
)
def test_a_basis_for_each_element(flags, run):
    Path("heh.xyz").write_text(f"2\n1 1 units=bohr\n{HEH}")
    status, out, _ = run(f"solve heh.xyz --states 2 --json - {flags}")
    assert (status, energies(out)) == (0, exact({"He": "sto-3g", "H": "6-31g"}))


def test_a_flag_that_disagrees_with_the_file_is_said(run):
    Path("heh.xyz").write_text(f"2\ncharge: 1\n{HEH}")
    status, _, err = run("solve heh.xyz --states 1 --charge 0")
    assert status == 0
    assert "heh.xyz: line 2: the input states charge 1, but the option's 0 is used" in err
