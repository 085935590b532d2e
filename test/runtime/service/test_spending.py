"""Caps, bills, outages and signals, against a stand-in for IBM's service."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from qiskit_excited import (
    DeviceError,
    InputError,
    ProblemTooLargeError,
    RuntimeDevice,
    ShotBudgetError,
)
from qiskit_excited.core.progress import progress_to
from qiskit_excited.runtime import batching
from qiskit_excited.runtime.service import failures, programs
from test.diagnostics import reports
from test.runtime import stand_ins
from test.runtime.examples import measure, pair
from test.runtime.service.test_cloud import NO_SESSIONS, cloud_device, run
from test.runtime.stand_ins import Api, http_error, no_account, saved_account

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and locks")


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """Every pause that was asked for. None is taken."""
    asked = []
    monkeypatch.setattr(time, "sleep", asked.append)
    return asked


def time_limits(api):
    return [job.time_limit for job in api.jobs.values()]


@pytest.mark.parametrize("mode", ["session", "batch"])
def test_the_cap_is_set_on_the_session_and_what_is_left_of_it_on_each_job(mode):
    api = Api(job_seconds=20)
    run(api, calls=3, mode=mode, max_minutes=1.5)
    gap = 5 * (mode == "session")
    assert api.session_limits == [90 if mode == "session" else None]  # a batch's runs by the clock
    assert time_limits(api) == [90, 70 - gap, 50 - gap]


def test_jobs_that_are_sent_together_share_the_cap(monkeypatch):
    monkeypatch.setattr(batching, "MAX_EXECUTIONS", 64)
    api = Api()
    run(api, points=3, max_minutes=1)
    assert 57 <= sum(time_limits(api)) <= 60


def test_without_a_cap_of_the_users_ten_minutes_are_the_limit():
    api = Api()
    run(api)
    assert api.session_limits == time_limits(api) == [600]
    with pytest.raises(ShotBudgetError, match="max_minutes=10 "):
        run(api, shots=3 * 10**6)
    assert len(api.jobs) == 1


@pytest.mark.parametrize(
    ("bill", "sent"), [({}, 9), ({"job_seconds": 25}, 3), ({"session_seconds": 58}, 1)]
)
def test_the_cap_stops_a_run_by_the_estimate_or_the_bill(bill, sent):
    api = Api(**bill)
    with pytest.raises(ShotBudgetError, match="of max_minutes=1 are left"):
        run(api, calls=20, max_minutes=1)
    assert len(api.jobs) == sent


def test_a_failed_job_is_not_sent_again_beyond_the_cap():
    api = Api(fates=[stand_ins.GLITCH] * 3, job_seconds=59)
    with pytest.raises(ShotBudgetError, match="not sent again"):
        run(api, max_minutes=1)
    assert len(api.jobs) == 1


def test_a_resumed_run_counts_what_a_failed_job_was_billed(tmp_path):
    api, options = Api(fates=[stand_ins.TIMED_OUT], job_seconds=59), {"journal": tmp_path / "j"}
    with pytest.raises(DeviceError, match="ran longer than max_minutes allows"):
        run(api, max_minutes=1, **options)
    with pytest.raises(ShotBudgetError):
        run(api, max_minutes=1, **options)
    assert len(api.jobs) == 1
    assert run(api, max_minutes=2, **options).cost.billed_seconds == 118


def test_a_result_that_is_not_received_is_collected_later(tmp_path):
    api = Api(faults={"results": [http_error(401)]}, job_seconds=4)
    with pytest.raises(DeviceError, match="same journal to collect"):
        run(api, journal=tmp_path / "j")
    assert run(api, journal=tmp_path / "j").cost.billed_seconds == 4
    assert len(api.jobs) == 1


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "ten"])
def test_a_cap_must_be_a_positive_number(value):
    with pytest.raises(InputError, match="max_minutes"):
        RuntimeDevice("fake_manila", max_minutes=value)


@pytest.mark.parametrize(("allowance", "sent"), [(0, 0), (1, 0), (11, 1)])
def test_no_job_is_sent_that_the_allowance_would_leave_waiting(allowance, sent):
    api = Api(allowance=allowance, job_seconds=10)
    with pytest.raises(ShotBudgetError, match="allowance has only"):
        run(api, calls=2)
    assert len(api.jobs) == len(api.sessions) == sent


def test_the_bill_stands_beside_the_estimate_and_survives_in_the_journal(tmp_path):
    journal = tmp_path / "run.journal"
    cost = run(Api(job_seconds=6), calls=2, mode="job", journal=journal).cost
    assert (cost.billed_seconds, round(cost.seconds)) == (12, 4)
    assert str(cost) == "About 0.07 min of device time; 0.20 min billed."
    assert run(Api(job_seconds=3), calls=3, journal=journal).cost.billed_seconds == 15
    assert run(Api(job_seconds=6, session_seconds=40), calls=2).cost.billed_seconds == 40


@pytest.mark.parametrize(
    "api", [Api(), Api(job_seconds=5, faults={"bill": [http_error(500)] * 99})]
)
def test_a_bill_that_cannot_be_had_loses_no_result(api):
    assert run(api).cost.billed_seconds is None


def test_a_dry_run_counts_a_sessions_gaps_and_gives_a_range_for_later_rounds():
    def cost(calls, **options):
        with RuntimeDevice("fake_manila", dry_run=True, shots=10**5, **options) as device:
            for _ in range(calls):
                measure(device, pair(1.0), "ZZ")
        return device.cost

    once, often = cost(1), cost(7)
    assert once.seconds_range == (once.seconds, once.seconds)
    assert once.advice is None
    assert often.seconds - cost(7, mode="batch").seconds == pytest.approx(5 * 5)
    assert once.seconds < often.seconds_range[0] < often.seconds < often.seconds_range[1]
    assert 'train="simulator"' in str(often)
    assert cost(7, max_minutes=15).seconds_range[1] == 900


def test_no_gap_is_counted_once_the_plan_has_refused_a_session():
    api = Api(faults={"session": [http_error(400, *NO_SESSIONS)]})
    with reports("no-sessions"):
        device = run(api, calls=2)
    assert device.cost.seconds == pytest.approx(device.usage.device_seconds)


@pytest.mark.parametrize("request_name", ["submit", "status", "results"])
def test_an_outage_of_hours_is_waited_out(request_name, pauses, caplog):
    api = Api(
        faults={
            request_name: [ConnectionResetError()] * (200 if request_name == "submit" else 1200)
        }
    )
    run(api)
    assert (len(api.jobs), api.cancelled) == (1, [])
    assert sum(pauses) > 3 * 3600
    assert caplog.text.count("cannot be reached") == 1


@pytest.mark.parametrize("errors", [[http_error(429)] * 4, [http_error(401)]])
def test_a_job_that_cannot_be_reached_is_never_cancelled(errors, tmp_path, monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", (0,) * 3)
    api = Api(fates=[stand_ins.QUEUED], faults={"status": list(errors)})
    with pytest.raises(DeviceError, match=r"job-0 .* cannot be reached.*Nothing was cancelled"):
        run(api)
    assert (api.cancelled, api.closed) == ([], ["session-0"])
    api.jobs["job-0"].state = stand_ins.DONE
    (journal,) = tmp_path.glob("*.journal")
    run(api, journal=journal)
    assert len(api.jobs) == 1


def test_a_long_queue_is_polled_gently_and_shown(pauses):
    api, stages = Api(polls=[stand_ins.QUEUED] * 130 + [stand_ins.RUNNING] * 10), []
    with progress_to(lambda stage: stages.append(stage.activity)):
        run(api)
    assert min(pauses) >= 1
    assert sum(pauses[:130]) > 3600
    assert max(pauses[130:]) <= 3  # the session is billed by the clock
    assert list(dict.fromkeys(stages)) == [
        "Job job-0 on ibm_stand_in is queued, in a queue of 7",
        "Job job-0 on ibm_stand_in is running",
    ]


@posix_only
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_to_end_acts_like_ctrl_c(name, monkeypatch):
    number = getattr(signal, name)
    before = signal.signal(number, signal.SIG_DFL)
    monkeypatch.setattr(time, "sleep", lambda _: signal.raise_signal(number))
    api = Api(fates=[stand_ins.QUEUED])
    try:
        with cloud_device(api) as device:
            for _ in range(2):  # a program that goes on regardless sends nothing more
                with pytest.raises(KeyboardInterrupt):
                    measure(device, pair(1.0), "ZZ")
        assert signal.getsignal(number) == signal.SIG_DFL
    finally:
        signal.signal(number, before)
    assert (list(api.jobs), api.cancelled, api.closed) == (["job-0"], ["job-0"], ["session-0"])


@posix_only
def test_a_signal_that_the_program_ignores_stays_ignored():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with cloud_device(Api()):
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGHUP, before)


def test_a_second_run_on_one_journal_pays_for_nothing(tmp_path):
    api, journal, link = Api(), tmp_path / "run.journal", tmp_path / "link.journal"
    with cloud_device(api, journal=journal) as first:
        os.link(journal, link)
        for _ in range(2):  # before the first run's job, and after it
            with pytest.raises(DeviceError, match="Another run is writing"):
                run(api, calls=2, journal=link)
            if not api.jobs:
                measure(first, pair(), "ZI", [[0.0]])
    assert len(api.jobs) == len(api.sessions) == 1
    assert run(api, calls=2, journal=journal).usage.jobs_replayed == 1


@posix_only
def test_the_lock_holds_between_processes_and_ends_with_its_owner(tmp_path):
    api, journal = Api(), tmp_path / "run.journal"
    run(api, calls=0, journal=journal)
    program = (
        "import sys, fcntl; file = open(sys.argv[1]); fcntl.flock(file, fcntl.LOCK_EX); "
        "print(True, flush=True); sys.stdin.read()"
    )
    command = [sys.executable, "-c", program, journal]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as owner:
        assert owner.stdout.readline() == b"True\n"
        with pytest.raises(DeviceError, match="Another run is writing"):
            run(api, journal=journal)
        owner.kill()
    run(api, journal=journal)
    assert len(api.jobs) == 1


def by_name(journal, calls=1, **options):
    with RuntimeDevice("ibm_stand_in", shots=64, journal=journal, **options) as device:
        return [measure(device, pair(1.0), "XX").evs for _ in range(calls)]


def as_format_1(journal):
    """Take out of a journal what release 0.2.0 did not write."""
    later = ("circuits", "date")
    records = map(json.loads, journal.read_text().splitlines())
    records = [r | {"format_version": 1} if "format" in r else r for r in records]
    lines = [json.dumps({k: v for k, v in record.items() if k not in later}) for record in records]
    journal.write_text("\n".join(lines) + "\n")


@pytest.mark.parametrize("is_old", [False, True])
def test_a_finished_journal_needs_no_account_network_or_working_qubits(is_old, tmp_path):
    journal = tmp_path / "run.journal"
    saved_account(Api())
    values = by_name(journal)
    if is_old:
        as_format_1(journal)
    saved_account(offline := Api(faults={"any": [ConnectionRefusedError()] * 99}))
    assert by_name(journal) == values
    assert not offline.requests
    with pytest.raises(InputError if is_old else DeviceError, match=r"ibm_stand_in|0\.2\.0"):
        by_name(journal, calls=2)
    no_account()
    assert by_name(journal) == values
    with pytest.raises(InputError, match=r"ibm_stand_in|0\.2\.0"):
        by_name(journal, calls=2)


def test_the_account_and_the_instance_reach_the_service():
    saved_account(Api(), "group", instance=None)
    device = RuntimeDevice("ibm_stand_in", account="group", instance="lab")
    assert device.estimator.backend.service.active_instance() == stand_ins.INSTANCE
    for wrong in {"account": "other"}, {"account": "group", "instance": "other"}:
        with pytest.raises(InputError, match="other"):
            RuntimeDevice("ibm_stand_in", **wrong)
    with reports("unused-option"):
        RuntimeDevice("fake_manila", account="group")


# IBM's table of the control system's instructions for each operation.
INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "cx": 5, "measure": 10, "barrier": 0}


def loads(job):
    """The most instructions on any qubit, and all two-qubit gates."""
    counts, pairs = np.zeros(5), 0
    for item in job.program.items:
        counts += 50 * item.size()
        pairs += item.circuit.count_ops().get("cx", 0) * item.size()
        for gate in item.circuit.data:
            qubits = [item.circuit.find_bit(qubit).index for qubit in gate.qubits]
            counts[qubits] += INSTRUCTIONS[gate.name] * item.size()
    return {"MAX_INSTRUCTIONS": counts.max(), "MAX_TWO_QUBIT_GATES": pairs}


@pytest.mark.parametrize(
    ("name", "limit"), [("MAX_INSTRUCTIONS", 6000), ("MAX_TWO_QUBIT_GATES", 130)]
)
def test_jobs_are_split_under_the_limits_on_gates(name, limit, monkeypatch):
    monkeypatch.setattr(batching, name, limit)
    api = Api()
    run(api, points=4, mitigation="zne")
    assert len(api.jobs) > 1
    assert max(loads(job)[name] for job in api.jobs.values()) <= limit
    monkeypatch.setattr(batching, name, 10)
    with pytest.raises(ProblemTooLargeError, match="IBM's limit"):
        run(api, mitigation="zne")


def test_jobs_are_split_under_the_limit_on_duration(monkeypatch):
    monkeypatch.setattr(batching, "MAX_SECONDS", 10)
    with RuntimeDevice("fake_manila", mitigation="none", shots=10**5, dry_run=True) as device:
        measure(device, pair(1.0), ["ZZ", "XX"])
    assert device.usage.jobs == 6


@pytest.mark.parametrize("fault", ["flips", "bases"])
def test_a_runtime_that_behaves_otherwise_is_found_before_the_first_job(fault, monkeypatch):
    if fault == "flips":
        count_bits, name = programs.count_bits, programs.REGISTER
        monkeypatch.setattr(
            programs,
            "count_bits",
            lambda job, result: count_bits(job, [{name: item[name]} for item in result]),
        )
    else:
        monkeypatch.setitem(programs.PAULI_CODES, "Y", 2)
    programs.check_runtime.cache_clear()
    api = Api()
    with pytest.raises(DeviceError, match=r"Nothing was sent.*qiskit-ibm-runtime 0"):
        run(api)
    assert not api.jobs
    assert not api.sessions
