"""``solve`` for several files: each is solved and saved on its own, and all share one table."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from qiskit_excited.cli.command import Request
from qiskit_excited.cli.outputs import Outputs
from qiskit_excited.cli.terminal import Status, cause_of, print_message, progress_bar
from qiskit_excited.core.diagnostics import collected
from qiskit_excited.core.errors import INTERRUPTED, InputError
from qiskit_excited.core.progress import report_stage, stages_within
from qiskit_excited.reports.files import Kind, file_identity, is_stream
from qiskit_excited.reports.table import ShownAsTables, Table

if TYPE_CHECKING:
    from qiskit_excited.results.spectrum import Spectrum
    from qiskit_excited.runtime.device import RuntimeDevice

_Request = TypeVar("_Request", bound=Request)
# Called with a part of the result that is missing, and the cause.
OnFailure = Callable[[str, str], None]

_NAME = "{name}"
_OUTPUTS = "json", "plot", "csv", "molden", "plot_growth"
_BEST_TO_WORST = Status.DONE, Status.NOT_CONVERGED, Status.BAD_INPUT, Status.FAILED


class Solved(NamedTuple):
    """One file's result. ``savers`` are those that `Outputs.write` takes."""

    spectrum: Spectrum
    status: Status
    savers: Mapping[str, Callable[[str], object]]
    device: RuntimeDevice | None


@dataclass
class _Outcome:
    """What a worker sends back.

    Attributes:
        result: The file's result, or why it has none.
        messages: The kind and the text of each line for standard error.
    """

    result: Solved | str = "not finished"
    status: Status = Status.FAILED
    messages: list[tuple[str, str]] = field(default_factory=list)
    was_interrupted: bool = False

    def fail(self, error: BaseException, path: str) -> _Outcome:
        self.result = cause_of(error).removeprefix(f"{path}: ")
        self.status = Status.BAD_INPUT if isinstance(error, InputError) else Status.FAILED
        self.messages.append(("error", self.result))
        return self


@dataclass
class _Batch(ShownAsTables):
    """The short name and the outcome of each file, by its path, in the order of the command."""

    names: dict[str, str]
    outcomes: dict[str, _Outcome]

    @property
    def results(self) -> dict[str, Spectrum | str]:
        results = {file: outcome.result for file, outcome in self.outcomes.items()}
        return {file: r if isinstance(r, str) else r.spectrum for file, r in results.items()}

    def to_csv(self) -> str:
        from qiskit_excited.reports.csv_files import batch_csv

        return batch_csv(self.results)

    def _summary(self) -> list[Table]:
        from qiskit_excited.reports.spectrum_tables import batch_table

        return [batch_table({self.names[file]: result for file, result in self.results.items()})]

    def _tables(self) -> list[Table]:
        spectra = [each for each in self.results.values() if not isinstance(each, str)]
        return [table for each in spectra for table in each._tables()] + self._summary()


def is_batch(request: Request) -> bool:
    """Whether there are several files, or outputs that are named for a pattern that matched one."""
    return len(request.files) > 1 or any(_NAME in request.flags.get(n, "") for n in _OUTPUTS)


def solve_files(request: _Request, solve: Callable[[_Request, OnFailure], Solved]) -> Status:
    """Solve each file, save it as soon as it is finished, and return the worst status."""
    # Two patterns may match the same file.
    names = _short_names({_absolute(file): file for file in request.files}.values())
    shared, own = _checked_outputs(request, names)
    batch = _Batch(names, {file: _Outcome() for file in names})
    files, unsaved = list(names), list[str]()
    is_growing = any(not is_stream(path) for _, path in shared.written)

    def save_finished() -> None:
        while unsaved:
            outcome = batch.outcomes[file := unsaved[0]]
            while outcome.messages:
                kind, text = outcome.messages.pop(0)
                print_message(kind, f"{file}: {text}")
            if isinstance(solved := outcome.result, Solved):
                if not own[file].save(solved.spectrum, **solved.savers):
                    outcome.status = Status.FAILED
                if is_growing:  # so that a killed run leaves its rows
                    shared.save(batch)
                outcome.result = solved._replace(savers={})
            unsaved.pop(0)

    jobs = {}
    for index, file in enumerate(files):
        # A cluster's workers start in another folder.
        path = _absolute(file) if request.scheduler else file
        stage = f"{file}, {index + 1} of {len(files)}"
        jobs[index] = partial(_outcome, solve, replace(request, file=path), stage)
    workers = request.workers and min(request.workers, len(files))  # they share the cores
    try:
        from qiskit_excited.workers.dispatch import outcomes

        with progress_bar(), replace(request, workers=workers).executor() as executor:
            report_stage("Solving files", 0, len(files))
            with closing(outcomes(jobs, executor)) as finished:
                for done, (index, outcome) in enumerate(finished, 1):
                    if isinstance(outcome, Exception):
                        outcome = _Outcome().fail(outcome, files[index])
                    batch.outcomes[files[index]] = outcome
                    unsaved.append(files[index])
                    save_finished()
                    if outcome.was_interrupted:
                        raise KeyboardInterrupt
                    report_stage("Solving files", done, len(files))
        status = max((each.status for each in batch.outcomes.values()), key=_BEST_TO_WORST.index)
    except KeyboardInterrupt:
        save_finished()
        print_message("error", INTERRUPTED)
        status = Status.FAILED
    has_spectrum = any(isinstance(each.result, Solved) for each in batch.outcomes.values())
    return Status.FAILED if has_spectrum and not shared.write(batch) else status


