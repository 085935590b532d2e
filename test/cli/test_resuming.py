"""What the command spends and says when a cap or Ctrl-C has ended a run with a journal."""

import json
import signal

import pytest

from qiskit_excited.runtime.service import programs
from test.helpers import exact
from test.runtime.stand_ins import Api, no_account, no_network, saved_account  # noqa: F401

PLANNED = "h2.xyz --method qeom --train simulator --mitigation none --seed 1"
FAKE = f"solve {PLANNED} --backend fake_manila --journal a"


@pytest.fixture(autouse=True)
def few_blocks(monkeypatch):
    monkeypatch.setattr("qiskit_excited.evaluation.planned.MIN_BLOCKS", 16)
    monkeypatch.setattr("qiskit_excited.solvers.measured_energies.DEFAULT_TARGET_ERROR", 0.002)


def test_each_raised_cap_adds_a_job_until_the_target_is_met(run):
    def outcome(flags):
        _, out, err = run(f"{FAKE} --json - {flags}")
        document = json.loads(out)
        usage = document["run"]["device"]["usage"]
        return (usage["jobs"], usage["jobs_replayed"]), document["states"], err

    jobs, first, err = outcome("--max-shots 2000 --max-minutes 5")
    assert jobs == (2, 0)
    assert outcome("--max-shots 2000 --max-minutes 5")[:2] == ((2, 2), first)
    assert outcome("--max-shots 2100 --max-minutes 9")[0] == (2, 2)  # too little to gain
    assert outcome("--max-shots 6000")[0] == (3, 2)
    jobs, last, err = outcome("--max-minutes 10")
    assert jobs == (4, 3)
    assert err.startswith("note: 3 of 4 jobs came from the journal, run on 20")
    assert err.count("\n") == 1
    assert max(state["excitation_energy_std"] for state in last) < 1.15 * 0.002
    for state, root in zip(last, exact("h2", 4), strict=True):
        assert abs(state["energy"] - root) < 4 * state["energy_std"] + state["energy_bias"] + 1e-6
    assert outcome("")[:2] == ((4, 4), last)


def test_a_scan_still_replays_under_a_raised_cap(run):
    line = f"scan {PLANNED} --stretch 1,2,0.7,0.9,2 --backend fake_manila --journal a"
    run(f"{line} --max-shots 4000")
    err = run(f"{line} --max-shots 400000").err
    assert "a journal can add shots only to its last measurement" in err
    assert "4 of 5 jobs came from the journal" in err


def test_a_capped_journal_replays_without_an_account_whatever_the_cap(run, monkeypatch):
    api = Api(allowance=300, job_seconds=3)
    saved_account(api)
    line = f"solve {PLANNED} --backend ibm_stand_in --yes --json -"
    states = json.loads(run(f"{line} --max-shots 2000").out)["states"]
    no_account()
    for cap, cause in (
        (2000, "nothing was spent"),
        (9000, "needs a valid saved IBM Quantum account"),
    ):
        _, out, err = run(f"{line} --max-shots {cap}")
        assert json.loads(out)["states"] == states
        assert cause in err
    assert len(api.jobs) == 2


@pytest.mark.parametrize(
    ("line", "stage", "ending"),
    [
        (FAKE, "qiskit_excited.evaluation.planned.Planner.main", "error: interrupted\n"),
        (  # here the solver catches the interruption, and returns its ground state
            "solve h2.xyz --method qeom --backend fake_manila --mitigation none --journal a "
            "--train device",
            "qiskit_excited.solvers.response.solver.qeom_roots",
            "journal a\n",
        ),
    ],
    ids=["before the first state", "after it"],
)
def test_ctrl_c_says_how_to_resume(run, monkeypatch, line, stage, ending):
    monkeypatch.setattr(stage, lambda *_: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        status, _, err = run(line)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert status == 1
    assert "note: the same command resumes from the journal a\n" in err
    assert err.endswith(ending)


@pytest.mark.parametrize("minutes", [0.01, 1], ids=["before the first state", "after it"])
def test_a_capped_dry_run_says_so_and_gives_the_cheaper_way(run, monkeypatch, minutes):
    monkeypatch.setattr(programs, "submit", lambda *_: pytest.fail("A job was sent."))
    flags = f"--backend fake_manila --train device --dry-run --max-minutes {minutes}"
    _, out, err = run(f"solve h2.xyz {flags}")
    text = " ".join((out + err).split())
    assert text.count("cap cut the run short") == text.count("--train simulator") == 1
