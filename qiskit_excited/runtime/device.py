"""`RuntimeDevice`, which offers an IBM backend as an ordinary estimator and sampler."""

import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from datetime import date
from functools import cache, partial
from pathlib import Path
from typing import Self

from qiskit.providers import BackendV2

from qiskit_excited.core.checks import warn_unused
from qiskit_excited.core.meter import check_shots
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.compiler import Compiler
from qiskit_excited.runtime.compilation.snapshot import uncalibrated_chip
from qiskit_excited.runtime.fake.dry_run import DryRunExecutor
from qiskit_excited.runtime.fake.executor import SimulatedExecutor
from qiskit_excited.runtime.jobs.executor import Executor
from qiskit_excited.runtime.journal.file import JournalFile, new_journal_path
from qiskit_excited.runtime.journal.records import Header
from qiskit_excited.runtime.options import (
    DEFAULT_NOISE_FACTORS,
    DeviceOptions,
    Extrapolator,
    Mitigation,
    Mode,
)
from qiskit_excited.runtime.primitives.estimator import DeviceEstimator
from qiskit_excited.runtime.primitives.sampler import DeviceSampler
from qiskit_excited.runtime.runner import Runner
from qiskit_excited.runtime.service.backends import fake_twin, is_ibm_name, resolve_backend
from qiskit_excited.runtime.service.cloud import CloudExecutor
from qiskit_excited.runtime.usage import Cost, Usage

JsonValue = None | bool | int | float | str | Sequence["JsonValue"] | Mapping[str, "JsonValue"]

# A drawn seed is passed on to the solvers, and NumPy's legacy generators take at most 32 bits.
_SEED_BITS = 32
# 48 random bits make it very unlikely that two runs on one account share their job tags.
_RUN_NAME_BYTES = 6


