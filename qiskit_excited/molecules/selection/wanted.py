"""Which of the screened states a user asks for."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from qiskit_excited.core.irreps import same_irrep
from qiskit_excited.core.orbitals import ScreenedState


class Wanted(NamedTuple):
    """The k lowest states of a multiplicity and an irrep, of which None stands for any.

    Attributes:
        irrep_names: The name of every irrep id.
    """

    k: int
    multiplicity: int | None
    irrep: str | None
    irrep_names: Mapping[int, str]

    def among(self, states: Iterable[ScreenedState]) -> list[ScreenedState]:
        """Those that may be of this kind, however high they lie."""
        return [state for state in states if self.allows(state.multiplicity, state.irrep)]

    def allows(self, multiplicity: int | None, irrep: int) -> bool:
        """Whether a state may be of this kind. Its multiplicity may be unknown."""
        has_spin = None in (multiplicity, self.multiplicity) or multiplicity == self.multiplicity
        return has_spin and (self.irrep is None or same_irrep(self.irrep_names[irrep], self.irrep))

    def num_excited(self, spin: int, irrep: int) -> int:
        """How many of the k are not the SCF's own state, which has this spin and irrep."""
        return self.k - self.allows(spin + 1, irrep)
