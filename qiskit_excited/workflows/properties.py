"""From a solver's result to a chemist's states: spin, symmetry, dipoles and brightness."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.chemistry.assignment.assign import assign
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.assignment import ActiveOrbital, Character
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.estimates import SECOND_ORDER_ERROR, Estimates
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.integrals import Integrals
from qiskit_excited.fermions.symmetry import odd_modes
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.results.spectrum_state import GrowthStep, SpectrumState
from qiskit_excited.solvers.states import States, StateSummary, spin_operator

# Values below this are what rounding leaves of a zero.
_ROUNDING = 1e-10
# A state gets a multiplicity if its <S^2> is this close, a quarter of the singlet-triplet distance.
_SPIN_TOLERANCE = 0.5
# Without noise it must be closer, or a mixture of a singlet and a quintet could pass for a triplet.
_NOISELESS_SPIN_TOLERANCE = 0.25
# It gets an irrep if each character exceeds this, which means 90% of its weight in that irrep.
_MIN_CHARACTER = 0.8
# Components are compared to this many decimals, so that rounding cannot pick among equal ones.
_DECIMALS = 6
_INCOMPLETE = Code("properties-incomplete", "some properties are unknown: {reason}")


class Description(NamedTuple):
    """The states with their properties, and the active orbitals.

    Attributes:
        interrupted: The reason if Ctrl-C cut the measurements short, or None.
    """

    states: tuple[SpectrumState, ...]
    interrupted: str | None
    orbitals: tuple[ActiveOrbital, ...] | None = None


def describe(system: ElectronicSystem, states: States) -> Description:
    """Measure the states' properties. Excitations start from the first state."""
    constant = float(sum(system.problem.hamiltonian.constants.values()))
    orbitals: list[ActiveOrbital] = []

    def measure(described: list[SpectrumState]) -> None:
        described[:] = _with_labels(described, system, states)
        if (dipole := system.problem.properties.electronic_dipole_moment) is not None:
            axes = dipole.x_dipole, dipole.y_dipole, dipole.z_dipole
            positions = [Integrals.of(axis).operator(states.encoding) for axis in axes]
            described[:] = _with_dipoles(described, states, positions, dipole.constants)
            gaps = _gaps(states)
            for i in range(1, len(described)):
                described[i] = _with_transition(described, i, states, positions, gaps[i])
        assignment = assign(system, states)
        described[:] = map(_with_assignment, described, assignment.characters, assignment.symbols)
        orbitals.extend(assignment.orbitals)

    described, interrupted = _until_stopped(measure, _unmeasured(states, constant), states)
    return Description(described, interrupted, tuple(orbitals) or None)


