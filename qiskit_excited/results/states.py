"""The states that results are made of, as plain data for tables, plots and files."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeVar, get_args, get_type_hints

from qiskit_excited.core.assignment import Character

if TYPE_CHECKING:
    from qiskit_excited.results.spectrum import Spectrum


class _Dimension(NamedTuple):
    """The power of an energy that a field is, and whether it moves with the zero of energy."""

    power: int
    is_total: bool = False


TotalEnergy = Annotated[float, _Dimension(1, is_total=True)]
Energy = Annotated[float, _Dimension(1)]
SquaredEnergy = Annotated[float, _Dimension(2)]
Vector3 = tuple[float, float, float]
PerAtom = tuple[Vector3, ...]


def per_atom(rows: Iterable[Iterable[float]]) -> PerAtom:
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
    energy: TotalEnergy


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
        doubt: Why the state is not to be trusted; None if it converged.
        doubt_code: The code of that diagnostic, such as ``"high-variance"``.
        exact_energy: The FCI root with the same index, if the run was compared with FCI.
        checked: Whether the state was verified. If not, ``converged`` says only that nothing was
            seen to go wrong.
        num_electrons: The electrons in the problem's orbitals, so without those of a frozen core.
        method_error: For qEOM, QSE and SQD, an estimate of the size of the method's own error in
            ``energy``, apart from shot noise.
        uncorrected_energy: With a ``correction``, the energy within the active space alone.
        character: Its leading ``excitations``, its ``double_share``, and a ``label`` such as
            ``"n -> pi*"`` where one is safe. None on outside primitives.
        term: Its term in the full group, if that is larger: ``"3P"``, ``"1Δg"`` or ``"1E1u"``.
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

    energy: TotalEnergy
    energy_std: Energy
    excitation_energy: Energy
    excitation_energy_std: Energy
    multiplicity: int | None
    s_squared: float | None
    irrep: str | None
    oscillator_strength: float | None
    variance: SquaredEnergy | None
    converged: bool
    oscillator_strength_std: float | None = None
    transition_dipole: Vector3 | None = None
    dipole: Vector3 | None = None
    unmitigated_energy: TotalEnergy | None = None
    doubt: str | None = None
    exact_energy: TotalEnergy | None = None
    checked: bool = False
    num_electrons: float | None = None
    method_error: Energy | None = None
    uncorrected_energy: TotalEnergy | None = None
    character: Character | None = None
    term: str | None = None
    energy_bias: Energy | None = None
    excitation_energy_bias: Energy | None = None
    circuit_error: Energy | None = None
    excitation_method_error: Energy | None = None
    sampled_energy: TotalEnergy | None = None
    control_energy: TotalEnergy | None = None
    num_parameters: int | None = None
    num_two_qubit_gates: int | None = None
    growth: tuple[GrowthStep, ...] | None = field(default=None, repr=False)
    nuclear_gradient: PerAtom | None = field(default=None, repr=False)
    transition_dipole_std: Vector3 | None = field(default=None, repr=False)
    transition_dipole_bias: Vector3 | None = field(default=None, repr=False)
    oscillator_strength_bias: float | None = None
    simulated: tuple[str, ...] = ()
    doubt_code: str | None = None

    @property
    def error(self) -> float | None:
        """The energy without a correction minus ``exact_energy``; None if that is unknown."""
        return None if self.exact_energy is None else active_space_energy(self) - self.exact_energy


def active_space_energy(state: SpectrumState) -> float:
    """The total energy that the solver found, without any correction."""
    return state.energy if state.uncorrected_energy is None else state.uncorrected_energy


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


_Rescaled = TypeVar("_Rescaled", "Spectrum", SpectrumState, GrowthStep)


def rescaled(result: _Rescaled, scale: float, offset: float = 0.0) -> _Rescaled:
    """A state or a spectrum of the Hamiltonian ``scale * H + offset``, from that of ``H``.

    A spectrum's ``result``, ``run`` and ``diagnostics`` stay as they are.

    >>> rescaled(GrowthStep(1, 2, energy=-0.5), 4, offset=1).energy
    -1.0
    """
    kind: type = type(result)
    changes = {}
    for name, value in vars(result).items():
        if value is not None and (dimension := _dimensions(kind).get(name)):
            changes[name] = value * scale**dimension.power + offset * dimension.is_total
        elif isinstance(value, SpectrumState):
            changes[name] = rescaled(value, scale, offset)
        elif type(value) is tuple and value and isinstance(value[0], SpectrumState | GrowthStep):
            changes[name] = tuple(rescaled(each, scale, offset) for each in value)
    return replace(result, **changes)


@cache
def _dimensions(kind: type) -> dict[str, _Dimension]:
    """The marks on the fields of a class, be they optional or not."""
    return {
        name: mark
        for name, hint in get_type_hints(kind, include_extras=True).items()
        for option in (hint, *get_args(hint))
        for mark in getattr(option, "__metadata__", ())
    }
