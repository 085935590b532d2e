"""The options of a device. This module loads no heavy library, so that ``--help`` is quick."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal, get_args

from qiskit_excited.core.checks import check_count
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.options import NAME, POSITIVE, SWITCH, Kind, Options, one_of, option

if TYPE_CHECKING:
    from pydantic import JsonValue
    from qiskit.providers import BackendV2

Mitigation = Literal["none", "readout", "zne"]
Mode = Literal["session", "batch", "job"]
Extrapolator = Literal["linear", "polynomial_degree_2", "polynomial_degree_3", "exponential"]

DEFAULT_SHOTS = 10_000
DEFAULT_NOISE_FACTORS = (1, 3, 5)
# The cap of a run on a real chip unless the user sets another. It is the free plan's month.
DEFAULT_MINUTES = 10.0
# The noise factors that each fit needs, which is the number of its parameters.
FACTORS_NEEDED = dict(zip(get_args(Extrapolator), (2, 3, 4, 2), strict=True))


def _whole_number(name: str, value: object, least: int = 1) -> int:
    """As `check_count`, but shots are often written as 1e5."""
    is_whole = isinstance(value, float) and math.isfinite(value) and value.is_integer()
    return check_count(name, int(value) if is_whole else value, least)  # type: ignore[call-overload]


def _odd_factors(name: str, given: object) -> tuple[int, ...]:
    if not isinstance(given, Iterable):
        raise InputError(f"{name} must be a sequence such as (1, 3, 5), not {given!r}")
    factors = sorted(_whole_number("A noise factor", factor) for factor in given)
    # Folding turns G into G (G^-1 G)^k, so only odd factors amplify every gate equally.
    if 1 not in factors or len(set(factors)) < len(factors) or any(f % 2 == 0 for f in factors):
        raise InputError(f"{name} must be odd, distinct and include 1, not {factors}")
    return tuple(factors)


def _file_name(name: str, value: object) -> object:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a file's name, not {type(value).__name__}")
    return value


def _as_json(name: str, value: object) -> object:
    """The value as it will be read back from a journal, where a tuple becomes a list."""
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a JSON value: {error}") from error


_SHOTS = Kind("N", int, _whole_number)


@dataclass(frozen=True, kw_only=True)
class DeviceOptions(Options):
    """The arguments of `RuntimeDevice`. Without a backend they stand for the exact simulator."""

    backend: BackendV2 | str | None = option(
        None,
        "fake_fez is simulated, ibm_fez is real.",
        NAME,
        by_default="the exact simulator",
        group="Device",
    )
    shots: int | None = option(
        None,
        "The shots of each circuit, in each basis and at each noise factor.",
        _SHOTS,
        by_default=f"by the target error, or else {DEFAULT_SHOTS}",
        group="Device",
    )
    mitigation: Mitigation = option(
        "zne",
        "readout is twirled readout error extinction (TREX); zne adds gate twirling and "
        "zero-noise extrapolation.",
        one_of(get_args(Mitigation)),
        group="Device",
    )
    max_shots: int | None = option(
        None, "The most shots that the run may take.", _SHOTS, by_default="no limit", group="Device"
    )
    max_minutes: float | None = option(
        None,
        "The most device time that the run may take.",
        POSITIVE._replace(metavar="M"),
        by_default=f"{DEFAULT_MINUTES:g} on a real backend, and for the default target error",
        group="Device",
    )
    mode: Mode | None = option(
        None,
        "How jobs queue.",
        one_of(get_args(Mode)),
        by_default="a session for training, if the plan has sessions, and else job",
        group="Device",
    )
    account: str | None = option(
        None, "The saved IBM Quantum account.", NAME, by_default="the default one", group="Device"
    )
    instance: str | None = option(
        None,
        "The instance to bill, by name or CRN.",
        NAME,
        by_default="the account's",
        group="Device",
    )
    journal: str | os.PathLike[str] | None = option(
        None,
        "A file that records each job, so that a rerun pays for none twice.",
        Kind("PATH", check=_file_name),
        by_default="on a real backend, one in the working directory",
        group="Device",
    )
    dry_run: bool = option(
        False,
        "Tell what the run would cost, send nothing and leave the journal alone.",
        SWITCH,
        group="Device",
    )
    noise_factors: Sequence[int] = option(
        DEFAULT_NOISE_FACTORS,
        "The factors by which gate folding amplifies noise: odd, and including 1.",
        Kind("LIST", check=_odd_factors),
    )
    extrapolator: Extrapolator = option(
        "linear", "The fit to zero noise.", one_of(get_args(Extrapolator))
    )
    dynamical_decoupling: bool = option(
        True, "Give idle qubits pairs of X gates, which undo slow dephasing.", SWITCH
    )
    seed: int | None = option(
        None,
        "Makes a simulated run repeatable.",
        Kind("N", int, partial(_whole_number, least=0)),
        by_default="one that is drawn, and kept in the journal",
    )
    label: JsonValue = option(
        None,
        "Any JSON value that describes the run. A journal with another label is refused.",
        Kind("JSON", check=_as_json),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        needed = FACTORS_NEEDED[self.extrapolator]
        if self.mitigation == "zne" and len(self.noise_factors) < needed:
            raise InputError(f"The {self.extrapolator} fit needs at least {needed} noise factors")

    @property
    def names_ibm_backend(self) -> bool:
        """Whether the backend is a real one's name, which takes an account to look up."""
        return isinstance(self.backend, str) and self.backend.startswith("ibm_")

    @property
    def spends(self) -> bool:
        """Whether jobs go to a real chip."""
        if self.backend is None or isinstance(self.backend, str) or self.dry_run:
            return self.names_ibm_backend and not self.dry_run
        from qiskit_ibm_runtime import IBMBackend

        return isinstance(self.backend, IBMBackend)

    @property
    def default_shots(self) -> int:
        """The shots of a circuit where no error is aimed at."""
        return self.shots or DEFAULT_SHOTS

    @property
    def minutes(self) -> float | None:
        """The cap on device time that is in force."""
        return self.max_minutes or (DEFAULT_MINUTES if self.spends else None)

    @property
    def has_own_cap(self) -> bool:
        """Whether the user has set a cap."""
        return self.max_minutes is not None or self.max_shots is not None

    def journal_identity(self) -> dict[str, JsonValue]:
        """The options that a resumed run must share with the run that it continues.

        ``mode`` and the caps are not among them, since a run that its budget stopped must be able
        to resume with a larger one.
        """
        return {
            "mitigation": self.mitigation,
            "shots": self.default_shots,
            "noise_factors": list(self.noise_factors),
            "extrapolator": self.extrapolator,
            "seed": self.seed,
            **({} if self.dynamical_decoupling else {"dynamical_decoupling": False}),
            "label": self.label,
        }
