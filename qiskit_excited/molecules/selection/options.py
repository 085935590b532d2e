"""The user's options that decide which orbitals are active."""

from dataclasses import dataclass
from typing import Any, Literal

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.molecules.orbitals.active_space import MAX_ACTIVE_ORBITALS, parse_active_space
from qiskit_excited.molecules.selection.named import AtomicLabels, Named, parse_active_orbitals
from qiskit_excited.molecules.validation import whole_number

ActiveSpace = tuple[int, int] | Literal["auto"]


class _Default(int):
    """A number that can be told from one that the caller gave."""


DEFAULT_STATES: int = _Default(4)
DEFAULT_MAX_ORBITALS: int = _Default(8)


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
        screening: Set for ``active_space="auto"``.
        named: The value of ``active_orbitals``.
        freeze_core: Whether each atom's noble-gas core stays frozen.
    """

    size: tuple[int, int] | None = None
    screening: Screening | None = None
    named: Named | None = None
    freeze_core: bool = False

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
    ) -> "SpaceOptions":
        """From a user's values.

        Raises:
            InputError: One is not of a valid form, or two do not go together.
        """
        named = parse_active_orbitals(active_orbitals)
        numbers = {"states": states, "max_orbitals": max_orbitals, "multiplicity": multiplicity}
        if not (isinstance(active_space, str) and active_space.strip().lower() == "auto"):
            for name, value in (numbers | {"irrep": irrep}).items():
                if value is not None and not isinstance(value, _Default):
                    raise InputError(f'{name} applies only to active_space="auto"')
            return cls(parse_active_space(active_space), None, named, bool(freeze_core))
        if named is not None:
            raise InputError('give active_space="auto" or active_orbitals, not both')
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
        return cls(None, screening, None, bool(freeze_core))

    @property
    def is_chosen(self) -> bool:
        """Whether the orbitals are picked by something other than their energies."""
        return self.screening is not None or self.named is not None

    @property
    def size_can_vary(self) -> bool:
        """Whether the number of active orbitals depends on the geometry."""
        return bool(self.screening) or (isinstance(self.named, AtomicLabels) and not self.size)

    @property
    def given(self) -> dict[str, Any]:
        """JSON values of the options, by name. The first two are there even if not given."""
        size = list(self.size) if self.size else None
        values: dict[str, Any] = {"active_space": size, "freeze_core": self.freeze_core}
        if self.screening is not None:
            values["active_space"] = "auto"
            values |= {name: n for name, n in vars(self.screening).items() if n is not None}
        if self.named is not None:
            values["active_orbitals"] = self.named.as_json()
        return values


def _at_least_one(value: object, name: str) -> int:
    if (number := whole_number(value, name)) < 1:
        raise InputError(f"{name} must be at least 1, not {number}")
    return number
