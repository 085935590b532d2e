"""What IBM's service really does, as Runtime's own client passes it on."""

import threading
import time

import pytest
from qiskit import QuantumCircuit

from qiskit_excited import (
    DeviceError,
    InputError,
    Journal,
    RuntimeDevice,
    ShotBudgetError,
    solve,
)
from qiskit_excited.runtime import batching
from qiskit_excited.runtime.service import billing
from test.helpers import exact, molecule
from test.runtime.examples import measure, measured, pair
from test.runtime.service.test_cloud import NO_SESSIONS, cloud_device, run, sessions_of_jobs
from test.runtime.stand_ins import (
    DONE,
    QUEUED,
    REJECTED,
    RUNNING,
    TIMED_OUT,
    Api,
    http_error,
    saved_account,
)

PLANNED = {"method": "qeom", "train": "simulator"}


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """Every pause that was asked for. None is taken."""
    asked = []
    monkeypatch.setattr(time, "sleep", asked.append)
    # The stand-in simulates each randomisation apart, which is slow.
    monkeypatch.setattr("qiskit_excited.evaluation.planned.MIN_BLOCKS", 8)
    return asked


@pytest.mark.parametrize(
    ("fates", "cancelled", "billed"),
    [
        ([QUEUED, QUEUED, DONE], {"job-0", "job-1"}, 5),
        ([DONE, RUNNING, QUEUED], {"job-1", "job-2"}, 5),
        ([DONE, DONE, DONE], set(), 15),
    ],
)
def test_the_duplicates_of_a_repeated_submission_are_cancelled_and_counted(
    fates, cancelled, billed
):
    api = Api(fates=list(fates), faults={"answer": [http_error(524)] * 2}, job_seconds=5)
    device = run(api, mode="job")
    assert (set(api.cancelled), device.cost.billed_seconds) == (cancelled, billed)
    (job,) = Journal.open(device.journal).jobs
    assert ({job.id, *job.other_ids}, job.billed_seconds) == (set(api.jobs), billed)
    assert api.jobs[job.id].state == DONE


def test_duplicates_are_found_when_every_reply_is_lost_or_the_run_is_interrupted():
    api = Api(fates=[DONE] + [QUEUED] * 5, faults={"answer": [http_error(524)] * 6})
    run(api)
    assert (len(api.jobs), len(api.cancelled)) == (6, 5)
    api = Api(fates=[QUEUED] * 2, faults={"answer": [http_error(524), KeyboardInterrupt()]})
    with pytest.raises(KeyboardInterrupt):
        run(api)
    assert sorted(api.cancelled) == list(api.jobs)


def test_a_resumed_run_counts_no_duplicate_twice(tmp_path):
    api = Api(fates=[REJECTED] * 2, faults={"answer": [http_error(524)]}, job_seconds=5)
    with pytest.raises(DeviceError):
        run(api, journal=tmp_path / "j")
    assert run(api, journal=tmp_path / "j").cost.billed_seconds == 5 * len(api.jobs) == 15


@pytest.mark.parametrize("name", ["usage", "session", "submit", "jobs", "status", "results"])
def test_a_refused_key_stops_the_run_at_once(name, pauses):
    api = Api(faults={name: [http_error(401, "Token expired")] * 99})
    with pytest.raises(DeviceError, match=r"API key: 401.*Token expired"):
        run(api)
    assert not pauses
    assert len(api.jobs) <= 1


@pytest.mark.parametrize(
    ("usage", "left"),
    [
        ({"usage_allocation_seconds": 3600, "usage_consumed_seconds": 3700}, None),
        ({"usage_allocation_ru": 60, "usage_consumed_ru": 62}, None),
        (
            {
                "usage_allocation_seconds": 9,
                "usage_limit_seconds": 60,
                "usage_consumed_seconds": 20,
            },
            40,
        ),
        ({"usage_limit_ru": 10, "usage_consumed_ru": 9.5}, 30),
        ({"usage_limit_ru": 10, "usage_consumed_ru": 10.2}, 0),
        ({"usage_limit_reached": True}, 0),
    ],
)
def test_only_a_limit_limits_in_either_unit(usage, left):
    api = Api(usage=usage)
    if left is not None:
        with pytest.raises(ShotBudgetError, match="allowance"):
            run(api, shots=4200 * left + 1)  # a second is 4,000 shots at the most
    if left != 0:
        run(api)
    assert len(api.jobs) == (left != 0)


@pytest.mark.parametrize(("mode", "billed"), [("job", 12), ("session", 30)])
def test_a_bill_in_resource_units_is_read(mode, billed):
    api = Api(in_units=True, job_seconds=6, session_seconds=30)
    assert run(api, calls=2, mode=mode).cost.billed_seconds == pytest.approx(billed)


@pytest.mark.parametrize("name", ["backends", "usage", "queue", "submit", "jobs", "status"])
def test_one_throttled_request_costs_no_job(name):
    api = Api()
    with cloud_device(api, mode="job") as device:
        api.faults[name] = [http_error(429)]
        assert measure(device, pair(1.0), "ZZ").evs == 1
    assert (len(api.jobs), api.cancelled) == (1, [])


@pytest.mark.parametrize("instance", ["lab", None])
@pytest.mark.parametrize("name", ["login", "instances", "backends", "configuration", "properties"])
def test_throttling_at_the_start_is_waited_out(name, instance):
    saved_account(Api(faults={name: [http_error(429)] * 2}), instance=instance)
    assert RuntimeDevice("ibm_stand_in").usage.backend == "ibm_stand_in"


