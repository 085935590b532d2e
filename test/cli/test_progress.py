"""Progress on the command's standard error."""

import logging
import sys

from qiskit_excited.cli.terminal import progress_bar
from qiskit_excited.core.progress import JobNews, report_job, report_stage


def test_a_short_run_prints_nothing(run):
    assert run("solve h2.xyz").err == ""


def test_a_long_run_on_a_device_names_its_jobs_and_guesses_no_time(run, monkeypatch):
    monkeypatch.setattr("qiskit_excited.core.progress.QUIET_SECONDS", 0)
    line = "solve h2.xyz --states 1 --backend fake_manila --train device --dry-run"
    lines = run(line).err.splitlines()
    assert any(" s: Finding states (0 of 1): job 1, for " in line for line in lines)
    assert not [line for line in lines if "roughly" in line or "to hide these" in line]


def test_a_terminal_shows_a_long_job_beneath_the_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar() as progress:
        progress("Finding states", 0, 3)
        report_job(JobNews("job 7 [is] large", 100, "It takes hours."))
        err = capsys.readouterr().err
    assert "job 7 [is] large" in err
    assert "It takes hours." in err


def test_python_sees_the_stages_through_logging(caplog):
    with caplog.at_level(logging.INFO, "qiskit_excited.progress"):
        report_stage("Correcting", 1, 5)
    assert caplog.messages == ["Correcting (1 of 5)"]
