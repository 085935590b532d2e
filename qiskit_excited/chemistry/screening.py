"""Compares our states with those of the Tamm-Dancoff (TDA) screening that picks an active space."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import xor
from typing import cast

import numpy as np

from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import DeviceError
from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.core.units import EV_PER_HARTREE, counted
from qiskit_excited.molecules.basis import molecule_of
from qiskit_excited.molecules.tda import Wanted
from qiskit_excited.solvers.states import States

_LEFT_OUT = "active space leaves out orbitals that low states need: {missing}"
_MISSING = Code("missing-orbitals", f"The {_LEFT_OUT}.", Severity.CAUTION)
_CAPPED = Code("active-space-capped", f"the {_LEFT_OUT}; raise max_orbitals")
_TOO_SMALL = Code(
    "active-space-too-small",
    f"the {_LEFT_OUT}; ask for fewer states, or give a larger active space",
    Severity.UNCONVERGED,
)
_UNSCREENED = Code(
    "active-space-unchecked",
    "The active orbitals were taken by their energies, and in this basis the low states may need "
    'others. active_space="auto" (--active-space auto) finds those.',
    Severity.CAUTION,
)
_STRONGER_BAND = Code(
    "stronger-band",
    "A stronger band lies near {ev:.1f} eV (f about {strength:.1f}); more states would reach it.",
    Severity.CAUTION,
)


@dataclass(frozen=True, eq=False)
class TDAState:
    """A screened state, as far as it lies in an active space.

    Attributes:
        index: Its rank among the states that were asked for.
        excitation_energy: The screening's, in hartree, above the lowest state that it saw.
        amplitudes: Its excitations from one active orbital (the row) to another.
        share: How much of it lies in the space, from 0 to 1.
    """

    block: Block
    index: int
    excitation_energy: float
    amplitudes: np.ndarray
    share: float

    @property
    def is_in_space(self) -> bool:
        """Whether the active space describes it at all."""
        return self.share >= 0.6

    def __str__(self) -> str:
        return f"{self.block} near {self.excitation_energy * EV_PER_HARTREE:.1f} eV"

    def may_precede(self, excitation_energy: float, tda_error: float = 0.02) -> bool:
        """Whether it may lie below this, given the screening's error of about 0.5 eV."""
        return self.excitation_energy < excitation_energy + tda_error

    def roots_needed(self, states: States, roots: Sequence[int]) -> int | None:
        """How many of these roots hold half of its excitation out of state 0, a closed shell."""
        held = 0.0
        for count, index in enumerate(roots, 1):
            if index:
                spin_up = states.densities(index, 0, two_body=False).one_body.values[0]
                held += 2 * abs(np.vdot(self.amplitudes, spin_up)) ** 2
            if held > self.share / 2:
                return count
        return None


def tda_states(
    info: OrbitalInfo, k: int, wanted: Block, grid_error: float = 1e-3
) -> list[TDAState]:
    """The excited ones among the screening's k lowest states, with any that complete a level.

    Its grid splits a degenerate level by less than ``grid_error``, in hartree.
    """
    if not info.screened or info.coefficients is None:
        return []
    molecule = molecule_of(info)
    down, up = (count - len(info.core_irreps) for count in molecule.nelec[::-1])
    lowest = Wanted(k, *wanted, info.irrep_names)
    states = lowest.among(info.screened)
    count = lowest.num_excited(molecule.spin, reduce(xor, info.irreps[down:up], 0))
    if not states[:count]:
        return []
    highest = states[:count][-1].excitation_energy + grid_error
    dual = molecule.intor_symmetric("int1e_ovlp") @ info.coefficients
    # A triplet may lie below the SCF's closed shell.
    origin, found = min(0.0, info.screened[0].excitation_energy), []
    for index, state in enumerate(states, k - count):
        if state.excitation_energy < highest:
            holes, particles = dual.T @ state.holes, dual.T @ state.particles
            share = state.weights @ ((holes**2).sum(axis=0) * (particles**2).sum(axis=0))
            amplitudes = (holes * np.sqrt(state.weights)) @ particles.T
            block = Block(state.multiplicity, info.irrep_names[state.irrep])
            energy = state.excitation_energy - origin
            found.append(TDAState(block, index, energy, amplitudes, float(share)))
    return found


def check_active_space(
    info: OrbitalInfo | None, k: int, wanted: Block, gaps: Sequence[float], min_share: float = 0.75
) -> tuple[list[Diagnostic], list[Diagnostic | None]]:
    """What to say of a space that lacks orbitals for the low states, and each state's flag.

    Args:
        info: The orbitals, with any screening.
        k: How many states were asked for.
        wanted: Their multiplicity and irrep.
        gaps: Our excitation energies, in ascending order.
        min_share: A space that holds less of a state puts it up to an eV too high.
    """
    flags: list[Diagnostic | None] = [None] * len(gaps)
    if info is None or not info.virtual_irreps:
        return [], flags
    if not info.screened:
        is_large_basis = len(info.virtual_irreps) > len(info.irreps) + len(info.core_irreps)
        return [_UNSCREENED()] * (is_large_basis and info.chosen is None and k > 1), flags
    low = tda_states(info, k, wanted)
    if not (missing := [s for s in low if s.share < min_share and s.may_precede(gaps[-1])]):
        return [], flags
    listed = ", ".join(map(str, missing[:3])) + " and more" * (len(missing) > 3)
    if info.limited_by in ("default", "chip"):
        # A state that the missing one may precede has an uncertain rank, or is that one, too high.
        flag = _TOO_SMALL(missing=listed)
        flags = [flag if gap and missing[0].may_precede(gap) else None for gap in gaps]
    capped = [_CAPPED(missing=listed)] * (info.limited_by == "user")
    return [*capped, _MISSING(missing=listed, first=missing[0].index)], flags


def refuse_for_chip(info: OrbitalInfo | None, k: int, diagnostics: Iterable[Diagnostic]) -> None:
    """Spend no time of a chip on wrong states, if it is the chip that limits the active space."""
    if info is None or info.limited_by != "chip":
        return
    for each in diagnostics:
        most, reason = k - 1, f"state {each.state} needs too large a correction"
        if each.kind is _MISSING:
            most = min(most, cast(int, each.values["first"]))
            reason = f"they leave out {each.values['missing']}"
        elif each.code not in ("large-correction", "correction-diverged"):
            continue
        fewer = f"ask for at most {counted(most, 'state')} (--states {most}), " * bool(most)
        raise DeviceError(
            f"the {len(info.irreps)} active orbitals that fit the chip are too few for these "
            f"states: {reason}. Nothing was sent; {fewer}take one irrep at a time (--irrep), or "
            "name an active space"
        )


def missing_band(info: OrbitalInfo, highest: float, strongest: float) -> Diagnostic | None:
    """Name a strong band that a closed shell's spectrum lacks, given our extremes in that.

    The screening can put a bright state 1 eV too high, and make it twice too strong.
    """
    dipoles = molecule_of(info).intor_symmetric("int1e_r")
    for state in info.screened:
        energy = state.excitation_energy
        if state.multiplicity == 1 and energy < highest + 1 / EV_PER_HARTREE:
            amplitudes = (state.holes * np.sqrt(state.weights)) @ state.particles.T
            dipole = np.tensordot(dipoles, amplitudes)
            if (strength := float(4 / 3 * energy * dipole @ dipole)) > max(0.1, 3 * strongest):
                return _STRONGER_BAND(ev=energy * EV_PER_HARTREE, strength=strength)
    return None
