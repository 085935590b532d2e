"""From a solver's result to a chemist's states: spin, symmetry, dipoles and brightness."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from qiskit_excited.core.errors import ExcitedStatesWarning, ShotBudgetError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.integrals import Integrals, spin_squared
from qiskit_excited.fermions.symmetry import odd_modes
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.result import ExcitedStatesResult
from qiskit_excited.workflows.spectrum import SpectrumState

_ROUNDING = 1e-10


def describe(system: ElectronicSystem, result: ExcitedStatesResult) -> tuple[SpectrumState, ...]:
    """The result's states, with their properties measured."""
    constant = float(sum(system.problem.hamiltonian.constants.values()))
    energies = result._energies
    gaps = Estimates(energies.rows - energies.rows[:, :1])
    fields: list[dict[str, Any]] = [
        {
            "energy": float(energies.values[i]) + constant,
            "energy_std": float(energies.stds[i]),
            "excitation_energy": float(gaps.values[i]),
            "excitation_energy_std": float(gaps.stds[i]),
            "multiplicity": solution.block and solution.block.multiplicity,
            "s_squared": None,
            "irrep": solution.block and system.irrep(solution.block.label),
            "oscillator_strength": None,
            "variance": None if result.variances is None else float(result.variances[i]),
            "converged": solution.doubt is None,
            "unmitigated_energy": float(energies.unmitigated[i]) + constant,
            "doubt": solution.doubt,
        }
        for i, solution in enumerate(result._solutions)
    ]
    if not (result.stopped and result._live_run.evaluator.sampled):
        encoding = result._encoding or system.encoding
        try:
            _add_labels(fields, system, encoding, result)
            _add_dipoles(fields, system, encoding, result, gaps)
        except ShotBudgetError as stop:
            warnings.warn(
                f"some properties are unknown: {stop}", ExcitedStatesWarning, stacklevel=3
            )
    return tuple(SpectrumState(**state) for state in fields)


def _add_labels(
    fields: list[dict[str, Any]],
    system: ElectronicSystem,
    encoding: Encoding,
    result: ExcitedStatesResult,
) -> None:
    """Measure the spin, and the irrep of states that no symmetry block has named."""
    is_blocked = all(solution.block for solution in result._solutions)
    bits = range(0 if is_blocked else max(system.irrep_names, default=0).bit_length())
    operators = [encoding.narrow(spin_squared(encoding, system.spin_overlap))]
    operators += [encoding.sign_operator(odd_modes(system.labels, bit)) for bit in bits]
    measured = result._expectations(operators).values.real
    up, down = system.particles
    possible = np.arange(abs(up - down) + 1, up + down + 2, 2)
    for state, (spin, *characters) in zip(fields, measured, strict=True):
        state["s_squared"] = float(spin) if abs(spin) > _ROUNDING else 0.0
        misses = np.abs((possible**2 - 1) / 4 - spin)
        if state["multiplicity"] is None and misses.min() < 0.5:
            state["multiplicity"] = int(possible[np.argmin(misses)])
        if state["irrep"] is None and not is_blocked and (np.abs(characters) > 0.8).all():
            state["irrep"] = system.irrep(sum(int(c < 0) << i for i, c in enumerate(characters)))


def _add_dipoles(
    fields: list[dict[str, Any]],
    system: ElectronicSystem,
    encoding: Encoding,
    result: ExcitedStatesResult,
    gaps: Estimates,
) -> None:
    dipole = system.problem.properties.electronic_dipole_moment
    if dipole is None:
        return
    axes = dipole.x_dipole, dipole.y_dipole, dipole.z_dipole
    positions = [Integrals.of(axis).operator(encoding) for axis in axes]
    fixed = sum(
        np.array(part, dtype=float) * (1 if name == "nuclear_dipole_moment" else -1)
        for name, part in dipole.constants.items()
    )
    for state, own in zip(fields, result._expectations(positions).values.real, strict=True):
        state["dipole"] = _vector(fixed - own)
    for place, state in enumerate(fields[1:], 1):
        spins = {fields[0]["multiplicity"], state["multiplicity"]}
        rows = np.zeros((1, 3))
        if len(spins) == 1 or None in spins:
            rows = result._transitions(positions, [0, place]).rows[:, :, 0, 1]
            lead = rows[0, np.argmax(np.abs(rows[0]).round(6))]
            rows = rows * (abs(lead) / lead if lead else 1) * (np.abs(rows[0]) > _ROUNDING)
        strength = Estimates(2 / 3 * gaps.rows[:, place] * (np.abs(rows) ** 2).sum(axis=1))
        state["transition_dipole"] = _vector(rows[0].real)
        state["oscillator_strength"] = float(strength.values)
        state["oscillator_strength_std"] = float(strength.stds)


def _vector(components: np.ndarray) -> tuple[float, ...]:
    return tuple(float(c) if abs(c) > _ROUNDING else 0.0 for c in components)
