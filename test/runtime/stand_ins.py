"""A stand-in for IBM's HTTP API, beneath the whole of Runtime's real client.

It answers where urllib3 would write to a socket, so the log-in and the client's own retries run as
they are. Programs and results pass through Runtime's wire format, and Runtime's own local mode
simulates them without noise. Its hosts do not exist, and `no_network` blocks every connection.
"""

import base64
import io
import itertools
import json
import os
import re
import socket
import time
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor import version_2_0 as schema
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.accounts import management
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from urllib3 import HTTPConnectionPool, HTTPResponse, Retry

TOKEN = "stand-in-secret-token"
INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/account:stand-in::"
BACKEND = "ibm_stand_in"
_APIS = {}
_NUMBERS = itertools.count()

DONE = {"status": "Completed"}
QUEUED = {"status": "Queued"}
RUNNING = {"status": "Running"}
CANCELLED = {"status": "Cancelled"}
TIMED_OUT = {"status": "Cancelled", "reason": "RAN TOO LONG", "reason_code": 1305}
EXPIRED = {"status": "Failed", "reason": "Session has been closed.", "reason_code": 1217}
GLITCH = {"status": "Failed", "reason": "Internal Error. Try again.", "reason_code": 9999}
REJECTED = {"status": "Failed", "reason": "Instruction is not\nsupported.", "reason_code": 1517}


class ErrorReply(Exception):
    """Raised by a route, and sent as a reply."""

    def __init__(self, status, body):
        self.status, self.body = status, body


