"""Before a real device's first job: show what the run will cost, and ask."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

from qiskit_excited.cli.terminal import confirmed, print_message
from qiskit_excited.core.errors import DeviceError, ExcitedStatesError, ShotBudgetError
from qiskit_excited.core.progress import jobs_reported_to, report_stage, stages_reported_to
from qiskit_excited.core.units import minutes_text

if TYPE_CHECKING:
    from qiskit_excited.runtime.device import RuntimeDevice

# Runs the command's whole job on a device, and returns why it stopped early, if it did.
Rehearsal = Callable[["RuntimeDevice"], str | None]
_DECLINED = "Nothing was sent, since the estimate was not accepted."


class Consent:
    """Called before a device's first paid job, and raises if the user declines.

    Args:
        device: The real device.
        dry_device: Makes one that sends nothing, given the minutes that the account has left.
        rehearse: Does the job on that.
        asks: Whether to ask, if there is a terminal to ask on.
    """

    def __init__(
        self,
        device: RuntimeDevice,
        dry_device: Callable[[float | None], RuntimeDevice],
        rehearse: Rehearsal,
        *,
        asks: bool,
    ) -> None:
        self._device, self._dry_device, self._rehearse = device, dry_device, rehearse
        self._asks = asks and sys.stdin is not None and sys.stdin.isatty()
        self._was_declined = False

    def __call__(self) -> None:
        if not self._was_declined:
            self._print_estimate()
            question = f"Spend this on {self._device.usage.backend}?"
            self._was_declined = self._asks and not confirmed(question)
        if self._was_declined:
            raise DeviceError(_DECLINED)

    def _print_estimate(self) -> None:
        allowance = self._device._runner.allowance_seconds()
        activity = "Estimating the cost"
        report_stage(activity)
        try:
            with (
                self._dry_device(allowance / 60 if allowance else None) as dry,
                warnings.catch_warnings(),
                stages_reported_to(lambda *_: None),
                jobs_reported_to(lambda _: None),
            ):
                # The real run gives each warning that applies to it, but that of depth is due now.
                warnings.simplefilter("ignore")
                warnings.filterwarnings("always", ".*drowned in noise(?!:)")
                stopped = self._rehearsed(dry)
        except ExcitedStatesError as error:
            print_message("warning", f"the cost cannot be estimated: {error}")
            return
        if stopped == "interrupted":
            raise KeyboardInterrupt
        cost, paid = dry.cost, self._device.cost.seconds
        where = f"on {dry.usage.backend}, in {dry.usage.jobs:,} jobs"
        parts = [f"{cost.range_text()} of device time {where}."]
        if stopped:
            parts.append(f"That is not the whole run, which would stop early: {stopped}")
        elif cost.cut_short:
            parts.append("That is all that the budget allows, and too little for target_error.")
        if paid:
            parts.append(f"The journal already holds {minutes_text(paid)} of it.")
        if allowance is not None:
            parts.append(f"The account has {minutes_text(allowance)} left.")
        print_message("estimate", " ".join(filter(None, [*parts, cost.advice])))
        if allowance is not None and cost.seconds - paid > allowance:
            print_message("warning", "the account's allowance will run out before the run ends")

    def _rehearsed(self, dry: RuntimeDevice) -> str | None:
        try:
            return self._rehearse(dry)
        except ShotBudgetError as error:
            return str(error)
