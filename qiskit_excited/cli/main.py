"""The entry point: every outcome becomes an exit status, and every error one line.

Nothing here imports a heavy library until a command runs, so ``--help`` answers at once.
"""

import gc
import logging
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

import click

from qiskit_excited import __version__
from qiskit_excited.cli.journal_command import journal_command
from qiskit_excited.cli.optimize_command import optimize_command
from qiskit_excited.cli.orbitals_command import orbitals_command
from qiskit_excited.cli.plot_command import plot_command
from qiskit_excited.cli.scan_command import scan_command
from qiskit_excited.cli.solve_command import solve_command
from qiskit_excited.cli.terminal import Status, cause_of, plain_warnings, print_message
from qiskit_excited.core.errors import ExcitedStatesError, InputError

# The libraries make a million objects as they load. To search those for garbage as often as Python
# does by default takes a tenth of a short run.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="qiskit-excited %(version)s")
def commands() -> None:
    """Excited states of molecules, by quantum algorithms on a simulator or an IBM device.

    Exit status: 0 done, 2 bad input, 3 finished with something not converged, 1 anything else.
    """


commands.add_command(solve_command)
commands.add_command(scan_command)
commands.add_command(optimize_command)
commands.add_command(orbitals_command)
commands.add_command(plot_command)
commands.add_command(journal_command)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command, on ``sys.argv`` by default, and exit."""
    is_whole_process = arguments is None
    if is_whole_process:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        logging.captureWarnings(True)  # the libraries' own mean nothing to the command's user
    with plain_warnings():
        status = _status_of(arguments)
    if is_whole_process:
        gc.freeze()  # or Python's exit would go through all of them again
    sys.exit(int(status))


def _status_of(arguments: Sequence[str] | None) -> int:
    try:
        return int(commands.main(arguments, "qiskit-excited", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return Status.BAD_INPUT
    except click.UsageError as error:
        print_message("error", error.format_message())
        return Status.BAD_INPUT
    except InputError as error:
        print_message("error", str(error))
        return Status.BAD_INPUT
    except (ExcitedStatesError, OSError, MemoryError) as error:
        print_message("error", cause_of(error))
    except (click.Abort, KeyboardInterrupt):
        print_message("error", "interrupted")
    except BaseException as error:  # not Exception, which a panic in Qiskit's Rust is not
        if isinstance(error, SystemExit):
            raise
        _report_unexpected(error, "--verbose" in (arguments or sys.argv))
    return Status.FAILED


def _report_unexpected(error: BaseException, is_verbose: bool) -> None:
    """Name the error and the package that raised it."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    package = frame.f_globals.get("__name__", "Python").partition(".")[0]
    if is_verbose:
        traceback.print_exception(error)
    advice = "" if is_verbose else "; --verbose shows the traceback for a bug report"
    print_message("error", f"unexpected failure in {package} ({cause_of(error)}){advice}")
