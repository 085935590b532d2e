"""Compares our states with those that the classical screening foresaw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import xor

import numpy as np

from qiskit_excited.core.orbitals import Block, OrbitalInfo, ScreenedState
from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.molecules.selection.wanted import Wanted
from qiskit_excited.solvers.states import States

# A space with less than this share of a state's excitation does not describe that state.
_LEFT_OUT = 0.6
# With less than this one it may describe the state, but puts it up to an eV too high.
_POORLY_HELD = 0.75
# A state is among some roots if they hold this share of what the active space holds of it.
_FOUND = 0.5
# In hartree, about 0.03 eV: wider than the screening's grid splits a degenerate level.
_SAME_LEVEL = 1e-3
# In hartree, about 0.5 eV: a state that the screening puts further above ours is not a low one.
_SCREENING_ERROR = 0.02
# A band is strong above this oscillator strength, if that is also this many times our largest; the
# screening's strengths can be twice too high. It puts such states up to 1 eV too high.
_STRONG_BAND, _STRONGER_BY = 0.1, 3
_BRIGHT_STATE_ERROR = 1 / EV_PER_HARTREE


@dataclass(frozen=True, eq=False)
class Foreseen:
    """A screened state, as far as it lies in an active space.

    Attributes:
        excitation_energy: The screening's, in hartree, above the lowest state that it saw.
        amplitudes: Its excitations from one active orbital (the row) to another.
        share: How much of it lies in the space, from 0 to 1.
    """

    block: Block
    excitation_energy: float
    amplitudes: np.ndarray
    share: float

    @property
    def is_in_space(self) -> bool:
        """Whether the active space has the orbitals that it needs."""
        return self.share >= _LEFT_OUT

    def __str__(self) -> str:
        return f"{self.block} near {self.excitation_energy * EV_PER_HARTREE:.1f} eV"

    def may_precede(self, excitation_energy: float) -> bool:
        """Whether it may lie below this, for all that the screening can tell."""
        return self.excitation_energy < excitation_energy + _SCREENING_ERROR

    def is_among(self, states: States, indices: Sequence[int]) -> bool:
        """Whether these states hold its excitation out of the first state, a closed shell."""
        held = 0.0
        for index in indices:
            spin_up = states.densities(index, 0, two_body=False).one_body.values[0]
            held += 2 * abs(np.vdot(self.amplitudes, spin_up)) ** 2
        return held > _FOUND * self.share


def foreseen_states(
    info: OrbitalInfo, k: int, wanted: Block, screened: Sequence[ScreenedState]
) -> list[Foreseen]:
    """The excited ones among the screening's k lowest states, with any that complete a level."""
    if not screened or info.coefficients is None:
        return []
    molecule = molecule_of(info)
    down, up = (count - len(info.core_irreps) for count in molecule.nelec[::-1])
    lowest = Wanted(k, *wanted, info.irrep_names)
    states = lowest.among(screened)
    count = lowest.num_excited(molecule.spin, reduce(xor, info.irreps[down:up], 0))
    if not states[:count]:
        return []
    highest = states[:count][-1].excitation_energy + _SAME_LEVEL
    dual = molecule.intor_symmetric("int1e_ovlp") @ info.coefficients
    # A triplet may lie below the SCF's closed shell.
    origin, found = min(0.0, screened[0].excitation_energy), []
    for state in states:
        if state.excitation_energy < highest:
            holes, particles = dual.T @ state.holes, dual.T @ state.particles
            share = state.weights @ ((holes**2).sum(axis=0) * (particles**2).sum(axis=0))
            amplitudes = (holes * np.sqrt(state.weights)) @ particles.T
            block = Block(state.multiplicity, info.irrep_names[state.irrep])
            energy = state.excitation_energy - origin
            found.append(Foreseen(block, energy, amplitudes, float(share)))
    return found


def left_out(foreseen: Sequence[Foreseen], highest: float) -> list[Foreseen]:
    """The low states whose orbitals the space lacks, given our highest excitation energy."""
    return [
        state for state in foreseen if state.share < _POORLY_HELD and state.may_precede(highest)
    ]


def missing_band(
    info: OrbitalInfo, screened: Sequence[ScreenedState], highest: float, strongest: float
) -> str | None:
    """Name a strong band that a closed shell's spectrum lacks, given our extremes in that."""
    dipoles = molecule_of(info).intor_symmetric("int1e_r")
    for state in screened:
        energy = state.excitation_energy
        if state.multiplicity == 1 and energy < highest + _BRIGHT_STATE_ERROR:
            amplitudes = (state.holes * np.sqrt(state.weights)) @ state.particles.T
            dipole = np.tensordot(dipoles, amplitudes)
            strength = 4 / 3 * energy * dipole @ dipole
            if strength > max(_STRONG_BAND, _STRONGER_BY * strongest):
                return (
                    f"A stronger band lies near {energy * EV_PER_HARTREE:.1f} eV (f about "
                    f"{strength:.1f}); more states would reach it."
                )
    return None
