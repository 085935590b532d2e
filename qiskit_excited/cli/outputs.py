"""A command's outputs: checked before any work, and written so that none can lose another."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

from qiskit_excited.cli.command import STANDARD_OUTPUT, Request
from qiskit_excited.cli.terminal import cause_of, print_message, print_result
from qiskit_excited.core.errors import InputError
from qiskit_excited.reports import files
from qiskit_excited.reports.files import Kind
from qiskit_excited.reports.table import ShownAsTables

_CSV_KINDS = {Kind.SPECTRUM: Kind.SPECTRUM_CSV, Kind.SCAN: Kind.SCAN_CSV}


class Outputs:
    """The paths of a command's output flags, once it is known that each may be written.

    Args:
        request: The shared flags, with the inputs, ``--json``, ``--plot`` and ``--journal``.
        result: The kind of the command's JSON, or of its CSV if it has no JSON.
        paths: The command's own output flags, such as ``csv=`` and ``plot_growth=``. They
            outrank the request's.

    Attributes:
        written: Each file that may be written, after its flag.

    Raises:
        InputError: A path cannot be written, is an input, is used twice, or holds another kind.
    """

    def __init__(self, request: Request, result: Kind, **paths: str | None) -> None:
        shared = {name: request.flags.get(name) for name in ("json", "plot", "journal")}
        self._paths = {name: path for name, path in (shared | paths).items() if path is not None}
        self._verbose = request.verbose
        if request.json == paths.get("csv") == STANDARD_OUTPUT:
            raise InputError("--json and --csv cannot both write to standard output")
        self.written = [
            (f"--{name.replace('_', '-')}", file)
            for name, path in self._paths.items()
            for file in _checked_files(request, result, name, path)
        ]
        for (flag, path), (other_flag, other) in combinations(self.written, 2):
            if flag != other_flag and files.is_same_file(path, other):
                raise InputError(f"{flag} and {other_flag} name the same file, {path}")

    def write(self, result: ShownAsTables, **savers: Callable[[str], object]) -> bool:
        """Print the result, write the files that were asked for, and tell whether all were written.

        Args:
            result: It gives the table, the JSON and any CSV.
            savers: For each other flag, what writes its file, given the path.
        """
        shown = [getattr(result, f"to_{n}") for n, p in self._paths.items() if p == STANDARD_OUTPUT]
        # Print first in case the disk is full, and write the files even if the pipe is closed.
        try:
            print_result(shown[0]() if shown else result.report(verbose=self._verbose))
        finally:
            is_written = self.save(result, **savers)
        return is_written

    def save(self, result: ShownAsTables, **savers: Callable[[str], object]) -> bool:
        """As `write`, without printing."""
        texts = {n: _saver(getattr(result, f"to_{n}")) for n in self._paths if n in ("json", "csv")}
        written = [self._saved(name, save) for name, save in (texts | savers).items()]
        return all(written)

    def _saved(self, name: str, save: Callable[[str], object]) -> bool:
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
    return lambda path: files.write_atomically(path, text())


def _checked_files(request: Request, result: Kind, name: str, path: str) -> list[str]:
    """The files that one flag may write."""
    if path == STANDARD_OUTPUT and name in ("json", "csv"):
        return []
    if path in ("", STANDARD_OUTPUT):
        raise InputError(f"--{name.replace('_', '-')} needs a file name")
    files.check_not_input(path, request.file, request.flags.get("samples"))
    match name:
        case "molden":
            # No run has more states, and to check a file for each would delay its refusal.
            count = min(request.options.k, 200)
            return [*map(str, files.check_molden_paths(path, count, request.file))]
        case "journal":  # it knows its own files, and is never replaced
            files.check_writable(path)
        case "json":
            files.check_replaceable(path, result)
        case "csv":
            files.check_replaceable(path, _CSV_KINDS.get(result, result))
        case "xyz" | "trajectory":  # no other kind can be a file that an input names
            from qiskit_excited.io.source import named_files

            files.check_not_input(path, *named_files(request.file))
            files.check_replaceable(path, Kind.GEOMETRY if name == "xyz" else Kind.TRAJECTORY)
        case _:
            files.plot_format(path)
            files.check_replaceable(path, Kind.PLOT)
    return [path]
