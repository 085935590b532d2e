"""What the command shows, asks and keeps before it spends a real device's time."""

import io
import json
import re
from pathlib import Path

import pytest

from qiskit_excited import InputError, Scan
from test.helpers import exact
from test.runtime.stand_ins import (  # noqa: F401
    DONE,
    REJECTED,
    Api,
    http_error,
    no_account,
    no_network,
    saved_account,
)

DEVICE = "--method qeom --train simulator --backend ibm_stand_in --mitigation none --shots 500"
SOLVE = f"solve h2.xyz {DEVICE}"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def api(monkeypatch):
    # The stand-in simulates each randomisation apart, which is slow.
    monkeypatch.setattr("qiskit_excited.evaluation.planned.MIN_BLOCKS", 8)
    api = Api(allowance=300, job_seconds=3)
    saved_account(api)
    return api


def journals():
    return list(Path().glob("*.journal"))


def test_a_script_gets_the_estimate_a_journal_and_the_bill(run, api, monkeypatch):
    no_account()
    saved_account(api, "lab")
    status, out, err = run(
        f"{SOLVE} --mode batch --account lab --instance lab --max-minutes 2 --json a.json"
    )
    (journal,) = journals()
    assert status == 0
    assert f"the journal is {journal.absolute()}" in err
    assert re.search(r"estimate: about .* min.* on ibm_stand_in.* has 5.0 min left", err)
    assert "[y/N]" not in err
    assert re.search(r"min estimated, 0.10 min billed", " ".join(out.split()))
    assert (list(api.sessions.values()), api.session_limits) == (["batch"], [None])
    document = json.loads(Path("a.json").read_text())
    assert document["run"]["device"]["cost"]["billed_seconds"] == 6
    for state, root in zip(document["states"], exact("h2", 4), strict=True):
        assert abs(state["energy"] - root) < 4 * state["energy_std"]

    no_account()
    monkeypatch.setattr("sys.stdin", Terminal())
    status, out, err = run(f"{SOLVE} --basis STO-3G --json -")
    assert (status, json.loads(out)["states"]) == (0, document["states"])
    assert "nothing was spent" in err
    assert "estimate:" not in err
    assert run(f"{SOLVE} --basis STO-3G --journal {journal.name}").status == 0


@pytest.mark.parametrize(
    ("answer", "flag", "spends"),
    [("n\n", "", False), ("", "", False), ("Y\n", "", True), ("", "--yes", True)],
)
def test_a_terminal_is_asked_first(run, api, monkeypatch, answer, flag, spends):
    monkeypatch.setattr("sys.stdin", Terminal(answer))
    status, _, err = run(f"{SOLVE} {flag}")
    assert ("[y/N]" in err) == (not flag)
    assert (status == 0) == bool(api.jobs) == bool(journals()) == spends


@pytest.mark.parametrize(
    ("flag", "limit"),
    [("", None), ("--max-shots 99999", None), ("--yes", 600), ("--max-minutes 3", 180)],
)
def test_without_a_terminal_only_a_yes_or_a_cap_spends(run, api, flag, limit):
    status, _, err = run(f"{SOLVE} {flag}")
    assert "estimate:" in err
    assert (status == 0) == bool(journals()) == bool(limit)
    assert [job.time_limit for job in api.jobs.values()][:1] == [limit] * bool(limit)
    assert not api.sessions


@pytest.mark.parametrize("backend", ["fake_manila", "ibm_stand_in --yes", "fake_manila --dry-run"])
@pytest.mark.parametrize(
    "flags",
    [
        "--shots 1000000000000",
        "--method sqd --shots 1000000000000",
        "--train simulator --target-error 1e-8",
    ],
)
def test_absurd_shots_are_bad_input(run, api, backend, flags):
    assert run(f"solve h2.xyz --backend {backend} {flags}").status == 2
    assert not api.jobs
    assert not journals()


def test_declining_leaves_earlier_results_alone(run, api, monkeypatch):
    monkeypatch.setattr("sys.stdin", Terminal("n\n"))
    run("solve h2.xyz --json a.json")
    earlier = Path("a.json").read_text()
    status, out, _ = run("solve h2.xyz --method vqd --backend ibm_stand_in --json a.json")
    assert (status, out, Path("a.json").read_text(), api.jobs) == (1, "", earlier, {})