def describe_without_filling(
    states: States, encoding: Encoding | None, *, has_spin: bool
) -> tuple[tuple[SpectrumState, ...], str | None]:
    """`describe` for a lattice model's whole operator, whose electrons, if any, are counted."""

    def measure(described: list[SpectrumState]) -> None:
        if encoding is None:
            return
        modes = np.arange(len(encoding.x))
        operators = [encoding.products(np.column_stack((modes, modes)), np.ones(len(modes)))]
        if has_spin:
            operators.append(spin_operator(None, encoding))
        # The states may lie on the qubits of a transpiled ansatz.
        placed = [states.read_operator(each.to_qiskit(), "operator") for each in operators]
        for i, (count, *spin) in enumerate(states.expectations(placed).values.real):
            state = replace(described[i], num_electrons=round(float(count), _DECIMALS) + 0.0)
            possible = np.arange(round(count) % 2 + 1, len(modes) // 2 + 2, 2)
            described[i] = _with_spin(state, spin[0], possible) if spin else state

    uncounted = [replace(state, num_electrons=None) for state in _unmeasured(states, 0.0)]
    return _until_stopped(measure, uncounted, states)


def _gaps(states: States) -> Estimates:
    return Estimates(states.energies.rows - states.energies.rows[:, :1])


def _unmeasured(states: States, constant: float) -> list[SpectrumState]:
    """What the solver already knows of each state."""
    energies = states.energies
    gaps = _gaps(states)
    biases, gap_biases = (
        np.zeros_like(each.values) if each.biases is None else each.biases
        for each in (energies, gaps)
    )

    def total(energy: float | None) -> float | None:
        return None if energy is None else energy + constant

    return [
        SpectrumState(
            energy=float(energies.values[i]) + constant,
            energy_std=float(energies.stds[i]),
            excitation_energy=float(gaps.values[i]),
            excitation_energy_std=float(gaps.stds[i]),
            multiplicity=summary.multiplicity,
            s_squared=None,
            irrep=summary.irrep,
            oscillator_strength=None,
            variance=summary.variance,
            converged=summary.doubt is None,
            unmitigated_energy=float(energies.unmitigated[i]) + constant,
            doubt=summary.doubt,
            checked=summary.checked,
            num_electrons=summary.num_electrons,
            method_error=summary.method_error,
            energy_bias=float(biases[i]) if summary.has_bias else None,
            excitation_energy_bias=float(gap_biases[i]) if summary.has_bias else None,
            circuit_error=summary.circuit_error,
            excitation_method_error=_gap_error(states.summaries, i),
            sampled_energy=total(summary.sampled_energy),
            control_energy=total(summary.control_energy),
            num_parameters=summary.num_parameters,
            num_two_qubit_gates=summary.num_two_qubit_gates,
            growth=_growth(summary, constant),
        )
        for i, summary in enumerate(states.summaries)
    ]


def _growth(summary: StateSummary, constant: float) -> tuple[GrowthStep, ...] | None:
    steps = [
        GrowthStep(each.num_parameters, gates, each.energy + constant)
        for each in summary.history
        if (gates := each.num_two_qubit_gates) is not None
    ]
    return tuple(steps) or None


def _gap_error(states: Sequence[StateSummary], index: int) -> float | None:
    """Where two energies both lie too high, their gap keeps the difference and its uncertainty."""
    first, own = states[0].method_error, states[index].method_error
    if first is None or own is None or not states[index].is_upper_bound:
        return None
    return abs(own - first) + SECOND_ORDER_ERROR * max(first, own) if index else 0.0


def _until_stopped(
    measure: Callable[[list[SpectrumState]], None], described: list[SpectrumState], states: States
) -> tuple[tuple[SpectrumState, ...], str | None]:
    """Let ``measure`` fill in the list, which keeps what was measured before a stop."""
    try:
        if states.can_measure:
            measure(described)
    except STOPS as stop:
        reason = stop_reason(stop)
        report(_INCOMPLETE(reason=reason))
        if isinstance(stop, KeyboardInterrupt):
            return tuple(described), reason
    return tuple(described), None


def _with_labels(
    described: Sequence[SpectrumState], system: ElectronicSystem, states: States
) -> list[SpectrumState]:
    """Measure the spin, and the irrep of states whose method does not know it."""
    has_irreps = all(state.irrep for state in described)
    bits = range(0 if has_irreps else max(system.irrep_names, default=0).bit_length())
    symmetries = [states.encoding.sign_operator(odd_modes(system.labels, bit)) for bit in bits]
    measured = states.expectations([states.spin_squared, *symmetries]).values.real
    up, down = system.particles
    possible = np.arange(abs(up - down) + 1, up + down + 2, 2)
    labelled = []
    for state, (s_squared, *characters) in zip(described, measured, strict=True):
        irrep = state.irrep
        if irrep is None and (np.abs(characters) > _MIN_CHARACTER).all():
            irrep = system.irrep(sum(int(c < 0) << i for i, c in enumerate(characters)))
        labelled.append(replace(_with_spin(state, s_squared, possible), irrep=irrep))
    return labelled


def _with_spin(state: SpectrumState, s_squared: float, possible: np.ndarray) -> SpectrumState:
    """The state with its ``<S^2>``, and the possible multiplicity that is close to it, if any."""
    multiplicity, distances = state.multiplicity, np.abs((possible**2 - 1) / 4 - s_squared)
    tolerance = _SPIN_TOLERANCE if state.energy_std else _NOISELESS_SPIN_TOLERANCE
    if multiplicity is None and distances.min() < tolerance:
        multiplicity = int(possible[np.argmin(distances)])
    return replace(state, s_squared=_cleaned(s_squared), multiplicity=multiplicity)


def _with_assignment(
    state: SpectrumState, character: Character | None, symbol: str | None
) -> SpectrumState:
    term = f"{state.multiplicity}{symbol}" if state.multiplicity and symbol else None
    return replace(state, character=character, term=term)


def _with_dipoles(
    described: Sequence[SpectrumState],
    states: States,
    positions: Sequence[PauliSum],
    constants: Mapping[str, Any],
) -> list[SpectrumState]:
    """Measure each state's own dipole. ``constants`` are the nuclei's and the frozen core's."""
    fixed = sum(
        np.array(part, dtype=float) * (1 if name == "nuclear_dipole_moment" else -1)
        for name, part in constants.items()
    )
    pairs = zip(described, states.expectations(positions).values.real, strict=True)
    return [replace(state, dipole=_vector(fixed - electronic)) for state, electronic in pairs]


def _with_transition(
    described: Sequence[SpectrumState],
    index: int,
    states: States,
    positions: Sequence[PauliSum],
    gap: Estimates,
) -> SpectrumState:
    """Measure the transition dipole from the first state, unless spin forbids the transition."""
    spins = {described[0].multiplicity, described[index].multiplicity}
    rows = np.zeros((1, 3))
    if len(spins) == 1 or None in spins:
        rows = states.transitions(positions, [0, index]).rows[:, :, 0, 1]
        largest = rows[0, np.argmax(np.abs(rows[0]).round(_DECIMALS))]
        rows = rows * (abs(largest) / largest if largest else 1) * (np.abs(rows[0]) > _ROUNDING)
    strength = Estimates(2 / 3 * gap.rows * (np.abs(rows) ** 2).sum(axis=1))
    state = replace(
        described[index],
        transition_dipole=_vector(rows[0].real),
        oscillator_strength=float(strength.values),
        oscillator_strength_std=float(strength.stds),
    )
    if len(rows) == 1:
        return state
    dipole = Estimates(rows.real)
    state = replace(state, transition_dipole_std=_vector(dipole.stds))
    # On a device that was trained on, only the energies come with scenarios of the noise.
    lacks_bias = dipole.biases is None and rows.any() and state.excitation_energy_bias
    if state.energy_bias is None or lacks_bias:
        return state
    return replace(
        state,
        transition_dipole_bias=_vector(np.zeros(3) if dipole.biases is None else dipole.biases),
        oscillator_strength_bias=float(strength.biases or 0),
    )


def _vector(components: np.ndarray) -> tuple[float, float, float]:
    x, y, z = map(_cleaned, components)
    return x, y, z


def _cleaned(value: float) -> float:
    return float(value) if abs(value) > _ROUNDING else 0.0
