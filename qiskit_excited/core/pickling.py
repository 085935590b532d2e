"""The one name that our pickles hold. It rebuilds an object from its versioned document.

A pickle names the module of each class in it, which could then never move or change.
"""

from collections.abc import Callable, Mapping
from pkgutil import resolve_name

# For each kind of document, what reads it. A kind is never removed or renamed.
_READERS = {
    "spectrum": "qiskit_excited.results.spectrum:Spectrum.from_document",
    "scan": "qiskit_excited.results.scan:Scan.from_document",
    "geometry search": "qiskit_excited.results.geometry:OptimizedGeometry.from_document",
    "solver result": "qiskit_excited.solvers.result:result_from_document",
    "orbital info": "qiskit_excited.core.orbitals:orbital_info_from_document",
    "problem": "qiskit_excited.molecules.nature:problem_from_document",
    "molecule": "qiskit_excited.molecules.nature:molecule_from_document",
    "frame": "qiskit_excited.molecules.frames:Frame.from_document",
}


def _restore(kind: str, document: Mapping[str, object]) -> object:
    return resolve_name(_READERS[kind])(document)


_restore.__module__ = "qiskit_excited"


def reduced(
    kind: str, document: Mapping[str, object]
) -> tuple[Callable[..., object], tuple[str, Mapping[str, object]]]:
    """What ``__reduce__`` returns for an object that is pickled as this document."""
    return _restore, (kind, document)
