"""The commands as a newcomer types them, with no flag for the model."""

import json
import re

import pytest

from qiskit_excited.cli.main import commands
from test.chemistry.references import EV
from test.helpers import WATER, chain, exact, full_ci


def test_solve_prints_one_short_table_of_the_real_spectrum(run_as_typed):
    status, out, err = run_as_typed("solve", WATER)
    assert (status, err, len(out.splitlines()) <= 16) == (0, "", True)
    (singlet,) = (line.split() for line in out.splitlines() if " 1B1 " in line)
    assert float(singlet[2]) == pytest.approx(7.626, abs=0.1)  # QUEST's best estimate
    assert float(singlet[3]) == pytest.approx(1239.842 / float(singlet[2]), abs=0.1)


def test_the_switches_leave_the_automatic_space_as_it_was_chosen(run_as_typed):
    line = "solve h2.xyz --states 2 --active-space 2,2 --no-optimize-orbitals --correction none"
    run = json.loads(run_as_typed(f"{line} --json -").out)["run"]
    assert (run["input"]["basis"], run["active_space"]) == ("aug-cc-pvdz", [2, 2])
    assert not run.keys() & {"optimization", "correction"}


def test_orbitals_lists_those_of_the_basis_that_solve_takes(run_as_typed):
    rows = re.findall(r"(?m)^ *\d+ ", run_as_typed("orbitals h2.xyz --verbose").out)
    assert len(rows) == 18  # aug-cc-pVDZ has nine functions on hydrogen


def test_a_basis_with_too_many_orbitals_is_solved_in_an_automatic_space(run):
    status, out, err = run("solve lih.xyz --basis cc-pvtz --states 2 --json -")
    assert (status, err.count("\n")) == (0, 1)
    expected = full_ci("Li 0 0 0; H 0 0 1.6", 2, basis="cc-pvdz", frozen=1)[0]
    gap = json.loads(out)["states"][1]["excitation_energy"]
    assert gap * EV == pytest.approx((expected[1] - expected[0]) * EV, abs=0.2)


def test_verbose_adds_the_other_tables(run):
    short, long = run("solve h2.xyz").out, run("solve h2.xyz --verbose").out
    assert (short.count("\n-  "), long.count("\n--") + long.count("\n-  ") > 2) == (1, True)
    assert all(f"{energy:.6f}" in text for energy in exact("h2", 4) for text in (short, long))


def test_csv_counts_from_the_ground_state_that_it_leaves_out(run):
    _, row = run("solve h2.xyz --multiplicity 3 --csv -").out.splitlines()
    ground, triplet = exact("h2", 2)
    assert float(row.split(",")[3]) == pytest.approx((triplet - ground) * EV, abs=1e-4)


@pytest.mark.parametrize("name", ["solve", "scan", "optimize", "orbitals"])
def test_help_lists_every_flag_once_in_a_group_and_with_its_default(run_as_typed, name):
    out = run_as_typed(f"{name} --help").out
    listed = re.findall(r"(?m)^  (--[a-z-]+)", out)
    options = [each for each in commands.commands[name].params if each.opts[0].startswith("--")]
    assert sorted(set(listed) - {"--help"}) == sorted(each.opts[0] for each in options)
    assert len(re.findall(r"(?m)^\S.*:$", out)) >= 4
    assert [each.name for each in options if "Default" not in each.help] == []


@pytest.mark.parametrize("flags", ["--states 10000", "--states 9999 --basis 6-31g", "--states 200"])
def test_too_many_states_are_refused_before_the_scf(run_as_typed, monkeypatch, flags):
    monkeypatch.setattr("pyscf.scf.hf.kernel", None)
    status, out, err = run_as_typed(f"solve {flags}", WATER)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert flags.split()[1] in err.replace(",", "")


def test_the_header_gives_a_spin_without_a_name_as_its_multiplicity(run):
    out = run("solve --spin 8 --states 1", chain(8, 3.0)).out
    assert re.findall(r"2S\+1=(\w+)", out.splitlines()[1]) == ["9", "11"]


@pytest.mark.parametrize("command", ["solve", "optimize --state 1"])
@pytest.mark.parametrize("basis", ["", "--basis cc-pvdz"])
def test_too_large_a_space_is_refused_before_the_scf(run_as_typed, monkeypatch, command, basis):
    monkeypatch.setattr("pyscf.scf.hf.kernel", None)
    status, out, err = run_as_typed(f"{command} --active-space 10,24 {basis}", WATER)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert "48 qubits" in err
