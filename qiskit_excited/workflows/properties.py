"""From a solver's result to a chemist's states: spin, symmetry, dipoles and brightness."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_excited.chemistry.assignment.character import assign
from qiskit_excited.chemistry.molecular_states import MolecularStates
from qiskit_excited.chemistry.screening import missing_band
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.estimates import SECOND_ORDER_ERROR, Estimates
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.operators import qubit_operator
from qiskit_excited.fermions.symmetry import odd_modes
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.results.states import Coupling, GrowthStep, SpectrumState, per_atom
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.states import States, StateSummary, spin_operator

# Values below this are what rounding leaves of a zero.
_ROUNDING = 1e-10
_INCOMPLETE = Code("properties-incomplete", "some properties are unknown: {reason}")
_IONIC_BANDS = Code(
    "ionic-bands",
    "Bright pi -> pi* or mixed states can lie up to 1 eV too high: {states}.",
    Severity.CAUTION,
)


class Description(NamedTuple):
    """The states with their properties, and the active orbitals.

    Attributes:
        ground_state: The state from which excitations count, if it is none of ``states``.
        interrupted: The reason if Ctrl-C cut the work short, or None.
    """

    states: tuple[SpectrumState, ...]
    diagnostics: tuple[Diagnostic, ...] = ()
    interrupted: str | None = None
    ground_state: SpectrumState | None = None
    orbitals: tuple[ActiveOrbital, ...] | None = None
    couplings: tuple[Coupling, ...] | None = None


def describe(
    states: States,
    options: SolveOptions,
    found: MolecularStates | None = None,
    *,
    uncorrected: np.ndarray | None = None,
    encoding: Encoding | None = None,
    has_spin: bool = False,
) -> Description:
    """Measure the states' properties. Excitations start from the first state.

    Args:
        states: With their final energies, and any outside ground state first.
        options: Which states were asked for.
        found: Their origin, if they have a fixed number of electrons.
        uncorrected: Their eigenvalues, if their energies have a correction.
        encoding: Otherwise, that of any electrons, which are then counted.
        has_spin: Whether those have a spin.
    """
    constant = found.system.active_space.constant if found else 0.0
    described, orbitals, interrupted = _unmeasured(states, constant), None, None
    diagnostics = list[Diagnostic]()
    if uncorrected is not None:
        totals = zip(described, (uncorrected + constant).tolist(), strict=True)
        described = [replace(state, uncorrected_energy=total) for state, total in totals]
    if found is None:
        described = [replace(state, num_electrons=None) for state in described]
    try:
        if states.can_measure and found:
            _measure(described, found.system, states)
            characters, symbols, orbitals = assign(found.system, states)
            for i, (state, symbol) in enumerate(zip(described, symbols, strict=True)):
                term = f"{state.multiplicity}{symbol}" if state.multiplicity and symbol else None
                described[i] = replace(state, character=characters[i], term=term)
        elif states.can_measure and encoding is not None:
            described = [*_with_electrons(described, states, encoding, has_spin=has_spin)]
    except STOPS as stop:
        diagnostics.append(_INCOMPLETE(reason=stop_reason(stop)))
        interrupted = stop_reason(stop) if isinstance(stop, KeyboardInterrupt) else None
    if found is None:
        return Description(tuple(described), tuple(diagnostics), interrupted)
    strengths = [state.oscillator_strength for state in described[1:]]
    ground, couplings = None, None
    if found.has_outside_ground:
        ground, *described = (  # the reference is then none of the states
            replace(s, character=s.character and replace(s.character, reference_state=None))
            for s in described
        )
    if (info := found.info) is not None and info.virtual_irreps and info.screened:
        band, may_absorb = None, options.irrep is None and options.multiplicity in (None, 1)
        if may_absorb and strengths and None not in strengths:
            strongest = max(filter(None, strengths), default=0.0)
            band = missing_band(info, described[-1].excitation_energy, strongest)
        diagnostics += filter(None, (band, _ionic_bands(described)))
    if (derivatives := found.derivatives) is not None:
        for i, gradient in derivatives.gradients.items():
            described[i] = replace(described[i], nuclear_gradient=per_atom(gradient))
        couplings = tuple(
            Coupling(pair, None if derivative is None else per_atom(derivative), per_atom(scaled))
            for pair, (derivative, scaled) in derivatives.couplings.items()
        )
        interrupted = interrupted or derivatives.stopped
    return Description(
        tuple(described), tuple(diagnostics), interrupted, ground, orbitals or None, couplings
    )


def _gaps(states: States) -> Estimates:
    return Estimates(states.energies.rows - states.energies.rows[:, :1])


def _unmeasured(states: States, constant: float) -> list[SpectrumState]:
    """What the solver already knows of each state."""
    energies, gaps = states.energies, _gaps(states)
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
            doubt_code=summary.diagnostic.code if summary.diagnostic else None,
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


def _measure(
    described: list[SpectrumState], system: ElectronicSystem, states: States, purity: float = 0.8
) -> None:
    """Fill in spins, irreps and dipoles. The list keeps what was measured before a stop.

    A state whose method knows no irrep gets one if each of its characters exceeds ``purity``.
    """
    has_irreps = all(state.irrep for state in described)
    bits = range(0 if has_irreps else max(system.irrep_names, default=0).bit_length())
    symmetries = [states.encoding.sign_operator(odd_modes(system.labels, bit)) for bit in bits]
    measured = states.expectations([states.spin_squared, *symmetries]).values.real
    (up, down), space = system.particles, system.active_space
    possible = np.arange(abs(up - down) + 1, up + down + 2, 2)
    for i, (s_squared, *characters) in enumerate(measured):
        irrep = described[i].irrep
        if irrep is None and (np.abs(characters) > purity).all():
            irrep = system.irrep(sum(int(c < 0) << bit for bit, c in enumerate(characters)))
        described[i] = replace(_with_spin(described[i], s_squared, possible), irrep=irrep)
    if not (positions := [qubit_operator(axis, states.encoding) for axis in space.dipoles]):
        return
    for i, electronic in enumerate(states.expectations(positions).values.real):
        described[i] = replace(described[i], dipole=_vector(space.fixed_dipole - electronic))
    for i in range(1, len(described)):
        described[i] = _with_transition(described, i, states, positions)


def _with_electrons(
    described: Sequence[SpectrumState], states: States, encoding: Encoding, *, has_spin: bool
) -> Iterator[SpectrumState]:
    """Count the electrons of a lattice model's whole operator."""
    modes = np.arange(len(encoding.x))
    operators = [encoding.products(np.column_stack((modes, modes)), np.ones(len(modes)))]
    if has_spin:
        operators.append(spin_operator(None, encoding))
    # The states may lie on the qubits of a transpiled ansatz.
    placed = [states.read_operator(each.to_qiskit(), "operator") for each in operators]
    for i, (count, *spin) in enumerate(states.expectations(placed).values.real):
        state = replace(described[i], num_electrons=round(float(count), 6) + 0.0)
        possible = np.arange(round(count) % 2 + 1, len(modes) // 2 + 2, 2)
        yield _with_spin(state, spin[0], possible) if spin else state


def _with_spin(state: SpectrumState, s_squared: float, possible: np.ndarray) -> SpectrumState:
    """The state with its ``<S^2>``, and the possible multiplicity that is close to it, if any."""
    multiplicity, distances = state.multiplicity, np.abs((possible**2 - 1) / 4 - s_squared)
    # Without noise it must be closer, or a mixture of singlet and quintet could pass for a triplet.
    if multiplicity is None and distances.min() < (0.5 if state.energy_std else 0.25):
        multiplicity = int(possible[np.argmin(distances)])
    return replace(state, s_squared=_cleaned(s_squared), multiplicity=multiplicity)


def _with_transition(
    described: Sequence[SpectrumState], index: int, states: States, positions: Sequence[PauliSum]
) -> SpectrumState:
    """Measure the transition dipole from the first state, unless spin forbids the transition."""
    spins = {described[0].multiplicity, described[index].multiplicity}
    rows = np.zeros((1, 3))
    if len(spins) == 1 or None in spins:
        rows = states.transitions(positions, [0, index]).rows[:, :, 0, 1]
        # Rounded, so that the last digits cannot pick among equal components.
        largest = rows[0, np.argmax(np.abs(rows[0]).round(6))]
        rows = rows * (abs(largest) / largest if largest else 1) * (np.abs(rows[0]) > _ROUNDING)
    strength = Estimates(2 / 3 * _gaps(states)[index].rows * (np.abs(rows) ** 2).sum(axis=1))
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


def _ionic_bands(
    states: Sequence[SpectrumState], visible: float = 0.01, max_double: float = 0.3
) -> Diagnostic | None:
    """Averaged orbitals suit an ionic state badly, and may mix it with Rydberg states too."""
    characters = {index: state.character for index, state in enumerate(states) if state.character}
    has_rydberg = any("Rydberg" in (each.label or "") for each in characters.values())
    labels = ("pi -> pi*", None) if has_rydberg else ("pi -> pi*",)
    ionic = ", ".join(
        f"#{index}"
        for index, each in characters.items()
        if each.label in labels
        and (each.double_share or 0) < max_double
        and (states[index].oscillator_strength or 0) > visible
    )
    return _IONIC_BANDS(states=ionic) if ionic and states[0].uncorrected_energy else None


def _vector(components: np.ndarray) -> tuple[float, float, float]:
    x, y, z = map(_cleaned, components)
    return x, y, z


def _cleaned(value: float) -> float:
    return float(value) if abs(value) > _ROUNDING else 0.0
