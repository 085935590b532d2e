"""How an option is declared: its default, check and help text, in one field of a dataclass.

The command's flags, the functions' docstrings and the manual's table are made from those fields.
"""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

from qiskit_excited.core.checks import check_choice, check_count, check_flag, check_positive
from qiskit_excited.core.errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., object])


class Kind(NamedTuple):
    """The values that an option takes.

    Attributes:
        metavar: What stands for the value in ``--help``; empty for a switch.
        parse: Reads a flag's text, or raises ``ValueError``.
        check: Takes the option's name and a value other than None. It returns the value in its
            normal form, or raises `InputError`.
        join: For a flag that may be repeated, makes one text of them all.
    """

    metavar: str
    parse: Callable[[str], object] = str
    check: Callable[[str, Any], object] = lambda name, value: value
    choices: Collection[str] = ()
    join: Callable[[tuple[str, ...]], str] | None = None


SWITCH = Kind("", check=check_flag)
COUNT = Kind("N", int, check_count)
NATURAL = Kind("N", int, partial(check_count, least=0))
POSITIVE = Kind("X", float, check_positive)
NAME = Kind("NAME")
PATH = Kind("PATH")
OBJECT = Kind("OBJECT")


def one_of(choices: Collection[str]) -> Kind:
    """One of a few words."""
    return Kind("NAME", str.lower, partial(check_choice, choices=choices), choices)


class Option(NamedTuple):
    """What `option` records."""

    name: str
    default: object
    help: str
    kind: Kind
    group: str | None
    flag: str | None
    by_default: str | None

    @property
    def description(self) -> str:
        """The help text, with the choices and the default."""
        choices = f" One of {', '.join(self.kind.choices)}." if self.kind.choices else ""
        default = {None: "none", False: "off", True: "on"}.get(self.default, self.default)  # type: ignore[call-overload]
        shown = self.default if type(self.default) is int else default
        return f"{self.help}{choices} Default: {self.by_default or shown}."


def option(
    default: object,
    help: str,
    kind: Kind = OBJECT,
    *,
    group: str | None = None,
    flag: str | None = None,
    by_default: str | None = None,
) -> Any:
    """A field of an `Options` class.

    Args:
        default: Its value when it is not given.
        help: What it means, in words that suit both Python and the command.
        kind: The values that it takes.
        group: The section of ``--help`` that lists its flag. Without one, it has no flag.
        flag: The flag, if that is not the field's name with hyphens.
        by_default: What a default of None stands for.
    """
    return field(default=default, metadata={"option": (help, kind, group, flag, by_default)})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of a set of options, which are checked as it is made."""

    def __post_init__(self) -> None:
        for each in self.declared():
            if (value := getattr(self, each.name)) is not None:
                object.__setattr__(self, each.name, each.kind.check(each.name, value))
            elif each.default is not None:
                object.__setattr__(self, each.name, each.default)

    @classmethod
    def declared(cls) -> Iterator[Option]:
        """Its options, in their order."""
        for each in fields(cls):
            if "option" in each.metadata:
                yield Option(each.name, each.default, *each.metadata["option"])

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the values that are its options."""
        return {each.name: values[each.name] for each in cls.declared() if each.name in values}

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """The options that a user has typed. One that does not exist is an `InputError`."""
        for name in sorted(values.keys() - cls.among(values).keys()):
            raise InputError(f"there is no option {name!r}")
        return cls(**values)

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = ((each, getattr(self, each.name)) for each in self.declared())
        return {
            each.name: value
            for each, value in values
            if value is not None and (each.default is None or value != each.default)
        }


def takes(
    options: type[Options], *, without: Collection[str] = ()
) -> Callable[[_Function], _Function]:
    """Show a function's ``**options`` one by one, in its signature and its docstring's ``Args``."""

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        added = [e for e in options.declared() if e.name not in {*signature.parameters, *without}]
        types = {each.name: each.type for each in fields(options)}
        keywords = [
            rest.replace(
                name=e.name, kind=rest.KEYWORD_ONLY, default=e.default, annotation=types[e.name]
            )
            for e in added
        ]
        function.__signature__ = signature.replace(parameters=[*own, *keywords, rest])  # type: ignore[attr-defined]
        indents = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
        rows = "".join(
            f"{textwrap.fill(f'{each.name}: {each.description}', 96, **indents)}\n"  # type: ignore[arg-type]
            for each in added
        )
        marker = f"    {rest.name}:"
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace(
            marker, rows + marker, 1
        )
        return function

    return decorate
