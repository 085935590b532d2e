"""What a chemist reads of states and orbitals, as plain data for tables, plots and files."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ActiveOrbital:
    """One orbital of the active space.

    Attributes:
        index: Its position in the active space, from 0.
        name: Its number among all orbitals of its irrep, and that irrep, as in ``"2b1"``.
        irrep: Such as ``"B1"``; None where unknown.
        occupation: Its electrons, averaged over the states; None where they were not measured.
        kind: Such as ``"n"``, ``"pi*"`` or ``"Rydberg"``; None where no name is safe.
        atoms: The atoms that hold most of it, as in ``("O2", 0.68)``, largest share first.
    """

    index: int
    name: str
    irrep: str | None
    occupation: float | None
    kind: str | None = None
    atoms: tuple[tuple[str, float], ...] = ()
