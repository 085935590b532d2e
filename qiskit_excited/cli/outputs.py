"""A command's outputs: checked before any work, and written so that none can lose another."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

from qiskit_excited.cli.flags import DEFAULT_STATES
from qiskit_excited.cli.request import STANDARD_OUTPUT, Request
from qiskit_excited.cli.terminal import cause_of, print_message, print_result
from qiskit_excited.core.errors import InputError
from qiskit_excited.reports.file_kinds import Kind
from qiskit_excited.reports.files import (
    check_not_input,
    check_replaceable,
    check_writable,
    is_same_file,
    plot_format,
    write_atomically,
)
from qiskit_excited.reports.molden_files import check_molden_paths

_KINDS = {
    "plot": Kind.PLOT,
    "plot_growth": Kind.PLOT,
    "xyz": Kind.GEOMETRY,
    "trajectory": Kind.TRAJECTORY,
}
# No run has more states than this, and to check a file for each would delay its refusal.
_MAX_CHECKED_STATES = 200


class Outputs:
    """The paths of a command's output flags, once it is known that each may be written.

    Args:
        request: The shared flags, with the inputs, ``--json``, ``--plot`` and ``--journal``.
        result: The kind of the command's JSON.
        paths: The command's own output flags, such as ``csv=`` and ``plot_growth=``.

    Raises:
        InputError: A path cannot be written, is an input, is used twice, or holds another kind.
    """

    def __init__(self, request: Request, result: Kind, **paths: str | None) -> None:
        paths = {"json": request.json, "plot": request.plot, "journal": request.journal} | paths
        self._paths = {name: path for name, path in paths.items() if path is not None}
        table = Kind.SCAN_CSV if result == Kind.SCAN else Kind.SPECTRUM_CSV
        kinds = _KINDS | {"json": result, "csv": table}
        if request.json == paths.get("csv") == STANDARD_OUTPUT:
            raise InputError("--json and --csv cannot both write to standard output")
        files: list[tuple[str, str]] = []
        for name, path in self._paths.items():
            flag = f"--{name.replace('_', '-')}"
            if path == STANDARD_OUTPUT and name in ("json", "csv"):
                continue
            if path in ("", STANDARD_OUTPUT):
                raise InputError(f"{flag} needs a file name")
            check_not_input(path, request.file, request.samples)
            if name == "molden":
                count = min(request.states or DEFAULT_STATES, _MAX_CHECKED_STATES)
                files += [(flag, str(p)) for p in check_molden_paths(path, count, request.file)]
                continue
            files.append((flag, path))
            if name in ("xyz", "trajectory"):  # no other kind can be a file that an input names
                from qiskit_excited.io.source import named_files

                check_not_input(path, *named_files(request.file))
            if kinds.get(name) == Kind.PLOT:
                plot_format(path)
            if name == "journal":  # it knows its own files, and is never replaced
                check_writable(path)
            else:
                check_replaceable(path, kinds[name])
        for (flag, path), (other_flag, other) in combinations(files, 2):
            if flag != other_flag and is_same_file(path, other):
                raise InputError(f"{flag} and {other_flag} name the same file, {path}")

    def write(
        self,
        table: Callable[[], str],
        *,
        json: Callable[[], str],
        csv: Callable[[], str] | None = None,
        **savers: Callable[[str], Any],
    ) -> bool:
        """Print the result and write the files that were asked for. Each failure is reported.

        Args:
            table: Gives the text to print, unless the JSON or the CSV takes its place.
            json: Gives the text of ``--json``.
            csv: Gives the text of ``--csv``.
            savers: For each other flag, what writes its file, given the path.

        Returns:
            Whether every file was written.
        """
        texts = {"json": json} | ({"csv": csv} if csv else {})
        shown = [texts[name] for name, path in self._paths.items() if path == STANDARD_OUTPUT]
        savers = {name: _saver(text) for name, text in texts.items()} | savers
        # Print first in case the disk is full, and write the files even if the pipe is closed.
        try:
            print_result((*shown, table)[0]())
        finally:
            written = [self._saved(name, save) for name, save in savers.items()]
        return all(written)

    def _saved(self, name: str, save: Callable[[str], Any]) -> bool:
        if (path := self._paths.get(name, STANDARD_OUTPUT)) == STANDARD_OUTPUT:
            return True
        try:
            save(path)
        except OSError as error:
            print_message("error", f"cannot write {error.filename or path}: {error.strerror}")
        except Exception as error:
            cause, start = cause_of(error), f"cannot write {path}: "
            print_message("error", start + cause.removeprefix(start))
        else:
            return True
        return False


def _saver(text: Callable[[], str]) -> Callable[[str], None]:
    return lambda path: write_atomically(path, text())