class RuntimeDevice:
    """An IBM backend, real or fake, as an estimator and a sampler that take abstract circuits.

    Use it as a context manager: leaving closes the session, and cancels its queued jobs. Outside
    the ``with`` block the primitives still work, in job mode. Inside it, SIGTERM and SIGHUP act
    like Ctrl-C, and the journal is locked.

    Args:
        backend: A backend, or its name. Names such as ``"fake_fez"`` are simulated locally;
            ``"ibm_..."`` uses the saved IBM Quantum account.
        mitigation: ``"none"``, ``"readout"`` (twirled readout error extinction, TREX), or ``"zne"``
            (TREX, gate twirling and zero-noise extrapolation).
        shots: The default shots of each circuit, in each basis and at each noise factor. None
            stands for 10,000, and lets `solve` share out its shots by a target error.
        mode: ``"session"``, ``"batch"`` or ``"job"``. None uses a session while circuits
            are trained on the device, if the plan has sessions, and job mode for all else.
        journal: A file that records every job. If the same program runs again, it replays the
            recorded jobs and sends only the rest. On a real backend None makes a new file in the
            working directory.
        max_shots: The shot budget of the whole run. A call that would exceed it is not sent, and
            raises :class:`ShotBudgetError`.
        max_minutes: The same for its device time, which on a real backend is 10 by default. It is
            also set on the session and on each job.
        dynamical_decoupling: Whether idle qubits get pairs of X gates, which undo slow dephasing.
        account: For a name such as ``"ibm_fez"``, which saved account to use.
        instance: For such a name, the instance to bill, by its name or CRN.
        noise_factors: The factors by which gate folding amplifies noise: odd, and including 1.
        extrapolator: ``"linear"``, ``"polynomial_degree_2"``, ``"polynomial_degree_3"`` or
            ``"exponential"``.
        seed: Makes a simulated run repeatable. If None, one is drawn, and kept in the journal.
        dry_run: Compile and count, but send nothing and leave the journal alone. The primitives
            answer from a simulation with shot noise only.
        label: Any JSON value that describes the run. A journal with another label is refused.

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

    def __init__(
        self,
        backend: BackendV2 | str,
        *,
        mitigation: Mitigation = "zne",
        shots: int | None = None,
        mode: Mode | None = None,
        journal: str | os.PathLike[str] | None = None,
        max_shots: int | None = None,
        noise_factors: Sequence[int] = DEFAULT_NOISE_FACTORS,
        extrapolator: Extrapolator = "linear",
        seed: int | None = None,
        dry_run: bool = False,
        label: JsonValue = None,
        max_minutes: float | None = None,
        dynamical_decoupling: bool = True,
        account: str | None = None,
        instance: str | None = None,
    ) -> None:
        options = DeviceOptions(
            backend=backend, mitigation=mitigation, shots=shots, mode=mode, max_shots=max_shots,
            noise_factors=noise_factors, extrapolator=extrapolator, seed=seed, journal=journal,
            max_minutes=max_minutes, dynamical_decoupling=dynamical_decoupling, dry_run=dry_run,
            label=label, account=account, instance=instance,
        )  # fmt: skip
        check_shots(options.default_shots)
        connect = cache(partial(resolve_backend, backend, account, instance))
        if not is_ibm_name(backend):
            reason = "unless backend is a name such as 'ibm_fez'"
            warn_unused(reason, account=account is not None, instance=instance is not None)
        path = None if dry_run or journal is None else os.path.expanduser(journal)
        # A journal may answer for every job, and then neither an account nor a network is needed.
        may_replay = is_ibm_name(backend) and path is not None and os.path.isfile(path)
        name = backend if may_replay else connect().name
        header = Header(
            identity={"backend": name, **options.journal_identity()},
            seed=secrets.randbits(_SEED_BITS) if options.seed is None else options.seed,
            run=secrets.token_hex(_RUN_NAME_BYTES),
        )
        live = None if may_replay else Chip.of(connect())  # refused before a file is made
        if is_unnamed := options.spends and path is None:
            path = new_journal_path(f"{date.today()}-{header.run}")
        self._journal = JournalFile(path, header, is_lazy=is_unnamed)
        chip = self._journal.chip or _unrecorded_chip(name, live, connect, self._journal.qubits)
        if dry_run:
            self._executor: Executor = DryRunExecutor(mode)
        elif options.spends:
            self._executor = CloudExecutor(connect, mode, decouples=dynamical_decoupling)
        else:
            self._executor = SimulatedExecutor(connect(), live or chip, mode, dynamical_decoupling)
        compiler = Compiler(chip, self._journal.qubits)
        self._runner = Runner(compiler, self._executor, self._journal, options)
        self._exits = ExitStack()
        bridge = _Bridge(options)
        self.estimator = DeviceEstimator(connect, self._runner, bridge)
        self.estimator.dry_twin = lambda minutes, most_shots: RuntimeDevice(
            connect(), mitigation=mitigation, shots=shots, mode=mode, max_shots=most_shots,
            noise_factors=options.noise_factors, extrapolator=extrapolator, seed=self.seed,
            dry_run=True, max_minutes=minutes, dynamical_decoupling=dynamical_decoupling,
        )  # fmt: skip
        self.sampler = DeviceSampler(connect, self._runner, bridge)

    @property
    def seed(self) -> int:
        """The seed in use: given, drawn, or read from the journal.

        A solver that is given this seed asks for the same jobs when the program runs again.
        """
        return self._journal.header.seed

    @property
    def journal(self) -> Path | None:
        """The journal's file, if the run keeps one. `Journal.open` reads it."""
        return self._journal.path

    @property
    def usage(self) -> Usage:
        """The qubits, depth, jobs, circuits, shots and estimated device time so far."""
        return self._runner.usage

    @property
    def cost(self) -> Cost:
        """The device time so far: our estimate, its range after a dry run, and IBM's bill."""
        return self._runner.cost

    def __enter__(self) -> Self:
        self._exits.enter_context(self._journal.locked())
        self._exits.enter_context(self._runner.termination.as_interrupt())
        self._exits.callback(self._executor.leave)
        self._executor.enter()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()


class _Bridge:
    def __init__(self, options):
        self._options, self.shots = options, options.default_shots
        self.has_own_shots = options.shots is not None

    def __getattr__(self, name):
        return getattr(self._options, name)


def _unrecorded_chip(
    name: str, live: Chip | None, connect: Callable[[], BackendV2], qubits: tuple[int, ...]
) -> Chip:
    """The chip to compile for, where the journal holds at most the qubits that its run chose."""
    if not qubits or (live and live.connects(qubits)):
        return live or Chip.of(connect())
    twin = fake_twin(name)
    return uncalibrated_chip(name, qubits, live or (twin and Chip.of(twin)))
