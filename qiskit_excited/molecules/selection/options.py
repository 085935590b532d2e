"""The user's options that decide which orbitals are active."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.io.validation import whole_number
from qiskit_excited.molecules.orbitals.active_space import MAX_ACTIVE_ORBITALS, parse_active_space
from qiskit_excited.molecules.selection.named import AtomicLabels, Named, parse_active_orbitals

ActiveSpace = tuple[int, int] | Literal["auto"]


class _Default(int):
    """A number that can be told from one that the caller gave."""


class ForChip(int):
    """A ``max_orbitals`` that no caller gave, and that a space may not outgrow."""


DEFAULT_STATES: int = _Default(4)
DEFAULT_MAX_ORBITALS: int = _Default(8)


def is_default(number: object) -> bool:
    """Whether a number is one of those above, and not a caller's own."""
    return isinstance(number, _Default)


def is_auto(option: object) -> bool:
    """Whether an option leaves the choice to the program."""
    return isinstance(option, str) and option.strip().lower() == "auto"


@dataclass(frozen=True)
class Screening:
    """What ``active_space="auto"`` chooses the orbitals for."""

    states: int
    max_orbitals: int
    multiplicity: int | None
    irrep: str | None


@dataclass(frozen=True)
class SpaceOptions:
    """The options, checked and in one spelling.

    Attributes:
        size: (electrons, orbitals), if that was given.
        screening: Set if a screening chooses the orbitals.
        named: The value of ``active_orbitals``, if it names them.
        freeze_core: Whether each atom's noble-gas core stays frozen.
        without_recipe: For ``basis="auto"``, the options of a source that has its own model.
    """

    size: tuple[int, int] | None = None
    screening: Screening | None = None
    named: Named | None = None
    freeze_core: bool = False
    without_recipe: "SpaceOptions | None" = None

    @classmethod
    def of(
        cls,
        active_space: object = None,
        active_orbitals: object = None,
        freeze_core: object = False,
        states: object = DEFAULT_STATES,
        max_orbitals: object = DEFAULT_MAX_ORBITALS,
        multiplicity: object = None,
        irrep: object = None,
        basis: object = None,
    ) -> "SpaceOptions":
        """From a user's values.

        Raises:
            InputError: One is not of a valid form, or two do not go together.
        """
        size = None if is_auto(active_space) else parse_active_space(active_space)
        named = None if is_auto(active_orbitals) else parse_active_orbitals(active_orbitals)
        is_screened = is_auto(active_space) or is_auto(active_orbitals)
        if is_screened and named is not None:
            raise InputError('give active_space="auto" or active_orbitals, not both')
        if (size or named) and not is_default(max_orbitals):
            raise InputError('max_orbitals applies only to active_space="auto"')
        screening = Screening(
            _at_least_one(states, "states"),
            _at_least_one(max_orbitals, "max_orbitals"),
            None if multiplicity is None else _at_least_one(multiplicity, "multiplicity"),
            None if irrep is None else str(irrep),
        )
        if screening.max_orbitals > MAX_ACTIVE_ORBITALS:
            raise ProblemTooLargeError(
                f"max_orbitals={screening.max_orbitals} exceeds the limit of "
                f"{MAX_ACTIVE_ORBITALS} active orbitals"
            )
        asked = cls(size, screening if is_screened else None, named, bool(freeze_core))
        if is_auto(basis):
            return replace(asked, screening=None if named else screening, without_recipe=asked)
        for name, value in () if is_screened else vars(screening).items():
            if value is not None and not is_default(value):
                raise InputError(f'{name} applies only to active_space="auto"')
        return asked

    @property
    def is_chosen(self) -> bool:
        """Whether the orbitals are picked by something other than their energies."""
        return self.screening is not None or self.named is not None

    @property
    def size_can_vary(self) -> bool:
        """Whether the number of active orbitals depends on the geometry."""
        return not self.size and bool(self.screening or isinstance(self.named, AtomicLabels))

    @property
    def given(self) -> dict[str, Any]:
        """JSON values of the options, by name. The first two are there even if not given."""
        size = list(self.size) if self.size else None
        values: dict[str, Any] = {"active_space": size, "freeze_core": self.freeze_core}
        if self.screening is not None:
            values["active_orbitals" if size else "active_space"] = "auto"
            values |= {name: n for name, n in vars(self.screening).items() if n is not None}
            if size:
                del values["max_orbitals"]
        if self.named is not None:
            values["active_orbitals"] = self.named.as_json()
        return values

    @property
    def recipe(self) -> dict[str, bool]:
        """The entry of ``orbital_info.source`` that marks a problem of ``basis="auto"``."""
        return {} if self.without_recipe is None else {"recipe": True}


def _at_least_one(value: object, name: str) -> int:
    if isinstance(value, _Default | ForChip):
        return value
    if (number := whole_number(value, name)) < 1:
        raise InputError(f"{name} must be at least 1, not {number}")
    return number
