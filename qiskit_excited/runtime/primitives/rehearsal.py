"""Refuse to train on a device where a dry run shows that the time would be wasted."""

import warnings
from collections.abc import Callable
from typing import Any

from qiskit_excited.core.errors import DeviceError, ShotBudgetError
from qiskit_excited.core.progress import jobs_reported_to, report_stage, stages_reported_to
from qiskit_excited.runtime.usage import TRAIN_LOCALLY

_DROWNED = "drowned in noise"


class RefusedError(DeviceError):
    """Passes through a solver, which would take a `ShotBudgetError` for the end of its search."""


def check_training(dry: Any, rehearse: Callable[[Any], str | None]) -> None:
    """Raise a `RefusedError` if the work stops early on this dry device, or is too deep."""
    report_stage("Estimating the cost")
    with (
        dry,
        warnings.catch_warnings(record=True) as caught,
        stages_reported_to(lambda *_: None),
        jobs_reported_to(lambda _: None),
    ):
        warnings.simplefilter("always")
        try:
            stopped = rehearse(dry)
        except ShotBudgetError as error:
            stopped = str(error)
    if stopped == "interrupted":
        raise KeyboardInterrupt
    if stopped:
        cause = "exceed max_minutes or max_shots (--dry-run without them shows its whole cost)"
    elif any(_DROWNED in str(each.message) for each in caught):
        cause = "give only noise, with these shots and circuits"
    else:
        return
    raise RefusedError(
        f"Nothing was sent, since training on {dry.usage.backend} would {cause}. {TRAIN_LOCALLY}"
    )
