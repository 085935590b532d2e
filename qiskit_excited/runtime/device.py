"""`RuntimeDevice`, which offers an IBM backend as an ordinary estimator and sampler."""

import os
import secrets
from contextlib import ExitStack
from datetime import date
from functools import cache, partial
from pathlib import Path
from typing import Self

from qiskit.providers import BackendV2

from qiskit_excited.core.checks import warn_unused
from qiskit_excited.core.options import takes
from qiskit_excited.core.resources import check_shots
from qiskit_excited.runtime.budget import Cost, Usage
from qiskit_excited.runtime.compilation.compiler import Compiler
from qiskit_excited.runtime.executor import Executor
from qiskit_excited.runtime.fake.executor import DryRunExecutor, SimulatedExecutor
from qiskit_excited.runtime.journal_file import JournalFile, new_journal_path
from qiskit_excited.runtime.options import DeviceOptions
from qiskit_excited.runtime.primitives import DeviceEstimator, DeviceSampler
from qiskit_excited.runtime.records import Header
from qiskit_excited.runtime.runner import Runner
from qiskit_excited.runtime.service.backends import chip_of, resolve_backend
from qiskit_excited.runtime.service.cloud import CloudExecutor


@takes(DeviceOptions)
class RuntimeDevice:
    """An IBM backend, real or fake, as an estimator and a sampler that take abstract circuits.

    Use it as a context manager: leaving closes the session, and cancels its queued jobs. Outside
    the ``with`` block the primitives still work, in job mode. Inside it, SIGTERM and SIGHUP act
    like Ctrl-C, and the journal is locked.

    Args:
        backend: A backend, or its name. Names such as ``"fake_fez"`` are simulated locally;
            ``"ibm_..."`` uses the saved IBM Quantum account.
        options: Those above. A call that would exceed a cap is not sent, and raises
            `ShotBudgetError`. In a dry run the primitives answer with shot noise only.

    Attributes:
        estimator: A ``BaseEstimatorV2`` that returns mitigated values with standard errors.
        sampler: A ``BaseSamplerV2`` that returns raw bits with their readout calibration.

    Raises:
        InputError: An argument cannot be used, or the journal is damaged or from a different run.
        DeviceError: IBM's service cannot be reached to look up the backend.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> with RuntimeDevice("fake_manila", shots=100_000, seed=1) as device:
        ...     data = device.estimator.run([(bell, "ZZ")]).result()[0].data
        >>> print(f"{data.evs_unmitigated:.1f} becomes {data.evs:.1f}")
        0.9 becomes 1.0
        >>> device.usage.shots  # three noise factors and the readout calibration
        400000
    """

    def __init__(self, backend: BackendV2 | str, **options: object) -> None:
        checked = DeviceOptions.of({"backend": backend, **options})
        check_shots(checked.default_shots)
        account, instance, mode = checked.account, checked.instance, checked.mode
        if not checked.names_ibm_backend:
            reason = "unless backend is a name such as 'ibm_fez'"
            warn_unused(reason, account=account is not None, instance=instance is not None)
        connect = cache(partial(resolve_backend, backend, account, instance))
        has_file = checked.journal is not None and not checked.dry_run
        path = os.path.expanduser(checked.journal or "") if has_file else None
        # A journal may answer for every job, and then neither an account nor a network is needed.
        may_replay = checked.names_ibm_backend and path is not None and os.path.isfile(path)
        live = None if may_replay else chip_of(connect())  # refused before a file is made
        name = str(backend) if live is None else live.name
        header = Header(
            identity={"backend": name, **checked.journal_identity()},
            # Solvers get this seed too, and NumPy's legacy generators take at most 32 bits.
            seed=secrets.randbits(32) if checked.seed is None else checked.seed,
            run=secrets.token_hex(6),
        )
        if is_unnamed := checked.spends and path is None:
            path = new_journal_path(f"{date.today()}-{header.run}")
        journal = JournalFile(path, header, is_lazy=is_unnamed)
        chip = journal.contents.chip or live or chip_of(connect())
        executor: Executor
        if checked.dry_run:
            executor = DryRunExecutor(mode)
        elif checked.spends:
            executor = CloudExecutor(connect, checked)
        else:
            executor = SimulatedExecutor(connect(), live or chip, checked)
        compiler = Compiler(chip, journal.contents.qubits)
        self._runner = Runner(checked, connect, compiler, executor, journal, RuntimeDevice)
        self._exits = ExitStack()
        self.estimator = DeviceEstimator(self._runner)
        self.sampler = DeviceSampler(self._runner)

    @property
    def seed(self) -> int:
        """The seed in use: given, drawn, or read from the journal.

        A solver that is given this seed asks for the same jobs when the program runs again.
        """
        return self._runner.journal.header.seed

    @property
    def journal(self) -> Path | None:
        """The journal's file, if the run keeps one. `Journal.open` reads it."""
        return self._runner.journal.path

    @property
    def usage(self) -> Usage:
        """The qubits, depth, jobs, circuits, shots and estimated device time so far."""
        return self._runner.usage

    @property
    def cost(self) -> Cost:
        """The device time so far: our estimate, its range after a dry run, and IBM's bill."""
        return self._runner.cost

    def __enter__(self) -> Self:
        self._exits.enter_context(self._runner.opened())
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()
