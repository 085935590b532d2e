"""The states of one molecule, with all that a chemist reads off them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Vector3 = tuple[float, float, float]


@dataclass(frozen=True)
class SpectrumState:
    """One state. Energies are in hartree and dipoles in atomic units; what is unknown is None.

    Attributes:
        energy: Total, with the nuclear and core energies.
        excitation_energy: Above the spectrum's first state.
        oscillator_strength: Of the transition from the spectrum's first state.
        transition_dipole: Of that transition. Its overall sign has no meaning.
        dipole: The state's own, nuclei included.
        doubt: Why the state is not converged.
        unmitigated_energy: The same measurement without error mitigation.
    """

    energy: float
    energy_std: float
    excitation_energy: float
    excitation_energy_std: float
    multiplicity: int | None
    s_squared: float | None
    irrep: str | None
    oscillator_strength: float | None
    variance: float | None
    converged: bool
    oscillator_strength_std: float | None = None
    transition_dipole: Vector3 | None = None
    dipole: Vector3 | None = None
    unmitigated_energy: float | None = None
    doubt: str | None = None


@dataclass(frozen=True)
class Spectrum:
    """What `solve` returns.

    Attributes:
        method: The method's name.
        states: Lowest first.
        nuclear_repulsion_energy: The part of each energy that the nuclei make.
        core_energy: The part that frozen orbitals make, or an FCIDUMP file's constant.
        stopped: Why the run ended early, or None.
        run: What is needed to repeat the run: input, options, seed, versions and cost.
        result: The solver's own result, with the states' circuits. It is not saved.
    """

    method: str
    states: tuple[SpectrumState, ...]
    point_group: str | None = None
    nuclear_repulsion_energy: float | None = None
    core_energy: float = 0.0
    stopped: str | None = None
    run: Mapping[str, Any] = field(default_factory=dict)
    result: Any = field(default=None, compare=False, repr=False)

    @property
    def energies(self) -> np.ndarray:
        """The total energies."""
        return np.array([state.energy for state in self.states])
