"""Progress where standard error is no terminal."""

import logging
from threading import Event

from qiskit_excited.cli import stage_log
from qiskit_excited.cli.terminal import progress_bar
from qiskit_excited.core.progress import report_stage


def stages(err):
    return [line.split(" s: ")[1] for line in err.splitlines() if line.startswith("progress: ")]


def test_a_short_run_prints_nothing(run):
    assert run("solve h2.xyz").err == ""


def test_a_long_run_prints_the_stage_under_way_and_each_new_one(capsys, monkeypatch):
    elapsed, printed = Event(), Event()
    end_quiet = stage_log._StageLog.end_quiet
    monkeypatch.setattr(stage_log, "QUIET_SECONDS", 0)
    monkeypatch.setattr(stage_log, "REPEAT_SECONDS", 3600)
    monkeypatch.setattr(
        stage_log._StageLog,
        "end_quiet",
        lambda log: (elapsed.wait(), end_quiet(log), printed.set()),
    )
    with progress_bar() as progress:
        progress("Hartree-Fock")
        report_stage("Screening")
        elapsed.set()
        printed.wait()
        for step in (1, 2, 3):
            report_stage("Optimising", step)
        monkeypatch.setattr(stage_log, "REPEAT_SECONDS", 0)
        for _ in range(2):
            report_stage("Optimising", 4, 9)
    out, err = capsys.readouterr()
    assert (out, stages(err)) == ("", ["Screening", "Optimising (step 1)", "Optimising (4 of 9)"])


def test_python_sees_the_stages_through_logging(caplog):
    with caplog.at_level(logging.INFO, "qiskit_excited.progress"):
        report_stage("Correcting", 1, 5)
    assert caplog.messages == ["Correcting (1 of 5)"]
