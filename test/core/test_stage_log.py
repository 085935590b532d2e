from threading import Event

import pytest

from qiskit_excited.core import stage_log
from qiskit_excited.core.progress import JobNews
from test.helpers import StandInClock


@pytest.fixture
def clock(monkeypatch):
    return StandInClock(monkeypatch)


@pytest.fixture
def lines():
    return []


@pytest.fixture
def log(clock, lines):
    return stage_log.StageLog(lambda kind, text: lines.append(f"{kind}: {text}"))


def test_a_long_run_prints_the_stage_under_way_and_each_new_one(log, lines, clock):
    log.update("Hartree-Fock")
    log.update("Screening")
    clock.now = 10
    log.tick()
    for step in (1, 2, 3):
        log.update("Optimising", step)
    for clock.now in (20, 30):
        log.update("Optimising", 4, 9)
    assert lines == [
        "progress: 10 s: Screening",
        "progress: 10 s: Optimising (step 1)",
        "progress: 20 s: Optimising (4 of 9)",
    ]


def test_a_long_job_is_printed_at_once_and_the_estimate_only_once(log, lines, clock):
    log.update("Finding states")
    log.job(JobNews("job 1", 1, "An hour."))
    log.tick()
    log.job(JobNews("job 2", 40, "Two hours."))
    log.job(JobNews("job 3", 1, "Three hours."))
    clock.now = 41
    log.tick()
    log.update("FCI reference")
    assert lines == [
        "progress: 0 s: Finding states: job 2",
        "estimate: Two hours.",
        "progress: 41 s: Finding states: job 3",
        "progress: 41 s: FCI reference",
    ]


def test_an_hour_of_small_jobs_gives_about_a_line_a_minute(log, lines, clock):
    for clock.now in range(3600):
        log.job(JobNews(f"job {clock.now}", 1))
        log.tick()
    assert 60 < len(lines) < 90


def test_a_stage_that_says_nothing_more_is_printed_by_the_thread(clock, monkeypatch):
    monkeypatch.setattr(stage_log, "_TICK_SECONDS", 0.001)
    printed = Event()
    with stage_log.stage_log(lambda *_: printed.set()):
        clock.now = 10
        assert printed.wait(60)