def _outcome(
    solve: Callable[[_Request, OnFailure], Solved], request: _Request, stage: str
) -> _Outcome:
    """Solve one file, wherever this runs, and keep all that there is to say of it."""
    outcome = _Outcome()

    def on_failure(part: str, cause: str) -> None:
        outcome.messages.append(("error", f"no {part}: {cause}"))
        outcome.was_interrupted |= cause == INTERRUPTED

    with collected() as found, stages_within(lambda: stage):
        try:
            if not os.path.exists(os.path.expanduser(request.file)):
                raise InputError("no such file")  # and a name such as H is no geometry here
            outcome.result = solved = solve(request, on_failure)
            outcome.status = solved.status
            outcome.was_interrupted |= solved.spectrum.stopped == INTERRUPTED
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # not Exception, which a panic in Qiskit's Rust is not
            outcome.fail(error, request.file)
    texts = (str(each).removeprefix(f"{request.file}: ") for each in found if each.is_warning)
    outcome.messages[:0] = [("warning", text) for text in dict.fromkeys(texts)]
    return outcome


def _absolute(file: str) -> str:
    return str(Path(os.path.expanduser(file)).absolute())


def _short_names(files: Collection[str]) -> dict[str, str]:
    """Each file's name without its suffix; with its folders, and then the suffix, if two are alike.

    >>> [*_short_names(["cis/opt.log", "trans/opt.log"]).values()]
    ['cis-opt', 'trans-opt']
    """
    paths = [*map(_absolute, files)]
    root = os.path.commonpath([os.path.dirname(path) for path in paths])
    whole = [os.path.relpath(path, root).replace(os.sep, "-") for path in paths]
    numbered = [f"{number}-{name}" for number, name in enumerate(whole, 1)]
    forms = [Path(path).stem for path in paths], [Path(n).stem for n in whole], whole, numbered
    # Some file systems ignore case.
    names = next(form for form in forms if len({*map(str.casefold, form)}) == len(paths))
    return dict(zip(files, names, strict=True))


def _checked_outputs(
    request: Request, names: Mapping[str, str]
) -> tuple[Outputs, dict[str, Outputs]]:
    """The outputs of all files together, and each file's own, if the whole run can be done."""
    if not any(os.path.exists(_absolute(file)) for file in names):
        raise InputError(f"{request.file}: no such file; a geometry must stand alone, in quotes")
    for name in {"backend", "samples"} & request.flags.keys():
        raise InputError(f"--{name} is for one molecule; give each file its own command")
    paths = {name: request.flags[name] for name in _OUTPUTS if name in request.flags}
    table = None if _NAME in paths.get("csv", _NAME) else paths.pop("csv")
    for name, path in paths.items():
        if _NAME not in path:
            raise InputError(
                f"each file gets its own --{name.replace('_', '-')}, so the path must hold "
                f"{_NAME}, as in {_NAME}{Path(path).suffix}"
            )
    shared = Outputs(request, Kind.BATCH_CSV, csv=table, json=None, plot=None)
    own = {}
    for file, short in names.items():
        named = {name: path.replace(_NAME, short) for name, path in paths.items()}
        own[file] = Outputs(request, Kind.SPECTRUM, **named)
    taken = {file_identity(file): f"the input, {file}" for file in names}
    for outputs in shared, *own.values():
        for flag, path in outputs.written:
            if (identity := file_identity(path)) in taken and not is_stream(path):
                raise InputError(f"cannot write {path}: that would overwrite {taken[identity]}")
            taken[identity] = f"the file of {flag}"
    return shared, own
