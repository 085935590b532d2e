"""What spectra, scans and geometry searches share: a JSON document that is saved and pickled."""

import json
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from qiskit_excited.core.diagnostics import Diagnostic, Severity
from qiskit_excited.core.pickling import reduced
from qiskit_excited.core.records import RunRecord
from qiskit_excited.reports.files import PathLike, read_document, write_atomically
from qiskit_excited.reports.table import ShownAsTables


class SavedResult(ShownAsTables):
    """A frozen dataclass with a ``run`` and ``diagnostics``."""

    run: RunRecord
    diagnostics: tuple[Diagnostic, ...]
    # Its name in errors and in pickles.
    _KIND: ClassVar[str]
    # The keys of `run` that repeat the words of the diagnostics, each with their severities.
    _SENTENCES: ClassVar[Mapping[str, tuple[Severity, ...]]] = {}

    def __post_init__(self) -> None:
        sentences = {
            key: [str(each) for each in self.diagnostics if each.severity in severities]
            for key, severities in self._SENTENCES.items()
        }
        object.__setattr__(self, "run", {**self.run, **sentences})

    def to_document(self) -> dict[str, object]:
        """The JSON object that `save` writes. NaN and infinity are None in it."""
        raise NotImplementedError

    @classmethod
    def from_document(cls, document: Mapping[str, object]) -> Self:
        """The inverse of `to_document`, also for the documents of earlier releases.

        Raises:
            InputError: The document is damaged, or in the format of a later release.
        """
        raise NotImplementedError

    def to_json(self) -> str:
        """The text that `save` writes."""
        return json.dumps(self.to_document(), indent=2) + "\n"

    def save(self, path: PathLike) -> None:
        """Write the JSON that the command's ``--json`` writes.

        Args:
            path: The file to write. An existing one is replaced only if it is of the same kind.

        Raises:
            InputError: The file cannot be written, or holds something else.
        """
        write_atomically(path, self.to_json())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` or the command's ``--json`` wrote, even if that run is not finished.

        Args:
            path: The JSON file.

        Raises:
            InputError: The file is missing, damaged, or in the format of a later release.

        Example:
            >>> import tempfile
            >>> from qiskit_excited import Spectrum, load_problem, solve
            >>> spectrum = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=2)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     spectrum.save(f"{folder}/h2.json")
            ...     Spectrum.load(f"{folder}/h2.json") == spectrum
            True
        """
        return read_document(path, cls._KIND, cls.from_document)

    def __reduce__(self) -> tuple[object, ...]:
        return reduced(self._KIND, self.to_document())


def array_text(array: np.ndarray, dtype: str = "<f8") -> str:
    """An array's values in base64, with every digit, so that a resumed run goes on unchanged."""
    return b64encode(np.asarray(array, dtype).tobytes()).decode()


def array_from(text: str, name: str, dtype: str = "<f8") -> np.ndarray:
    """The inverse of `array_text`, as a flat array. ``name`` is for the error."""
    values = np.frombuffer(b64decode(text, validate=True), dtype)
    if not np.isfinite(values).all():
        raise ValueError(f"its {name} are not finite")
    return values
