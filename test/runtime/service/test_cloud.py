"""Sessions, failures and resuming, against a stand-in for IBM's service."""

import json

import numpy as np
import pytest
from qiskit.circuit import QuantumCircuit

from qiskit_excited import DeviceError, RuntimeDevice
from qiskit_excited.runtime import batching
from qiskit_excited.runtime.service import failures
from test.diagnostics import reports
from test.runtime import stand_ins
from test.runtime.examples import assert_within_errors, measure, measured, pair
from test.runtime.stand_ins import Api, cloud_backend, http_error

NO_SESSIONS = ("You are not authorized to run a session when using the open plan.", 1352)


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", (0,) * len(failures.PAUSES))


@pytest.fixture
def _one_circuit_a_job(monkeypatch):
    monkeypatch.setattr(batching, "MAX_EXECUTIONS", 64)


def cloud_device(api, **options):
    return RuntimeDevice(
        cloud_backend(api), **{"mitigation": "none", "shots": 64, "mode": "session"} | options
    )


def run(api, calls=1, points=1, **options):
    """Measure <ZI> = 1, -1, 1, ... at a number of points, in each of a number of calls."""
    with cloud_device(api, **options) as device:
        for _ in range(calls):
            data = measure(device, pair(), "ZI", np.pi * np.arange(points)[:, None])
            assert data.evs == pytest.approx([(-1) ** point for point in range(points)], abs=1e-12)
    return device


def sessions_of_jobs(api):
    return [job.session for job in api.jobs.values()]


def test_circuits_and_observables_reach_the_chosen_physical_qubits():
    api = Api(readout_errors={0: 0.4, 1: 0.4})
    circuit = QuantumCircuit(3)
    circuit.ry(1.0, 0)
    circuit.cx(0, 2)
    circuit.x(1)
    with cloud_device(api, mitigation="zne", shots=512) as device:
        data = measure(device, circuit, ["IIZ", "IZI", "XIX"])
        bits = device.sampler.run([measured(circuit)]).result()[0].data.meas
    assert_within_errors(data, [np.cos(1.0), -1, np.sin(1.0)])
    assert bits.get_counts().keys() == {"010", "111"}
    assert sorted(device.usage.physical_qubits) == [2, 3, 4]

    program = api.jobs["job-0"].program
    target = device.estimator.backend.target
    entanglers = [
        [tuple(item.circuit.find_bit(q).index for q in gate.qubits) for gate in gates]
        for item in program.items
        for gates in [item.circuit.get_instructions("cx")]
    ]
    base = len(entanglers[0])
    assert [len(gates) for gates in entanglers] == [base, 3 * base, 5 * base, 0]
    assert all(place in target["cx"] and min(place) >= 2 for place in entanglers[-2])
    assert [item.shape for item in program.items] == [(32, 2)] * 3 + [(32,)]


@pytest.mark.parametrize(("mode", "kind"), [("session", "dedicated"), ("batch", "batch")])
def test_one_session_or_batch_serves_the_run(mode, kind):
    api = Api()
    device = run(api, calls=2, mode=mode)
    assert api.sessions == {"session-0": kind}
    assert api.closed == ["session-0"]
    measure(device, pair(1.0), "ZZ")
    assert sessions_of_jobs(api) == ["session-0", "session-0", None]


@pytest.mark.parametrize("options", [{"mode": "job"}, {"calls": 0}])
def test_no_session_is_opened_without_need(options):
    api = Api()
    run(api, **options)
    assert not api.sessions


@pytest.mark.parametrize("request_name", ["session", "submit"])
def test_a_plan_without_sessions_falls_back_and_says_so_once(request_name):
    api = Api(faults={request_name: [http_error(400, *NO_SESSIONS)]})
    with reports("no-sessions") as seen:
        run(api, calls=2)
    assert len(seen) == 1
    assert sessions_of_jobs(api) == [None, None]
    assert api.closed == list(api.sessions)


def test_a_session_that_expires_between_jobs_is_reopened():
    api = Api()
    with cloud_device(api) as device:
        measure(device, pair(1.0), "ZZ")
        api.closed.append("session-0")
        assert measure(device, pair(1.0), "ZZ").evs == 1
    assert sessions_of_jobs(api) == ["session-0", "session-1"]
    assert "session-1" in api.closed


@pytest.mark.usefixtures("_one_circuit_a_job")
def test_jobs_that_expire_in_the_queue_move_to_one_new_session():
    api = Api(fates=[stand_ins.DONE, stand_ins.EXPIRED, stand_ins.EXPIRED])
    device = run(api, points=3)
    assert sessions_of_jobs(api) == ["session-0"] * 3 + ["session-1"] * 2
    assert device.usage.jobs == 3


@pytest.mark.parametrize("request_name", ["session", "submit", "answer", "status", "results"])
@pytest.mark.parametrize("error", [http_error(503), ConnectionResetError()], ids=["503", "reset"])
def test_a_lost_request_is_retried_without_a_second_job(request_name, error):
    api = Api(faults={request_name: [error, error]})
    run(api)
    # Runtime's client itself repeats a submission after a server error.
    repeats = request_name == "answer" and not isinstance(error, OSError)
    assert len(api.jobs) == 1 + 2 * repeats


def test_a_job_that_the_service_broke_is_sent_again():
    api = Api(fates=[stand_ins.GLITCH] * 2)
    run(api)
    assert len(api.jobs) == 3


