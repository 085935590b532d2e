"""What a run has to tell the user, as data. It becomes words and a warning only at the boundary."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from enum import StrEnum

from qiskit_excited.core.errors import ConvergenceWarning, ExcitedStatesWarning


class Severity(StrEnum):
    """How the user is told.

    A note stands below the full tables, and a caution below the short one too. The other two are
    warnings, and the last also gives the command exit status 3.
    """

    NOTE = "note"
    CAUTION = "caution"
    WARNING = "warning"
    UNCONVERGED = "unconverged"


@dataclass(frozen=True)
class Code:
    """One kind of diagnostic, declared beside the check that finds it. Call it to make one.

    Attributes:
        name: What programs and tests match, such as ``"high-variance"``.
        template: The words, for ``str.format`` with the diagnostic's values.
    """

    name: str
    template: str
    severity: Severity = Severity.WARNING

    def __call__(self, *, state: int | None = None, **values: object) -> Diagnostic:
        return Diagnostic(self, state, values)


@dataclass(frozen=True, eq=False)
class Diagnostic:
    """Something that a check has found.

    Attributes:
        state: The index of the state that it concerns, or None for the whole run.
        values: Numbers, strings and lists of them, so that it can be saved and pickled.
    """

    kind: Code
    state: int | None = None
    values: Mapping[str, object] = field(default_factory=dict)

    @property
    def code(self) -> str:
        """The name of its kind."""
        return self.kind.name

    @property
    def severity(self) -> Severity:
        """How the user is told of it."""
        return self.kind.severity

    @property
    def text(self) -> str:
        """Its words, without the state."""
        return self.kind.template.format_map(self.values)

    def of_state(self, state: int | None) -> Diagnostic:
        """The same finding for the state of this index."""
        return replace(self, state=state)

    @property
    def is_warning(self) -> bool:
        """Whether it is more than a line below a table."""
        return self.severity in (Severity.WARNING, Severity.UNCONVERGED)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Diagnostic) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[object, ...]:
        # A file keeps the words but not their template, and a loaded one must equal its original.
        return self.code, self.state, self.severity, self.text

    def __str__(self) -> str:
        return self.text if self.state is None else f"state {self.state}: {self.text}"


Handler = Callable[[Diagnostic], None]


def warn(diagnostic: Diagnostic) -> None:
    """Raise the Python warning for a diagnostic, with that as its ``diagnostic`` attribute."""
    if not diagnostic.is_warning:
        return
    is_unconverged = diagnostic.severity is Severity.UNCONVERGED
    warning = (ConvergenceWarning if is_unconverged else ExcitedStatesWarning)(str(diagnostic))
    warning.diagnostic = diagnostic
    warnings.warn(warning, stacklevel=3)


_handler: ContextVar[Handler] = ContextVar("handler", default=warn)


def report(*diagnostics: Diagnostic) -> None:
    """Hand diagnostics to this thread's handler, which by default warns."""
    for diagnostic in diagnostics:
        _handler.get()(diagnostic)


@contextmanager
def handled_by(handler: Handler) -> Iterator[None]:
    """Within this block, and in this thread alone, `report` calls ``handler``.

    What the handler itself reports goes on to the handler outside the block.
    """
    outer = _handler.get()

    def handle(diagnostic: Diagnostic) -> None:
        inner = _handler.set(outer)
        try:
            handler(diagnostic)
        finally:
            _handler.reset(inner)

    token = _handler.set(handle)
    try:
        yield
    finally:
        _handler.reset(token)


@contextmanager
def collected() -> Iterator[list[Diagnostic]]:
    """Keep what this block reports in a list, and pass none of it on."""
    found: list[Diagnostic] = []
    with handled_by(found.append):
        yield found
