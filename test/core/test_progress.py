from threading import Event

import pytest

from qiskit_excited.core.progress import (
    JobNews,
    ProgressLog,
    Stage,
    progress_lines,
    progress_to,
    report_search,
    report_stage,
)
from test.helpers import StandInClock


@pytest.fixture
def clock(monkeypatch):
    return StandInClock(monkeypatch)


@pytest.fixture
def lines():
    return []


@pytest.fixture
def log(clock, lines):
    return ProgressLog(lambda kind, text: lines.append(f"{kind}: {text}"))


def test_a_long_run_prints_the_stage_under_way_and_each_new_one(log, lines, clock):
    log(Stage("Hartree-Fock"))
    log(Stage("Screening"))
    clock.now = 10
    log()
    for step in (1, 2, 3):
        log(Stage("Optimising", step))
    for clock.now in (20, 30):
        log(Stage("Optimising", 4, 9))
    assert lines == [
        "progress: 10 s: Screening",
        "progress: 10 s: Optimising (step 1)",
        "progress: 20 s: Optimising (4 of 9)",
    ]


def test_a_long_job_is_printed_at_once_and_the_estimate_only_once(log, lines, clock):
    log(Stage("Finding states"))
    log(JobNews("job 1", 1, "An hour."))
    log()
    log(JobNews("job 2", 40, "Two hours."))
    log(JobNews("job 3", 1, "Three hours."))
    clock.now = 41
    log()
    log(Stage("FCI reference"))
    assert lines == [
        "progress: 0 s: Finding states: job 2",
        "estimate: Two hours.",
        "progress: 41 s: Finding states: job 3",
        "progress: 41 s: FCI reference",
    ]


def test_an_hour_of_small_jobs_gives_about_a_line_a_minute(log, lines, clock):
    for clock.now in range(3600):
        log(JobNews(f"job {clock.now}", 1))
        log()
    assert 60 < len(lines) < 90


def test_a_stage_that_says_nothing_more_is_printed_by_the_thread(clock):
    printed = Event()
    with progress_lines(lambda *_: printed.set(), tick_seconds=0.001):
        clock.now = 10
        assert printed.wait(60)


def test_a_search_does_not_replace_a_stage_that_counts_its_steps():
    heard = []
    with progress_to(heard.append):
        report_stage("Hartree-Fock")
        report_search(1, 3)
        report_stage("Optimising", 2)
        report_search(1, 3)
    assert [(stage.done, stage.total) for stage in heard] == [(0, None), (1, 3), (2, None)]
