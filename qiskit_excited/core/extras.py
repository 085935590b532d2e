"""The optional libraries, and how to get one that is missing."""

from importlib.util import find_spec

from qiskit_excited.core.errors import InputError

# The module that shows each extra to be installed, and the library's own name.
_EXTRAS = {
    "distributed": ("distributed", "Dask"),
    "geometry": ("geometric", "geomeTRIC"),
    "sqd": ("ffsim", "ffsim"),
}


def require_extra(extra: str, purpose: str, alternative: str | None = None) -> None:
    """Raise an error that gives the install command, if the extra is missing."""
    module, library = _EXTRAS[extra]
    if find_spec(module) is None:
        # The package is not on PyPI, so a command with its name could fetch a stranger's.
        remedy = f'in the project\'s folder, run pip install ".[{extra}]"'
        raise InputError(
            f"{purpose} needs {library}: {remedy}" + (f"; or {alternative}" if alternative else "")
        )
