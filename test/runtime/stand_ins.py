"""A stand-in for IBM's HTTP API, under Runtime's real service, backend, session and job classes.

Programs and results pass through Runtime's wire format, and Runtime's own local mode simulates them
without noise. Nothing here opens a connection.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path

from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor import version_2_0 as schema
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from qiskit_excited.runtime.service import backends

TOKEN = "stand-in-secret-token"
_INSTANCE = "stand-in-instance"

DONE = {"status": "Completed"}
QUEUED = {"status": "Queued"}
RUNNING = {"status": "Running"}
CANCELLED = {"status": "Cancelled"}
TIMED_OUT = {"status": "Cancelled", "reason": "RAN TOO LONG", "reason_code": 1305}
EXPIRED = {"status": "Failed", "reason": "Session has been closed.", "reason_code": 1217}
GLITCH = {"status": "Failed", "reason": "Internal Error. Try again.", "reason_code": 9999}
REJECTED = {"status": "Failed", "reason": "Instruction is not\nsupported.", "reason_code": 1517}


def http_error(status, message="Unavailable", code=0):
    body = json.dumps({"errors": [{"code": code, "message": message}]})
    return RequestsApiError(f"{status} Error. {body}", status)


@dataclass
class StoredJob:
    id: str
    params: dict
    session: str | None
    tags: list[str]
    state: dict
    time_limit: int | None = None

    def decoded(self):
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[self.params["schema_version"]]
        return converter.decoder(converter.model.model_validate(self.params))

    @property
    def program(self):
        return self.decoded()[0]

    @property
    def executions(self):
        program = self.program
        return program.shots * sum(item.size() for item in program.items)


@dataclass
class Api:
    """What the service holds, and a script for how it behaves.

    Attributes:
        fates: The state that each new job gets, in order; later jobs are done at once.
        faults: For a request's name, what it raises on its next calls; None lets a call pass.
            ``"answer"`` strikes a submission after the job was made.
        readout_errors: Replaces the calibration of some qubits.
        allowance: The seconds that the account has left, if that is limited.
        job_seconds: What each job is billed; 0 stands for a bill that is still pending.
        session_seconds: What each session is billed.
        polls: The states that the next status requests give in place of a job's own.
    """

    fates: list[dict] = field(default_factory=list)
    faults: dict[str, list[BaseException | None]] = field(default_factory=dict)
    readout_errors: dict[int, float] = field(default_factory=dict)
    allowance: float | None = None
    job_seconds: float = 0
    session_seconds: float = 0
    polls: list[dict] = field(default_factory=list)
    session_limits: list[int | None] = field(default_factory=list)
    jobs: dict[str, StoredJob] = field(default_factory=dict)
    sessions: dict[str, str] = field(default_factory=dict)
    closed: list[str] = field(default_factory=list)
    cancelled: list[str] = field(default_factory=list)
    _instance: str = _INSTANCE

    def _fault(self, request):
        if self.faults.get(request) and (error := self.faults[request].pop(0)):
            raise error

    def create_session(self, backend, instance, max_time, mode):
        self._fault("session")
        name = f"session-{len(self.sessions)}"
        self.sessions[name] = mode
        self.session_limits.append(max_time)
        return {"id": name}

    def close_session(self, session_id):
        self._fault("close")
        self.closed.append(session_id)

    def session_details(self, session_id):
        return {"elapsed_time": self.session_seconds}

    def job_metadata(self, job_id):
        self._fault("bill")
        status = "complete" if self.job_seconds else "pending"
        return {"usage": {"status": status, "qpu_charge_time_seconds": self.job_seconds}}

    def program_run(self, params, session_id, job_tags, backend_name, max_execution_time, **_):
        self._fault("submit")
        if session_id in self.closed:
            raise http_error(400, "Session has been closed.", 1217)
        state = self.fates.pop(0) if self.fates else DONE
        job = StoredJob(f"job-{len(self.jobs)}", params, session_id, job_tags, state)
        job.time_limit = max_execution_time
        self.jobs[job.id] = job
        self._fault("answer")
        return {"id": job.id, "backend": backend_name}

    def job_get(self, job_id, **_):
        self._fault("status")
        if job_id not in self.jobs:
            raise http_error(404, "Job not found.")
        return self._describe(self.jobs[job_id]) | (
            {"state": self.polls.pop(0)} if self.polls else {}
        )

    def jobs_get(self, job_tags, **_):
        found = [self._describe(job) for job in self.jobs.values() if job.tags == job_tags]
        return {"jobs": found, "count": len(found)}

    def _describe(self, job):
        return {"id": job.id, "state": job.state, "program": {"id": "executor"}}

    def job_cancel(self, job_id):
        self._fault("cancel")
        self.cancelled.append(job_id)
        self.jobs[job_id].state = CANCELLED

    def job_results(self, job_id):
        job = self.jobs[job_id]
        if job.state != DONE:
            return ""
        self._fault("results")
        program, options = job.decoded()
        for item in program.items:
            if hasattr(item, "samplex"):
                item.samplex.finalize()
        options.simulator.seed_simulator = 10**6 * (1 + list(self.jobs).index(job_id))
        items = [
            {
                "results": {
                    name: CompressedTensorModel.from_numpy(array) for name, array in item.items()
                },
                "metadata": {},
            }
            for item in run_quantum_program(AerSimulator(), program, options.simulator)
        ]
        result = schema.QuantumProgramResultModel(data=items, metadata={"chunk_timing": []})
        return result.model_dump_json()

    def cloud_usage(self):
        if self.allowance is None:
            return {}
        spent = 600 - self.allowance + self.job_seconds * len(self.jobs)
        usage = {"usage_limit_seconds": 600, "usage_consumed_seconds": spent}
        return usage | {"usage_limit_reached": spent >= 600}

    def backend_status(self, name):
        return FakeManilaV2().status().to_dict() | {"pending_jobs": 7}

    def backend_properties(self, name, **_):
        path = Path(FakeManilaV2.dirname, FakeManilaV2.props_filename)
        properties = json.loads(path.read_text())
        for qubit, error in self.readout_errors.items():
            for entry in properties["qubits"][qubit]:
                if entry["name"] == "readout_error":
                    entry["value"] = error
        return properties


class Service(QiskitRuntimeService):
    """Runtime's service with no account behind it. Its one backend is a line of five qubits."""

    def __init__(self, api):
        self.token = TOKEN
        self._channel = "ibm_quantum_platform"
        self._active_api_client = api
        self._api_clients = {_INSTANCE: api}

    def backends(self, name=None, **_):
        configuration = FakeManilaV2().configuration()
        configuration.backend_name = "ibm_stand_in"
        backend = IBMBackend(configuration, self, self._active_api_client, _INSTANCE)
        return [backend] if name == backend.name else []


def saved_account(monkeypatch, api):
    """Let the name "ibm_stand_in" find this API. Returns the arguments of each log-in."""
    logins = []
    monkeypatch.setattr(
        backends, "QiskitRuntimeService", lambda **given: logins.append(given) or Service(api)
    )
    return logins


def no_account(monkeypatch, error):
    def refuse(**_):
        raise error

    monkeypatch.setattr(backends, "QiskitRuntimeService", refuse)


def cloud_backend(api):
    return Service(api).backend("ibm_stand_in")
