"""Everything the package raises or warns about."""


class ExcitedStatesError(Exception):
    """The base class of the package's errors."""


class InputError(ExcitedStatesError, ValueError):
    """A file, molecule or argument cannot be used. The message is one line naming the cause."""


class ProblemTooLargeError(InputError):
    """The problem exceeds the memory or a stated limit. The message says what would fix it."""


class SCFError(ExcitedStatesError):
    """Hartree-Fock did not converge, even with the second-order solver."""


class DeviceError(ExcitedStatesError):
    """A device job failed and will not be retried. The message names the job and the cause."""


class ShotBudgetError(DeviceError):
    """The next job would exceed ``max_shots``, ``max_minutes`` or an allowance. It was not sent."""


# How every error about too large an active space goes on.
OTHER_WAYS_TO_CHOOSE = (
    'active_space="auto" (--active-space auto) picks them for the lowest states, and list_orbitals '
    "(qiskit-excited orbitals) shows those that active_orbitals can name"
)

# What ends a run early without losing the states that it has found.
STOPS = (KeyboardInterrupt, ShotBudgetError)
# A result's `stopped` after Ctrl-C.
INTERRUPTED = "interrupted"


def stop_reason(stop: BaseException) -> str:
    """Why a run ended: the message of the error, of which Ctrl-C has none."""
    return str(stop) or INTERRUPTED


class ExcitedStatesWarning(UserWarning):
    """The base class of the package's warnings.

    Attributes:
        diagnostic: What was found, with its ``code``, ``state`` and ``values``.
    """

    diagnostic: object = None


class ConvergenceWarning(ExcitedStatesWarning):
    """A state may be inaccurate or unconverged, or fewer states were found than were asked for."""
