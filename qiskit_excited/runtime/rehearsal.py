"""Do a run's work on a dry device first, and refuse it if the real one would waste its time."""

from __future__ import annotations

import io
import math
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from types import FunctionType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.providers import Backend

from qiskit_excited.core.diagnostics import Diagnostic, collected
from qiskit_excited.core.errors import INTERRUPTED, DeviceError, ExcitedStatesError, ShotBudgetError
from qiskit_excited.core.progress import progress_to, report_stage
from qiskit_excited.runtime.budget import TRAIN_LOCALLY, Cost, Usage
from qiskit_excited.runtime.compilation.compiler import TOO_DEEP
from qiskit_excited.runtime.interface import runner_of

if TYPE_CHECKING:
    from qiskit_excited.runtime.device import RuntimeDevice
    from qiskit_excited.runtime.runner import Runner

# The diagnostics by which a result is only noise.
NOISE_CODES = (TOO_DEEP.name, "noise-forecast", "high-noise", "target-too-large", "weak-metric")
# The options of a solver that may hold a primitive, or change as they are used.
_STATEFUL = ("optimizer", "fidelity", "gradient", "ground_state_solver")
# Objects of these packages are known to reach no device but through the primitives that they hold.
_KNOWN_PACKAGES = {"builtins", "copyreg", "collections", "functools", "numpy", "scipy", "qiskit"}
_KNOWN_PACKAGES |= {"qiskit_algorithms", "qiskit_nature", "qiskit_excited"}


class RefusedError(DeviceError):
    """Passes through a solver, which would take a `ShotBudgetError` for the end of its search."""


class Estimate(NamedTuple):
    """What a rehearsal has found.

    Attributes:
        paid_seconds: The part of the cost that the journal holds already.
        allowance: The seconds that the account has left; infinite if nothing limits them.
        noise: What says that the result may be only noise.
    """

    usage: Usage
    cost: Cost
    paid_seconds: float
    allowance: float
    noise: list[Diagnostic]


# Does the work on a device, and returns why it stopped early, if it did.
Work = Callable[["RuntimeDevice"], str | None]
# Is given the estimate, or why there is none. It returns why nothing may be spent, or None.
Consent = Callable[[Estimate | ExcitedStatesError], str | None]


class Rehearsal:
    """The check before the first paid job of some work, with the budget that is left at its start.

    The work is refused if it would exceed a cap or the account's allowance, if it trains on the
    device and would give only noise, or if ``consent`` says so.
    """

    def __init__(self, runner: Runner, work: Work, consent: Consent | None) -> None:
        self._runner, self._work, self._consent = runner, work, consent
        budget, self._start = runner.budget, runner.budget.seconds
        shots = None if runner.options.max_shots is None else budget.shots_left
        self._caps = {"max_minutes": budget.seconds_left / 60, "max_shots": shots}
        self._refusal: str | None = None

    def check(self, sent_seconds: float) -> None:
        """Raise a `RefusedError` unless the work may go ahead. A refusal is final.

        ``sent_seconds`` are those of the jobs that an earlier run sent and did not collect. The
        account has been charged for them, and they must be collected even if it now has nothing.
        """
        self._refusal = self._refusal or self._reason_to_refuse(sent_seconds)
        if self._refusal:
            raise RefusedError(f"Nothing was sent, since {self._refusal}")

    def _reason_to_refuse(self, sent_seconds: float) -> str | None:
        runner = self._runner
        paid, allowance = runner.budget.seconds - self._start, runner.budget.allowance_seconds()
        report_stage("Estimating the cost")
        own = {"backend": runner.backend, "seed": runner.journal.header.seed, "dry_run": True}
        options = runner.options.given() | self._caps | own | {"account": None, "instance": None}
        dry = runner.open_device(**options)
        budget = dry.estimator.runner.budget
        # A plan that is under way was made to fit the allowance then, and is not made again.
        budget.assumed_allowance = math.inf if sent_seconds else paid + allowance
        try:
            with dry, collected() as found, progress_to(lambda _: None), _random_state_kept():
                stopped = self._work(dry)
        except ShotBudgetError as error:
            stopped = str(error)
        except ExcitedStatesError as error:
            if budget.trains or self._consent is None:
                raise
            return self._consent(error)
        if stopped == INTERRUPTED:
            raise KeyboardInterrupt
        name, noise = dry.usage.backend, [each for each in found if each.code in NOISE_CODES]
        if stopped:
            whole = "A dry run without caps (--dry-run) shows the whole cost."
            advice = dry.cost.advice or ""
            return f"the run on {name} would stop early. {stopped} {whole} {advice}".rstrip()
        if budget.trains and budget.seconds - paid - sent_seconds > allowance:
            return f"the account's allowance would run out first. {TRAIN_LOCALLY}"
        if noise and budget.trains:
            return f"these shots and circuits would give only noise on {name}. {TRAIN_LOCALLY}"
        estimate = Estimate(dry.usage, dry.cost, paid, allowance, noise)
        return None if self._consent is None else self._consent(estimate)


@contextmanager
def _random_state_kept() -> Iterator[None]:
    """Optimisers draw from global generators. The real run must get the numbers it would have."""
    # That package is slow to import, and without it none of its optimisers is in use.
    utils = sys.modules.get("qiskit_algorithms.utils")
    shared = {} if utils is None else vars(utils.algorithm_globals)
    legacy_state, kept = np.random.get_state(), dict(shared)  # noqa: NPY002
    shared.update(deepcopy(kept))
    try:
        yield
    finally:
        shared.clear()
        shared.update(kept)
        np.random.set_state(legacy_state)  # noqa: NPY002


def rehearsal_copy(
    options: Mapping[str, object], estimator: object
) -> Callable[[RuntimeDevice], dict[str, object]] | None:
    """Freeze a solver's options, such as a user's optimiser, for a rehearsal.

    Returns:
        A function that gives them for a dry device, with no callbacks. Those that have a state are
        deep copies of what they are now, with the dry device's primitives in place of those of
        ``estimator``'s device. None if one of them holds the user's own code or another device,
        which might spend or have other effects.
    """
    runner = runner_of(estimator)
    callbacks: list[object] = []
    circuits: dict[object, object] = {}

    class Freezer(pickle.Pickler):
        def persistent_id(self, item: object) -> object:
            if isinstance(item, dict):  # an object's attributes
                callbacks.extend(item[name] for name in ("callback", "_callback") if name in item)
            if callable(item) and any(item is callback for callback in callbacks):
                return "callback"
            if isinstance(item, QuantumCircuit):  # shared, whatever gates it has
                circuits[id(item)] = item
                return id(item)
            if (owner := runner_of(item)) is runner:
                return "estimator" if isinstance(item, BaseEstimatorV2) else "sampler"
            is_code = isinstance(item, type | FunctionType)
            is_foreign = is_code and str(item.__module__).partition(".")[0] not in _KNOWN_PACKAGES
            if is_foreign or owner is not None or isinstance(item, Backend):
                raise pickle.PicklingError
            return None

    try:
        Freezer(frozen := io.BytesIO()).dump({n: v for n, v in options.items() if n in _STATEFUL})
    except (pickle.PicklingError, TypeError, AttributeError):
        return None

    def copy_for(dry: RuntimeDevice) -> dict[str, object]:
        class Thawer(pickle.Unpickler):
            def persistent_load(self, key: object) -> object:
                return {"estimator": dry.estimator, "sampler": dry.sampler, **circuits}.get(key)

        shared = {name: None if name == "callback" else v for name, v in options.items()}
        return shared | dict(Thawer(io.BytesIO(frozen.getvalue())).load())

    return copy_for
