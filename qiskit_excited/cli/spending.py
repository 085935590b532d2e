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
_UNATTENDED = (
    "Nothing was sent, since there is no terminal to ask on. To spend this, add --yes, or set the "
    "most that the run may take with --max-minutes."
)


class Consent:
    """Called before a device's first paid job, and raises unless the user agrees.

    Args:
        device: The real device.
        dry_device: Makes one that sends nothing, given the minutes that the account has left.
        rehearse: Does the job on that.
        max_minutes: The cap in force.
        is_given: Whether ``--yes`` has answered already.
        has_own_cap: Whether the user set the cap, which answers where there is no terminal.
    """

    def __init__(
        self,
        device: RuntimeDevice,
        dry_device: Callable[[float | None], RuntimeDevice],
        rehearse: Rehearsal,
        max_minutes: float,
        *,
        is_given: bool,
        has_own_cap: bool,
    ) -> None:
        self._device, self._dry_device, self._rehearse = device, dry_device, rehearse
        self._max_minutes, self._is_given, self._has_own_cap = max_minutes, is_given, has_own_cap
        self._refusal: str | None = None

    def __call__(self) -> None:
        if self._refusal is None:
            self._refusal = self._estimate() or (None if self._is_given else self._ask())
        if self._refusal is not None:
            raise DeviceError(self._refusal)

    def _ask(self) -> str | None:
        """Why nothing may be spent, or None."""
        if sys.stdin is None or not sys.stdin.isatty():
            return None if self._has_own_cap else _UNATTENDED
        return None if confirmed(f"Spend this on {self._device.usage.backend}?") else _DECLINED

    def _estimate(self) -> str | None:
        """Print what the run will cost. Returns why it is refused, if it is."""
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
            return None
        if stopped == "interrupted":
            raise KeyboardInterrupt
        cost, paid = dry.cost, self._device.cost.seconds
        where = f"on {dry.usage.backend}, in {dry.usage.jobs:,} jobs"
        parts = [f"{cost.range_text()} of device time {where}."]
        if cost.seconds_range[1] > 60 * self._max_minutes:
            parts.append(f"The run stops at {self._max_minutes:g} min (--max-minutes).")
        if paid:
            parts.append(f"The journal already holds {minutes_text(paid)} of it.")
        if allowance is not None:
            parts.append(f"The account has {minutes_text(allowance)} left.")
        print_message("estimate", " ".join(filter(None, [*parts, cost.advice])))
        if stopped:
            return f"Nothing was sent, since the run would stop early: {stopped}"
        if cost.seconds > 60 * self._max_minutes:
            return f"Nothing was sent, since that exceeds --max-minutes {self._max_minutes:g}."
        if allowance is not None and cost.seconds - paid > allowance:
            return "Nothing was sent, since the account's allowance would run out first."
        return None

    def _rehearsed(self, dry: RuntimeDevice) -> str | None:
        try:
            return self._rehearse(dry)
        except ShotBudgetError as error:
            return str(error)
