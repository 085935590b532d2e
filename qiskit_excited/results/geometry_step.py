"""One geometry of a search, as plain data for tables, plots and files."""

from dataclasses import dataclass

from qiskit_excited.results.spectrum_state import PerAtom


@dataclass(frozen=True)
class GeometryStep:
    """The states at one geometry, lowest first.

    Attributes:
        positions: Of the atoms, in angstrom.
        energies: The total energies within the active space, in hartree.
        multiplicities: 2S + 1 of each state.
        followed: The index of the state that is followed, or those of the two.
        largest_gradient: The largest force on an atom from what is minimised, in hartree/bohr.
        corrected_energies: With a correction, the first and the last geometry also have these.
    """

    positions: PerAtom
    energies: tuple[float, ...]
    multiplicities: tuple[int | None, ...]
    followed: tuple[int, ...]
    largest_gradient: float | None = None
    corrected_energies: tuple[float, ...] | None = None

    def followed_energy(self, *, is_corrected: bool) -> float:
        """That of the followed state, or the mean of the two."""
        energies = self.of_kind(is_corrected=is_corrected)
        return sum(energies[index] for index in self.followed) / len(self.followed)

    def of_kind(self, *, is_corrected: bool) -> tuple[float, ...]:
        """The energies with or without the correction."""
        return self.corrected_energies or self.energies if is_corrected else self.energies

    def gap_of_kind(self, *, is_corrected: bool) -> float:
        """How far apart the two followed states are."""
        energies = self.of_kind(is_corrected=is_corrected)
        return abs(energies[self.followed[-1]] - energies[self.followed[0]])

    @property
    def gap(self) -> float:
        """That gap without any correction."""
        return self.gap_of_kind(is_corrected=False)