def test_a_pilot_that_is_billed_far_above_its_estimate_leaves_room_for_the_main_run(run, api):
    api.job_seconds = 30
    assert run(f"{SOLVE} --max-minutes 2").status == 0
    assert [job.time_limit for job in api.jobs.values()] == [120, 90]


@pytest.mark.parametrize("flags", ["--train device", "--target-error 0.0001"])
def test_a_run_that_would_exceed_its_cap_is_refused_even_with_yes(run, api, flags):
    status, _, err = run(f"solve h2.xyz --backend ibm_stand_in --yes --max-minutes 1 {flags}")
    assert (status, api.jobs, journals()) == (1, {}, [])
    assert "error:" in err


def test_a_dear_run_is_told_the_cheaper_way(run, api):
    line = "solve h2.xyz --method qeom --backend ibm_stand_in --shots 100000 --max-minutes 99"
    line += " --train device"
    err = run(line).err
    assert "--train simulator" in err
    assert "allowance has only" in err
    out = run(f"{line} --dry-run").out
    assert "--train simulator" in " ".join(out.split())
    assert re.search(r"Between the jobs +10 s.*\nIn all +about .* likely .* to .* min", out)
    assert not api.jobs
    assert not journals()


@pytest.mark.slow
def test_a_scan_pays_for_no_point_twice(run, api):
    line = f"scan h2.xyz --stretch 1,2,0.7,0.9,2 {DEVICE} --json a.json --yes"
    api.fates = [DONE, DONE, REJECTED]
    assert run(f"{line} --journal first").status == 1
    assert [point is None for point in Scan.load("a.json").points] == [False, True]
    assert run(line).status == 0  # the finished point is in no journal that this run knows
    assert len(api.jobs) == 5


@pytest.mark.parametrize(
    "flag", ["--max-minutes 1", "--mode job", "--account a", "--target-error 0.001"]
)
def test_a_devices_flags_need_a_backend(run, flag):
    status, _, err = run(f"solve h2.xyz {flag}")
    assert (status, err) == (2, f"error: {flag.split()[0]} needs --backend\n")


@pytest.mark.parametrize(
    ("line", "digest"),
    [
        ("solve h2.xyz --states 2", "7377cebb16a2"),
        (
            "solve h2.xyz --basis STO-3G --states 2 --irrep Ag --seed 0 "
            "--no-refit --target-error 0.001",
            "7ab8e22228a2",
        ),
        (
            "solve lih.xyz --basis sto-3g --active-space 2,2 --train device "
            "--shots 500 --max-minutes 3",
            "217cd08dd7ed",
        ),
        (
            "solve lih.xyz --basis sto-3g --freeze-core --method sqd "
            "--no-growth --batches 3 --mitigation none",
            "0c635e1d65c8",
        ),
        (
            "solve h2.xyz --basis 6-31g --active-orbitals 0,1 --no-optimize-orbitals "
            "--correction none --mapper parity",
            "eb15e4bef68b",
        ),
        ("scan h2.xyz --basis sto-3g --stretch 1,2,0.7,0.9,2 --method qeom", "7b3364f4bdf8"),
    ],
)
def test_a_default_journal_keeps_its_name(run_as_typed, monkeypatch, line, digest):
    """Under another name the same command would pay again for the jobs in a stored journal."""

    def refuse(journal, **_):
        raise InputError(Path(journal).name)

    monkeypatch.setattr("qiskit_excited.runtime.device.RuntimeDevice", refuse)
    assert f"qiskit-excited-{digest}.journal" in run_as_typed(f"{line} --backend ibm_stand_in").err


def test_jobs_that_used_up_the_allowance_are_collected_and_other_settings_are_told_of_them(
    run, api
):
    api.faults["results"] = [None, http_error(401)]
    assert run(f"{SOLVE} --yes").status == 1
    (journal,) = journals()
    assert journal.name in run(f"{SOLVE} --states 2").err
    api.allowance = api.job_seconds * len(api.jobs)
    status, _, err = run(f"{SOLVE} --yes")
    assert (status, len(api.jobs)) == (0, 2), err
