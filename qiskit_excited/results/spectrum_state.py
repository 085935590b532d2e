"""One state of a spectrum, as plain data for tables, plots and files."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from qiskit_excited.core.assignment import Character

Vector3 = tuple[float, float, float]
PerAtom = tuple[Vector3, ...]


def per_atom(rows: Iterable[Iterable[Any]]) -> PerAtom:
    """An x, y and z for each atom, as plain numbers."""
    return tuple((float(x), float(y), float(z)) for x, y, z in rows)


@dataclass(frozen=True)
class Coupling:
    """The nonadiabatic coupling of two states, with an x, y and z for each atom, up to a sign.

    Attributes:
        states: Their indices i and j in the spectrum, the lower first.
        derivative: ``<i|d j/dR>`` in 1/bohr. None within a degenerate level, where it diverges.
        interstate: The same times ``E_j - E_i``, in hartree/bohr, which stays finite.
    """

    states: tuple[int, int]
    derivative: PerAtom | None
    interstate: PerAtom


@dataclass(frozen=True)
class GrowthStep:
    """A circuit on the way to a state, and its total energy without any correction."""

    num_parameters: int
    num_two_qubit_gates: int
    energy: float


@dataclass(frozen=True)
class SpectrumState:
    """One state. Energies are in hartree and dipoles in atomic units; what is unknown is None.

    A lattice model's energies are in its own unit instead.

    Attributes:
        energy: The total energy, including the nuclear repulsion and the core energy.
        energy_std: Its standard error from shot noise; 0 without shots.
        excitation_energy: The energy above the ground state.
        excitation_energy_std: Its standard error.
        multiplicity: 2S + 1.
        s_squared: The expectation value of S^2.
        irrep: The irreducible representation, such as ``"B1"``.
        oscillator_strength: The strength of the transition from the ground state.
        variance: ``<H^2> - <H>^2`` in hartree^2, which is 0 for an eigenstate.
        converged: False if the state is not to be trusted.
        oscillator_strength_std: The standard error of the oscillator strength.
        transition_dipole: The x, y and z components of the transition dipole moment from the
            ground state. Its overall sign is arbitrary.
        dipole: The state's dipole moment, including that of the nuclei.
        unmitigated_energy: The energy from the same shots without error mitigation.
        doubt: Why the state did not converge; None if it did.
        exact_energy: The FCI root with the same index, if the run was compared with FCI.
        checked: Whether the state was verified. If not, ``converged`` says only that nothing was
            seen to go wrong.
        num_electrons: The electrons in the problem's orbitals, so without those of a frozen core.
        method_error: For qEOM, QSE and SQD, an estimate of the size of the method's own error in
            ``energy``, apart from shot noise.
        uncorrected_energy: With a ``correction``, the energy within the active space alone.
        character: Its leading ``excitations``, its ``double_share``, and a ``label`` such as
            ``"n -> pi*"`` where one is safe. None on outside primitives.
        term: For an atom or a linear molecule, its true term, such as ``"3P"`` or ``"1Δg"``.
        energy_bias: On a `RuntimeDevice`, an estimate of the size of the systematic error that
            noise leaves in ``energy``.
        excitation_energy_bias: The same for ``excitation_energy``.
        circuit_error: After a planned measurement, the energy that the shallow circuit would give
            without noise, minus that of the trained state.
        excitation_method_error: For SQD, the like of ``method_error`` for ``excitation_energy``.
        sampled_energy: For SQD, the total energy of this rank from the samples alone.
        control_energy: For SQD, that from the same work at the same size on random bit strings.
        num_parameters: The free parameters of the state's circuit. None for a state that has no
            circuit of its own, as in SQD and QSE and above the ground state of qEOM.
        num_two_qubit_gates: The CX gates of that circuit when it is unrolled, with its start and
            before any routing. With ``train="simulator"`` the device runs a shallower one.
        growth: For adapt-vqd and CQE, the ``num_parameters``, ``num_two_qubit_gates`` and
            ``energy`` after each step of the circuit's growth. `Spectrum.plot_growth` draws them.
        nuclear_gradient: With ``nuclear_gradients``, the derivative of ``energy`` in hartree/bohr:
            an x, y and z for each atom, in the order and the axes of the input.
        transition_dipole_std: The standard error of each component, if it was measured on shots.
        transition_dipole_bias: On a `RuntimeDevice`, the like of ``energy_bias`` for each. It
            includes the shallow circuit's own error.
        oscillator_strength_bias: The same for ``oscillator_strength``.
        simulated: With ``train="simulator"``, the names of those of its values that the device did
            not measure. They are the simulator's, and have no error bar.

    Example:
        >>> from qiskit_excited import load_problem, solve
        >>> triplet = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=2).states[1]
        >>> triplet.multiplicity, triplet.irrep, round(triplet.excitation_energy, 4)
        (3, 'B1u', 0.6127)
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
    exact_energy: float | None = None
    checked: bool = False
    num_electrons: float | None = None
    method_error: float | None = None
    uncorrected_energy: float | None = None
    character: Character | None = None
    term: str | None = None
    energy_bias: float | None = None
    excitation_energy_bias: float | None = None
    circuit_error: float | None = None
    excitation_method_error: float | None = None
    sampled_energy: float | None = None
    control_energy: float | None = None
    num_parameters: int | None = None
    num_two_qubit_gates: int | None = None
    growth: tuple[GrowthStep, ...] | None = field(default=None, repr=False)
    nuclear_gradient: PerAtom | None = field(default=None, repr=False)
    transition_dipole_std: Vector3 | None = field(default=None, repr=False)
    transition_dipole_bias: Vector3 | None = field(default=None, repr=False)
    oscillator_strength_bias: float | None = None
    simulated: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_later_keys(state))

    @property
    def error(self) -> float | None:
        """The energy without a correction minus ``exact_energy``; None if that is unknown."""
        return None if self.exact_energy is None else active_space_energy(self) - self.exact_energy


def active_space_energy(state: SpectrumState) -> float:
    """The total energy that the solver found, without any correction."""
    return state.energy if state.uncorrected_energy is None else state.uncorrected_energy


def uncorrected_gaps(states: Sequence[SpectrumState]) -> list[float | None]:
    """Each state's uncorrected energy above that of the first; None without a correction."""
    first = active_space_energy(states[0])
    return [None if s.uncorrected_energy is None else s.uncorrected_energy - first for s in states]


def with_later_keys(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored state with what release 0.1.0 did not write. Its one check was the variance."""
    return {"checked": stored.get("variance") is not None} | stored
