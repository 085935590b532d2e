"""What a Python user sees of a solve on outside primitives."""

import logging
import re

import pytest
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited import AdaptVQD, solve
from qiskit_excited.core.progress import LOGGER, progress_to
from qiskit_excited.evaluation.jobs import JobClock, Load
from test.helpers import StandInClock, molecule

ISING = SparsePauliOp(["ZZ", "XI", "IX"], [1, 0.4, 0.7])


@pytest.fixture
def clock(monkeypatch):
    return StandInClock(monkeypatch)


@pytest.fixture
def unconfigured(monkeypatch):
    """Keeps pytest's own handlers from the messages."""
    monkeypatch.setattr(LOGGER, "propagate", False)
    monkeypatch.setattr(LOGGER, "callHandlers", logging.Logger("bare").callHandlers)


class Slow(BaseEstimatorV2):
    """Each circuit takes this many seconds of the stand-in clock."""

    def __init__(self, clock, seconds, before_job=lambda: None):
        self.clock, self.seconds, self.before_job, self.circuits = clock, seconds, before_job, []

    def run(self, pubs, *, precision=None):
        self.before_job()
        self.circuits.append(sum(len(points) for _, _, points, _ in pubs))
        self.clock.now += self.seconds * self.circuits[-1]
        return StatevectorEstimator().run(pubs)


@pytest.mark.usefixtures("unconfigured")
def test_a_short_solve_says_nothing(clock, capsys):
    solve(molecule("h2"), 1, estimator=Slow(clock, 0.001))
    assert capsys.readouterr() == ("", "")


@pytest.mark.usefixtures("unconfigured")
@pytest.mark.parametrize("by_class", [False, True])
def test_a_long_solve_names_each_long_job_before_it_is_sent(clock, capsys, by_class):
    before = []
    estimator = Slow(clock, 45, lambda: before.append(capsys.readouterr().err))
    if by_class:
        AdaptVQD(estimator, k=1, seed=0).compute_eigenvalues(ISING)
    else:
        solve(molecule("h2"), 1, estimator=estimator)
    for number, (text, circuits) in enumerate(zip(before, estimator.circuits, strict=True), 1):
        assert number == 1 or re.search(rf"job {number}, for [^,]+, has {circuits} circuit", text)
    assert "Finding states (0 of 1)" in before[1]
    assert "".join(before).count("to hide these lines") == 1
    # 45 s for each of 4 circuits, 20 parameters and 100 steps.
    assert re.search("estimate: One circuit takes up to 45 s.* roughly 100 h", before[1])


@pytest.mark.usefixtures("unconfigured")
def test_it_can_be_turned_off(clock, capsys, caplog):
    with caplog.at_level(logging.ERROR, "qiskit_excited.progress"):
        solve(molecule("h2"), 1, estimator=Slow(clock, 45))
    assert capsys.readouterr() == ("", "")


def test_a_jobs_time_comes_from_the_timed_job_nearest_in_size(clock):
    job_clock, news = JobClock("job", is_timed=True), []
    with progress_to(news.append):
        for points, seconds in (1, 3), (1, 1), (1000, 50), (4000, 0), (2, 0):
            with job_clock.running("the optimiser", [Load(points, 30, 1200)]):
                clock.now += seconds
    contents = "for the optimiser, has {} of 30 gates and 1,200 Pauli strings".format
    assert [each.text for each in news[::2]] == [
        f"job 1, {contents('1 circuit')}",
        f"job 2, {contents('1 circuit')}",  # the first may have loaded libraries
        f"job 3, {contents('1,000 circuits')}",  # no job of nearly this size has run
        f"job 4, {contents('4,000 circuits')}; roughly 3.3 min",
        f"job 5, {contents('2 circuits')}; roughly 2 s",
    ]
    assert news[-1].text == "5 jobs with 5,004 circuits done"
