"""What the device's estimator and sampler have in common."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult, PubResult
from qiskit.providers import BackendV2, JobStatus

from qiskit_excited.runtime import interface
from qiskit_excited.runtime.options import DeviceOptions
from qiskit_excited.runtime.runner import Runner


class DevicePrimitive(interface.DevicePrimitive):
    """A primitive that runs through a device's runner."""

    transpiles_circuits = True

    def __init__(
        self, connect: Callable[[], BackendV2], runner: Runner, options: DeviceOptions
    ) -> None:
        self._connect = connect
        self.backend_name = runner.compiler.chip.name
        self._runner = self.runner = runner
        self._options = options

    @property
    def backend(self) -> BackendV2:
        """The backend that it runs on. A real one is looked up now, if no job has needed it."""
        return self._connect()

    @property
    def is_dry_run(self) -> bool:
        """Whether the shots come from a noiseless simulation, and nothing is sent."""
        return self._options.dry_run

    @property
    def mitigation(self) -> str:
        """The device's option of that name."""
        return self._options.mitigation

    @property
    def journal_id(self) -> str | None:
        """What tells its journal from any other: empty without one, and None for format 1."""
        return self._runner.journal_id

    def end_solve(self, document: dict[str, Any] | None) -> dict[str, Any] | None:
        """Put a finished spectrum's JSON in the journal, and end a session that was for training.

        Returns:
            If any job came from the journal: ``jobs``, ``jobs_replayed`` and their ``date``.
        """
        return self._runner.end_solve(document)


class FinishedJob(BasePrimitiveJob):
    """A job that has already finished: ``run`` waits in the calling thread, so Ctrl-C works."""

    def __init__(self, pub_results: Sequence[PubResult]) -> None:
        super().__init__(str(uuid.uuid4()))
        self._result = PrimitiveResult(pub_results, metadata={"version": 2})

    def result(self) -> PrimitiveResult:
        """The result of each PUB."""
        return self._result

    def status(self) -> JobStatus:
        """Always ``DONE``."""
        return JobStatus.DONE

    def done(self) -> bool:
        """Always true."""
        return True

    in_final_state = done

    def running(self) -> bool:
        """Always false."""
        return False

    cancelled = running

    def cancel(self) -> bool:
        """Report that there was nothing left to cancel."""
        return False