def http_error(status, message="Unavailable", code=0):
    return ErrorReply(status, {"errors": [{"code": code, "message": message}]})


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
        usage: The reply on the instance's usage, in place of what ``allowance`` gives.
        in_units: Whether bills come in resource units alone.
        allowance: The seconds that the account has left, if that is limited.
        job_seconds: What each job is billed; 0 stands for a bill that is still pending.
        session_seconds: What each session is billed.
        polls: The states that the next status requests give in place of a job's own.
    """

    fates: list[dict] = field(default_factory=list)
    faults: dict[str, list[BaseException | None]] = field(default_factory=dict)
    readout_errors: dict[int, float] = field(default_factory=dict)
    usage: dict | None = None
    in_units: bool = False
    allowance: float | None = None
    job_seconds: float = 0
    session_seconds: float = 0
    polls: list[dict] = field(default_factory=list)
    session_limits: list[int | None] = field(default_factory=list)
    jobs: dict[str, StoredJob] = field(default_factory=dict)
    sessions: dict[str, str] = field(default_factory=dict)
    closed: list[str] = field(default_factory=list)
    cancelled: list[str] = field(default_factory=list)
    requests: list[str] = field(default_factory=list)

    def __post_init__(self):
        self.domain = f"api{next(_NUMBERS)}.invalid"

    def answer(self, method, url, body):
        parts = urlsplit(url)
        for name, pattern in _ROUTES.items():
            if match := re.fullmatch(pattern, f"{method} {parts.path.removeprefix('/api/v1')}"):
                self.requests.append(name)
                self._fault("any")
                self._fault(name)
                is_json = name in ("session", "submit")
                given = json.loads(body) if is_json else parse_qs(parts.query)
                return getattr(self, f"_{name}")(given, *match.groups())
        pytest.fail(f"The stand-in has no {method} {url}")

    def _fault(self, request):
        if self.faults.get(request) and (error := self.faults[request].pop(0)):
            raise error

    def _login(self, _):
        now = int(time.time())
        parts = {"alg": "none"}, {"iat": now, "exp": now + 10**6}, {}
        encoded = (base64.urlsafe_b64encode(json.dumps(part).encode()) for part in parts)
        return {"access_token": b".".join(part.rstrip(b"=") for part in encoded).decode()}

    def _instances(self, _):
        described = {"name": "lab", "service_plan_unique_id": "plan", "tags": []}
        return {"items": [{"crn": INSTANCE, "doc": {"extensions": {"any": 1}}, **described}]}

    def _plan(self, _):
        return {
            "overview_ui": {"en": {"display_name": "Open"}},
            "metadata": {"pricing": {"type": "free"}},
        }

    def _backends(self, _):
        return {"devices": [{"name": BACKEND, "status": {"name": "online"}}]}

    def _configuration(self, _):
        path = Path(FakeManilaV2.dirname, FakeManilaV2.conf_filename)
        return json.loads(path.read_text()) | {"backend_name": BACKEND}

    def _session(self, given):
        name = f"session-{len(self.sessions)}"
        self.sessions[name] = given["mode"]
        self.session_limits.append(given.get("max_ttl"))
        return {"id": name}

    def _close(self, _, session_id):
        self.closed.append(session_id)
        return {}

    def _session_bill(self, _, session_id):
        if self.in_units:
            return {"usage": {"value": self.session_seconds / 60}}
        return {"elapsed_time": self.session_seconds}

    def _bill(self, _, job_id):
        seconds = self.job_seconds * (self.jobs[job_id].state != CANCELLED)
        bill = {"value": seconds / 60} if self.in_units else {"qpu_charge_time_seconds": seconds}
        return {"usage": {"status": "complete" if self.job_seconds else "pending", **bill}}

    def _submit(self, given):
        if (session := given.get("session_id")) in self.closed:
            raise http_error(400, "Session has been closed.", 1217)
        state = self.fates.pop(0) if self.fates else DONE
        job = StoredJob(f"job-{len(self.jobs)}", given["params"], session, given["tags"], state)
        job.time_limit = given.get("cost")
        self.jobs[job.id] = job
        self._fault("answer")
        return {"id": job.id, "backend": given["backend"]}

    def _status(self, _, job_id):
        if job_id not in self.jobs:
            raise http_error(404, "Job not found.")
        polled = {"state": self.polls.pop(0)} if self.polls else {}
        return self._describe(self.jobs[job_id]) | polled

    def _jobs(self, query):
        found = [self._describe(job) for job in self.jobs.values() if job.tags == query["tags"]]
        return {"jobs": found[::-1], "count": len(found)}

    def _describe(self, job):
        return {"id": job.id, "backend": BACKEND, "state": job.state, "program": {"id": "executor"}}

    def _cancel(self, _, job_id):
        if self.jobs[job_id].state not in (QUEUED, RUNNING):
            raise http_error(409, "The job has ended.")
        self.cancelled.append(job_id)
        self.jobs[job_id].state = CANCELLED
        return {}

    def _results(self, _, job_id):
        job = self.jobs[job_id]
        if job.state != DONE:
            return ""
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

    def _usage(self, _):
        if self.allowance is None:
            return self.usage or {}
        spent = 600 - self.allowance + self.job_seconds * len(self.jobs)
        usage = {"usage_limit_seconds": 600, "usage_consumed_seconds": spent}
        return usage | {"usage_limit_reached": spent >= 600}

    def _queue(self, _):
        return {"state": True, "status": "active", "length_queue": 7}

    def _properties(self, _):
        path = Path(FakeManilaV2.dirname, FakeManilaV2.props_filename)
        properties = json.loads(path.read_text())
        for qubit, error in self.readout_errors.items():
            for entry in properties["qubits"][qubit]:
                if entry["name"] == "readout_error":
                    entry["value"] = error
        return properties


_ROUTES = {
    "login": "POST /identity/token",
    "instances": "POST /v3/resources/search",
    "plan": "GET /plan",
    "usage": "GET /instances/usage",
    "backends": "GET /backends",
    "configuration": f"GET /backends/{BACKEND}/configuration",
    "properties": f"GET /backends/{BACKEND}/properties",
    "queue": f"GET /backends/{BACKEND}/status",
    "session": "POST /sessions",
    "close": "PATCH /sessions/([^/]+)",
    "session_bill": "GET /sessions/([^/]+)",
    "submit": "POST /jobs",
    "jobs": "GET /jobs",
    "status": "GET /jobs/([^/]+)",
    "results": "GET /jobs/([^/]+)/results",
    "bill": "GET /jobs/([^/]+)/metrics",
    "cancel": "POST /jobs/([^/]+)/cancel",
}


def _reply(pool, connection, method, url, body=None, retries=None, **_):
    api = _APIS.get(".".join(pool.host.split(".")[-2:]))
    if api is None:
        pytest.fail(f"A request was meant for {pool.host}.")
    try:
        status, content = 200, api.answer(method, url, body)
    except ErrorReply as error:
        status, content = error.status, error.body
    text = content if isinstance(content, str) else json.dumps(content)
    headers = {"Content-Type": "application/json"}
    return HTTPResponse(
        io.BytesIO(text.encode()), headers, status, preload_content=False, retries=retries
    )


@pytest.fixture(autouse=True)
def no_network(monkeypatch, tmp_path, tmp_path_factory):
    """Leaves only the stand-ins to talk to, no saved account, and an empty working directory."""
    for owner, name in (socket.socket, "connect"), (socket, "getaddrinfo"):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("A socket was used."))
    monkeypatch.setattr(HTTPConnectionPool, "_make_request", _reply)
    monkeypatch.setattr(Retry, "sleep", lambda *_: None)
    accounts = tmp_path_factory.mktemp("accounts") / "accounts.json"
    monkeypatch.setattr(management, "_DEFAULT_ACCOUNT_CONFIG_JSON_FILE", str(accounts))
    for name in list(os.environ):
        if name.startswith("QISKIT_IBM") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("USAGE_DATA_OPT_OUT", "True")  # or each request inspects the whole stack
    monkeypatch.setenv("IAM_URL", "https://iam.none.invalid")
    monkeypatch.chdir(tmp_path)
    yield
    _APIS.clear()


def _account(api):
    assert HTTPConnectionPool._make_request is _reply, "the stand-in needs `no_network`"
    _APIS[api.domain] = api
    os.environ["IAM_URL"] = f"https://iam.{api.domain}"  # `no_network` puts it back
    return {"channel": "ibm_quantum_platform", "token": TOKEN, "url": f"https://{api.domain}"}


def saved_account(api, name=None, instance=INSTANCE):
    """Let the name "ibm_stand_in" find this API."""
    QiskitRuntimeService.save_account(**_account(api), name=name, instance=instance, overwrite=True)


def no_account():
    Path(management._DEFAULT_ACCOUNT_CONFIG_JSON_FILE).unlink(missing_ok=True)


def cloud_backend(api):
    return QiskitRuntimeService(**_account(api), instance=INSTANCE).backend(BACKEND)
