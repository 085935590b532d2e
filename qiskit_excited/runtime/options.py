"""The settings of a device, checked on creation."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

from qiskit_excited.core.checks import check_flag, check_positive
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.meter import DEFAULT_MINUTES, check_shots
from qiskit_excited.runtime.mitigation.extrapolation import FACTORS_NEEDED

Mitigation = Literal["none", "readout", "zne"]
Mode = Literal["session", "batch", "job"]
Extrapolator = Literal["linear", "polynomial_degree_2", "polynomial_degree_3", "exponential"]

DEFAULT_SHOTS = 10_000
DEFAULT_NOISE_FACTORS = (1, 3, 5)


@dataclass(frozen=True)
class DeviceOptions:
    """The arguments of :class:`RuntimeDevice` of the same names.

    Attributes:
        spends: Whether jobs go to a real chip.
        has_own_shots: Whether ``shots`` was given.
    """

    mitigation: Mitigation
    shots: int
    mode: Mode | None
    max_shots: int | None
    noise_factors: Sequence[int]
    extrapolator: Extrapolator
    seed: int | None
    max_minutes: float | None = None
    dynamical_decoupling: bool = True
    dry_run: bool = False
    spends: bool = False
    has_own_shots: bool = False

    def __post_init__(self) -> None:
        _check_choice("mitigation", self.mitigation, get_args(Mitigation))
        if self.mode is not None:
            _check_choice("mode", self.mode, get_args(Mode))
        _check_choice("extrapolator", self.extrapolator, get_args(Extrapolator))
        object.__setattr__(self, "shots", _whole_number("shots", self.shots, minimum=1))
        check_shots(self.shots)
        for name, minimum in (("max_shots", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _whole_number(name, getattr(self, name), minimum))
        if self.max_minutes is not None:
            object.__setattr__(self, "max_minutes", check_positive("max_minutes", self.max_minutes))
        check_flag("dynamical_decoupling", self.dynamical_decoupling)
        object.__setattr__(self, "noise_factors", _odd_factors(self.noise_factors))
        needed = FACTORS_NEEDED[self.extrapolator]
        if self.mitigation == "zne" and len(self.noise_factors) < needed:
            raise InputError(f"The {self.extrapolator} fit needs at least {needed} noise factors.")

    @property
    def minutes(self) -> float | None:
        """The cap on device time that is in force."""
        return self.max_minutes or (DEFAULT_MINUTES if self.spends else None)

    @property
    def has_own_cap(self) -> bool:
        """Whether the user has set a cap."""
        return self.max_minutes is not None or self.max_shots is not None

    def journal_identity(self) -> dict[str, Any]:
        """The options that a resumed run must share with the run that it continues.

        ``mode`` and the caps are not among them, since a run that its budget stopped must be able
        to resume with a larger one.
        """
        return {
            "mitigation": self.mitigation,
            "shots": self.shots,
            "noise_factors": list(self.noise_factors),
            "extrapolator": self.extrapolator,
            "seed": self.seed,
        } | ({} if self.dynamical_decoupling else {"dynamical_decoupling": False})


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def _whole_number(name: str, value: Any, minimum: int) -> int:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not abs(value) < math.inf or value != int(value) or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def _odd_factors(given: object) -> tuple[int, ...]:
    if not isinstance(given, Iterable):
        raise InputError(f"noise_factors must be a sequence such as (1, 3, 5), not {given!r}.")
    factors = sorted(_whole_number("A noise factor", factor, minimum=1) for factor in given)
    # Folding turns G into G (G^-1 G)^k, so only odd factors amplify every gate equally.
    if 1 not in factors or len(set(factors)) < len(factors) or any(f % 2 == 0 for f in factors):
        raise InputError(f"noise_factors must be odd, distinct and include 1, not {factors}.")
    return tuple(factors)