@pytest.mark.parametrize(
    ("fate", "sent", "message"),
    [
        (stand_ins.REJECTED, 1, "job-0 on ibm_stand_in failed: .*1517; Instruction is not supp"),
        (stand_ins.CANCELLED, 1, "job-0 on ibm_stand_in was cancelled"),
        (stand_ins.TIMED_OUT, 1, "job-0 on ibm_stand_in ran longer than max_minutes allows"),
        (stand_ins.GLITCH, 3, r"job-2 on ibm_stand_in failed \(sent 3 times\).*Internal Error"),
        (stand_ins.EXPIRED, 3, "job-2 .*Session has been closed"),
    ],
)
def test_a_lasting_failure_names_the_job_and_the_cause(fate, sent, message):
    api = Api(fates=[fate] * 10)
    with pytest.raises(DeviceError, match=message):
        run(api)
    assert len(api.jobs) == sent
    assert api.closed == list(api.sessions)


@pytest.mark.parametrize(("status", "tries"), [(429, 5), (403, 1)])
def test_retries_are_bounded(monkeypatch, status, tries):
    monkeypatch.setattr(failures, "PAUSES", (0,) * 4)
    api = Api(faults={"submit": [http_error(status, "No luck") for _ in range(10)]})
    with pytest.raises(DeviceError, match=r"could not be sent.*No luck"):
        run(api)
    assert len(api.faults["submit"]) == 10 - tries


@pytest.mark.usefixtures("_one_circuit_a_job")
def test_a_failure_cancels_the_queued_jobs():
    api = Api(fates=[stand_ins.REJECTED, stand_ins.QUEUED, stand_ins.QUEUED])
    with pytest.raises(DeviceError, match="job-0"):
        run(api, points=3)
    assert api.cancelled == ["job-2", "job-1"]


@pytest.mark.usefixtures("_one_circuit_a_job")
def test_ctrl_c_cancels_what_it_can_and_closes_the_session(caplog):
    faults = {"status": [KeyboardInterrupt()], "cancel": [http_error(400)]}
    api = Api(fates=[stand_ins.RUNNING, stand_ins.QUEUED, stand_ins.QUEUED], faults=faults)
    with pytest.raises(KeyboardInterrupt):
        run(api, points=3)
    assert api.cancelled == ["job-1"]  # the running one is paid for, and stays for the journal
    assert "job-2 on ibm_stand_in could not be cancelled" in caplog.text
    assert api.closed == ["session-0"]


def test_ctrl_c_during_a_submission_cancels_the_job_that_it_made():
    api = Api(fates=[stand_ins.QUEUED], faults={"answer": [KeyboardInterrupt()]})
    with pytest.raises(KeyboardInterrupt):
        run(api)
    assert api.cancelled == ["job-0"]


def test_a_session_that_will_not_close_does_not_lose_the_result(caplog):
    run(Api(faults={"close": [http_error(400)]}))
    assert "session-0 could not be closed" in caplog.text


@pytest.mark.usefixtures("_one_circuit_a_job")
def test_a_resumed_run_replays_collects_and_resends_as_needed(tmp_path):
    journal = tmp_path / "run.journal"
    fates = [stand_ins.DONE, stand_ins.RUNNING, stand_ins.QUEUED]
    api = Api(fates=fates, faults={"status": [None, KeyboardInterrupt()]})
    with pytest.raises(KeyboardInterrupt):
        run(api, points=3, journal=journal)
    records = [json.loads(line) for line in journal.read_text().splitlines()]
    assert [record["id"] for record in records if "id" in record] == ["job-0", "job-1", "job-2"]
    assert api.cancelled == ["job-2"]

    api.jobs["job-1"].state = stand_ins.DONE
    assert run(api, points=3, journal=journal).usage.jobs_replayed == 1
    assert len(api.jobs) == 4

    untouched = Api()
    assert run(untouched, points=3, journal=journal).usage.jobs_replayed == 3
    assert not untouched.jobs
    assert not untouched.sessions
    assert stand_ins.TOKEN not in journal.read_text()


@pytest.mark.parametrize(("lines_kept", "forgotten"), [(2, False), (3, False), (3, True)])
def test_a_job_in_flight_is_found_by_its_tag_or_its_id(tmp_path, lines_kept, forgotten):
    journal = tmp_path / "run.journal"
    api = Api()
    run(api, journal=journal)
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:lines_kept]))
    if lines_kept == 3:
        api.jobs["job-0"].tags = []
    if forgotten:
        api.jobs.clear()
    run(api, journal=journal)
    assert len(api.jobs) == 1
    assert len(api.sessions) == 1 + forgotten


def test_a_resumed_run_keeps_its_qubits_under_a_new_calibration(tmp_path):
    journal = tmp_path / "run.journal"
    yesterday, today = {0: 0.4, 1: 0.4, 2: 0.4}, {2: 0.4, 3: 0.4, 4: 0.4}
    assert sorted(run(Api(readout_errors=today)).usage.physical_qubits) == [0, 1]
    run(Api(readout_errors=yesterday), journal=journal)
    resumed = run(Api(readout_errors=today), calls=2, journal=journal)
    assert sorted(resumed.usage.physical_qubits) == [3, 4]
    assert run(Api(readout_errors={4: 1.0}), calls=2, journal=journal).usage.jobs_replayed == 2
    with pytest.raises(DeviceError, match="no longer all working"):
        run(Api(readout_errors={4: 1.0}), calls=3, journal=journal)
