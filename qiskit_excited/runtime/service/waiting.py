"""Wait for a job without flooding the service, and say how it stands."""

import time
from typing import Any

from qiskit_ibm_runtime import IBMBackend

from qiskit_excited.core.progress import report_stage
from qiskit_excited.runtime.service import failures

FINAL_STATUSES = ("DONE", "ERROR", "CANCELLED")
# In seconds. The pause between two polls grows from the first to the second.
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_GROWTH = 1.5
# An active session is billed by the clock, so a finished job must be noticed soon.
_LONGEST_BILLED_PAUSE = 3.0


def wait_for(handle: Any, backend: IBMBackend, *, is_in_session: bool) -> None:
    """Return once the job has ended, in whatever way.

    Raises:
        Unreachable: Its status cannot be learnt.
    """
    pause, last = _FIRST_PAUSE, None
    while (status := failures.patiently(handle.status)) not in FINAL_STATUSES:
        if status != last:
            pause, last = _FIRST_PAUSE, status
        is_running = status == "RUNNING"
        state = "running" if is_running else f"queued{_queue_length(backend)}"
        report_stage(f"Job {handle.job_id()} on {backend.name} is {state}")
        time.sleep(pause)
        longest = _LONGEST_BILLED_PAUSE if is_in_session and is_running else _LONGEST_PAUSE
        pause = min(pause * _GROWTH, longest)


def _queue_length(backend: IBMBackend) -> str:
    pending = failures.if_available(lambda: backend.status().pending_jobs)
    return "" if pending is None else f", in a queue of {pending}"
