"""A state's character and the active orbitals, to and from JSON."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from qiskit_excited.core.assignment import ActiveOrbital, Character, Excitation
from qiskit_excited.reports.files import typed_value


def orbital_document(orbital: ActiveOrbital) -> dict[str, Any]:
    """An orbital as a JSON object."""
    atoms = [{"atom": atom, "share": share} for atom, share in orbital.atoms]
    return asdict(orbital) | {"atoms": atoms}


def orbital_from(document: Mapping[str, Any]) -> ActiveOrbital:
    """The inverse of `orbital_document`."""
    atoms = typed_value(document, "atoms", list | None) or ()
    return ActiveOrbital(
        typed_value(document, "name", str),
        typed_value(document, "irrep", str | None),
        typed_value(document, "occupation", float | None),
        typed_value(document, "reference_occupation", int | None),
        typed_value(document, "kind", str | None),
        tuple((typed_value(a, "atom", str), typed_value(a, "share", float)) for a in atoms),
    )


def character_from(document: Mapping[str, Any]) -> Character:
    """A character from the JSON object of its fields."""
    return Character(
        typed_value(document, "label", str | None),
        tuple(map(_excitation_from, typed_value(document, "excitations", list))),
        typed_value(document, "double_share", float | None),
        typed_value(document, "reference_state", int | None),
    )


def _excitation_from(document: Mapping[str, Any]) -> Excitation:
    holes, particles = (typed_value(document, key, list) for key in ("holes", "particles"))
    if not all(isinstance(name, str) for name in holes + particles):
        raise TypeError("an excitation's orbitals must be names")
    return Excitation(tuple(holes), tuple(particles), typed_value(document, "weight", float))
