"""Makes a command's flags from the declared options, and a `Request` from their values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import click

from qiskit_excited.core.checks import check_choice
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.options import COUNT, NAME, PATH, SWITCH, Kind, Option, Options, option
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.runtime.options import DeviceOptions
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.registry import DEFAULT_METHOD, METHODS, methods_where

if TYPE_CHECKING:
    from concurrent.futures import Executor

STANDARD_OUTPUT = "-"
# The sections of ``--help``. A command's own come before them.
GROUPS = "States", "Molecule", "Model", "Method", "For --method sqd", "Device", "Output"


def output(help: str) -> Any:
    """The field of a flag that names a file to write."""
    return option(None, help, PATH, group="Output", by_default="no file")


def numbers(form: str, *kinds: type) -> Kind:
    """Numbers with commas between them, each of its own type."""
    return Kind(
        form,
        lambda text: tuple(kind(part) for kind, part in zip(kinds, text.split(","), strict=True)),
    )


@dataclass(frozen=True, kw_only=True)
class Request(Options):
    """A command line. Each command has a subclass, with the flags that it alone has.

    Attributes:
        files: All that were typed, of which ``file`` is the first.
        flags: The values of the flags that were typed, by the names of their options.
    """

    file: str
    files: tuple[str, ...]
    flags: Mapping[str, Any]
    molecule: MoleculeOptions
    options: SolveOptions
    device: DeviceOptions
    workers: int | None = option(
        None,
        "Solve several files, a scan's points or sqd's batches in N local processes.",
        COUNT,
        group="Method",
        by_default="in this one",
    )
    scheduler: str | None = option(
        None, "Solve them on a Dask cluster.", NAME._replace(metavar="ADDRESS"), group="Method"
    )
    yes: bool = option(
        False,
        "Spend a real device's time without a question.",
        SWITCH,
        group="Device",
        by_default="ask, and without a terminal spend only with --max-minutes",
    )
    verbose: bool = option(
        False, "Print every table and note.", SWITCH, group="Output", by_default="one table"
    )
    exact: bool = option(False, "Add each state's error against FCI.", SWITCH, group="Output")
    json: str | None = output("Write the results; - is standard output.")
    plot: str | None = output("Draw them in a .png, .svg or .pdf file.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.only_samples and self.flags.get("mitigation", "none") != "none":
            raise InputError("sqd repairs its bit strings, and takes no --mitigation")
        self.refuse_together("samples", "backend")
        self.refuse_together("workers", "scheduler")

    @property
    def only_samples(self) -> bool:
        """Whether the method is SQD, or one like it."""
        return self.options.entry.only_samples

    @property
    def only_measures(self) -> bool:
        """Whether a device is to measure states that this computer has found."""
        is_trained = self.options.train == "device" or self.only_samples
        return self.device.backend is not None and not is_trained

    def refuse_together(self, *names: str) -> None:
        """Raise an error if more than one of these flags is given."""
        if len(given := [name for name in names if name in self.flags]) > 1:
            raise InputError(f"--{given[0]} and --{given[1]} cannot be used together")

    def executor(self) -> AbstractContextManager[Executor | None]:
        """The workers that the flags ask for, if any."""
        from qiskit_excited.workers.dispatch import dask_executor
        from qiskit_excited.workers.local import LocalWorkers

        if self.scheduler is not None:
            return dask_executor(self.scheduler)
        return nullcontext() if self.workers is None else LocalWorkers(self.workers)


_Request = TypeVar("_Request", bound=Request)


def command(
    name: str,
    kind: type[_Request],
    short_help: str,
    shared: Collection[str] | None = None,
    *,
    takes_several: bool = False,
) -> Callable[[Callable[[_Request], int]], click.Command]:
    """Make a command of a function that takes a request, and returns an exit status.

    Args:
        name: The command's name.
        kind: The request's class. An option of its own replaces a shared one of the same name.
        short_help: Its line in the list of commands.
        shared: The groups, and the names, of the shared flags that it has; by default all.
        takes_several: Whether more than one file may be given.
    """
    common = {each.name for each in Request.declared()}
    declared = {each.name: each for each in kind.declared() if each.name not in common}
    for owner in MoleculeOptions, DeviceOptions, SolveOptions, Request:
        for each in owner.declared():
            if each.group and (shared is None or {each.group, each.name} & {*shared}):
                declared.setdefault(each.name, each)

    of_molecule = {each.name for each in MoleculeOptions.declared() if each.group}

    def decorate(function: Callable[[_Request], int]) -> click.Command:
        def run(file: str | tuple[str, ...], **values: Any) -> int:
            files = (file,) if isinstance(file, str) else file
            flags = {name: value for name, value in values.items() if value is not None}
            for flag in options:
                if flag.name in flags:
                    flag.check_needs(flags)
            request = kind(
                file=files[0],
                files=files,
                flags=flags,
                molecule=MoleculeOptions(
                    **{name: flags[name] for name in of_molecule & flags.keys()}
                ),
                options=SolveOptions(**SolveOptions.among(flags)),
                device=DeviceOptions(**DeviceOptions.among(flags)),
                **kind.among(flags),
            )
            return function(request)

        options = [Flag(each) for each in declared.values()]
        params = [
            click.Argument(["file"], nargs=-1 if takes_several else 1, required=True),
            *options,
        ]
        return _Command(
            name, callback=run, params=params, help=function.__doc__, short_help=short_help
        )

    return decorate


class Flag(click.Option):
    """The flag of an option. Its value is None unless it is typed."""

    def __init__(self, declared: Option) -> None:
        self.declared, kind = declared, declared.kind
        flag = declared.flag or f"--{declared.name.replace('_', '-')}"
        if kind is SWITCH and declared.default is None:
            flag += f"/--no-{flag[2:]}"
        super().__init__(
            [flag, declared.name],
            help=declared.description,
            **(
                {"is_flag": True, "default": None}
                if kind is SWITCH
                else {"metavar": kind.metavar, "multiple": True, "callback": self._parsed}
            ),
        )

    def check_needs(self, flags: Mapping[str, Any]) -> None:
        """Refuse it if it was typed without the backend or the method that it is for."""
        name = self.declared.name
        typed = (self.secondary_opts if flags[name] is False else self.opts)[0]
        # A script may always give these two, which cannot change a simulated run.
        is_for_device = self.declared.group == "Device" and name not in ("train", "yes")
        if is_for_device and "backend" not in flags:
            raise InputError(f"{typed} needs --backend")
        others = methods_where(lambda method: name in (method.options or ()))
        is_taken = is_for_device or METHODS[flags.get("method", DEFAULT_METHOD)].takes(name)
        if others and not is_taken:
            raise InputError(f"{typed} needs --method {others}")

    def _parsed(self, context: click.Context, _: click.Parameter, texts: tuple[str, ...]) -> object:
        if not texts:
            return None
        kind = self.declared.kind
        text = kind.join(texts) if kind.join else texts[-1]
        try:
            value = kind.parse(text)
        except ValueError as error:
            cause = (
                str(error) if isinstance(error, InputError) else f"{text!r} is not {_form(kind)}."
            )
            raise click.BadParameter(cause, context, self) from None
        if kind.choices:
            check_choice(self.opts[0], str(value), kind.choices)
        kind.check(self.opts[0], value)  # so that an error names the flag
        return value


def _form(kind: Kind) -> str:
    words: dict[object, str] = {int: "a whole number", float: "a number"}
    return words.get(kind.parse, f"of the form {kind.metavar}")


class _Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [param for param in self.params if isinstance(param, Flag)]
        own = [flag.declared.group for flag in flags if flag.declared.group not in GROUPS]
        for group in dict.fromkeys([*own, *GROUPS]):
            records = (flag.get_help_record(ctx) for flag in flags if flag.declared.group == group)
            if rows := [record for record in records if record]:
                with formatter.section(str(group)):
                    formatter.write_dl(rows, col_max=24)