@pytest.mark.parametrize(
    ("name", "fault", "error", "message"),
    [
        ("any", ConnectionRefusedError("No route"), DeviceError, "cannot be reached.*No route"),
        ("backends", http_error(500), DeviceError, "cannot be reached"),
        ("login", http_error(400, "API key not found"), InputError, "valid saved.*key not found"),
    ],
)
def test_a_failed_start_names_its_true_cause(name, fault, error, message, pauses):
    saved_account(Api(faults={name: [fault] * 999}))
    with pytest.raises(error, match=message):
        RuntimeDevice("ibm_stand_in")
    assert sum(pauses) <= (120 if name == "backends" else 0)


def test_a_real_run_keeps_a_journal_of_its_own_unless_it_sends_nothing(tmp_path):
    run(Api(), calls=0)
    run(Api(), dry_run=True)
    assert RuntimeDevice("fake_manila").journal is None
    assert not list(tmp_path.iterdir())
    journals = [run(Api(), points=points).journal for points in (1, 2)]
    assert set(journals) == set(tmp_path.iterdir())
    assert Journal.open(journals[1]).jobs[0].counts == [{"00": 64}, {"11": 64}]


def test_by_default_a_session_serves_only_rounds_that_follow_each_other():
    api = Api()
    run(api, mode=None)
    assert not api.sessions
    run(api, mode=None, calls=3)
    assert sessions_of_jobs(api) == [None, None, "session-0", "session-0"]
    open_plan = Api(faults={"session": [http_error(400, *NO_SESSIONS)]})
    cost = run(open_plan, mode=None, calls=3).cost  # and no warning
    assert (sessions_of_jobs(open_plan), round(cost.seconds)) == ([None] * 3, 6)


def test_samples_for_sqd_need_no_session():
    api, circuit = Api(), measured(QuantumCircuit(2, metadata={"for_sqd": True}))
    with cloud_device(api, mode=None) as device:
        for _ in range(2):
            device.sampler.run([circuit])
    assert (len(api.jobs), api.sessions) == (2, {})


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
def test_a_session_for_training_ends_with_the_solve():
    api = Api()
    with cloud_device(api, mode=None, shots=2000, mitigation="zne") as device:
        solve(molecule("h2"), 1, method="vqd", train="device", estimator=device.estimator)
        assert api.closed == list(api.sessions) == ["session-0"]


def test_a_session_is_not_held_through_long_classical_work(monkeypatch):
    api = Api()
    with cloud_device(api, mode=None) as device:
        measure(device, pair(1.0), "ZZ")
        monkeypatch.setattr(billing, "MAX_IDLE_SECONDS", 0)
        for count in (1, 2):
            measure(device, pair(1.0), "ZZ")
            for thread in threading.enumerate():
                if isinstance(thread, threading.Timer):
                    thread.join(10)
            assert api.closed == list(api.sessions)
            assert len(api.closed) == count


def test_nine_minutes_are_several_equal_jobs():
    with RuntimeDevice("fake_manila", dry_run=True, mitigation="none", shots=10**5) as device:
        measure(device, pair(), "ZZ", [[angle] for angle in range(21)])
    assert device.usage.device_seconds > 9 * 60
    assert device.usage.device_seconds / device.usage.jobs < 2 * 60


def test_short_jobs_spend_little_on_their_calibrations():
    with RuntimeDevice("fake_manila", dry_run=True, shots=10**5) as device:
        measure(device, pair(), "ZZ", [[angle] for angle in range(20)])
    assert 1 < device.usage.shots / (20 * 3 * 10**5) < 1.07


class SlowChip(Api):
    """Takes half as long again as we estimate, and cancels a job at its limit."""

    def _seconds(self, job):
        return 2 + 1.5 * 256e-6 * job.executions

    def _submit(self, given):
        reply = super()._submit(given)
        if self._seconds(job := self.jobs[reply["id"]]) > job.time_limit:
            job.state = TIMED_OUT
        return reply

    def _bill(self, _, job_id):
        seconds = self._seconds(self.jobs[job_id])
        return {"usage": {"status": "complete", "qpu_charge_time_seconds": seconds}}


@pytest.mark.slow
def test_a_plan_that_fills_its_cap_survives_a_slow_chip(monkeypatch):
    monkeypatch.setattr(batching, "MAX_SECONDS", 20)
    monkeypatch.setattr("qiskit_excited.solvers.measured_energies.DEFAULT_TARGET_ERROR", 1e-5)
    api = SlowChip()

    def solved(**options):
        device = cloud_device(api, mode=None, max_minutes=2, shots=None, **options)
        with device:
            found = solve(molecule("h2"), estimator=device.estimator, **PLANNED)
        return found, device

    spectrum, device = solved()
    assert [job.state for job in api.jobs.values()] == [DONE] * device.usage.jobs
    assert (device.usage.jobs > 3, api.sessions) == (True, {})
    assert 90 < device.cost.billed_seconds <= 120
    for state, root in zip(spectrum.states, exact("h2", 4), strict=True):
        assert abs(state.energy - root) < 4 * state.energy_std < 0.02
    assert solved(journal=device.journal)[0].states == spectrum.states
    assert len(api.jobs) == device.usage.jobs
