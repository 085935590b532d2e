"""What a chemist reads of states and orbitals, as plain data for tables, plots and files."""

from dataclasses import dataclass

# The corrections for the correlation outside an active space: each option, and its name in text.
CORRECTIONS = {"nevpt2": "NEVPT2", "tpbe": "tPBE"}


@dataclass(frozen=True)
class Excitation:
    """One configuration of a state, as electrons moved from the reference configuration.

    Attributes:
        holes: The name of the orbital that each electron leaves. Empty for the reference itself.
        particles: The name of the orbital that each enters.
        weight: The squared amplitudes of all determinants with these occupations, summed.
    """

    holes: tuple[str, ...]
    particles: tuple[str, ...]
    weight: float

    def __str__(self) -> str:
        moved = f"{','.join(self.holes)} -> {','.join(self.particles)}"
        return f"{moved if self.holes else 'reference'} ({self.weight:.2f})"


@dataclass(frozen=True)
class Character:
    """How a state differs from the reference, which is normally the ground state.

    Attributes:
        label: Such as ``"n -> pi*"``, ``"pi -> Rydberg"`` or ``"double"``; None where none is safe.
        excitations: The leading configurations, largest weight first.
        double_share: The weight of all configurations with two or more electrons moved. None if
            no one configuration describes the reference.
        reference_state: The index of the reference among the states. None if it is not among
            them: it is then the spectrum's ``ground_state``, or else the closed-shell determinant.
    """

    label: str | None
    excitations: tuple[Excitation, ...]
    double_share: float | None
    reference_state: int | None

    def __str__(self) -> str:
        listed = ", ".join(map(str, self.excitations))
        return f"{self.label}: {listed}" if self.label else listed


@dataclass(frozen=True)
class ActiveOrbital:
    """One orbital of the active space.

    Attributes:
        name: Its number among the orbitals of its irrep, from the lowest, and that irrep, as in
            ``"2b1"``. Without atoms, its number in the active space, from 1.
        irrep: Such as ``"B1"``; None where unknown.
        occupation: Its electrons, averaged over the states; None where they were not measured.
        reference_occupation: Its electrons in the configuration from which excitations count.
        kind: Such as ``"n"``, ``"pi*"`` or ``"Rydberg"``; None where no name is safe.
        atoms: The atoms that hold most of it, as in ``("O2", 0.68)``, largest share first.
    """

    name: str
    irrep: str | None
    occupation: float | None
    reference_occupation: int | None = None
    kind: str | None = None
    atoms: tuple[tuple[str, float], ...] = ()
