"""The correlation outside the active space, which PySCF adds to each of our states."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import fci, mcscf, mrpt

from qiskit_excited.chemistry.fcisolver.states import real_vector
from qiskit_excited.chemistry.refinement.survey import DEGENERACY_TOLERANCE
from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.core.estimates import NUM_DRAWS, Estimates
from qiskit_excited.core.progress import report_stage
from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.molecules.mean_field import MeanField, all_orbitals
from qiskit_excited.solvers.states import States

# The functional is evaluated on this many of a sampled state's bootstrap draws. That gives its
# error to about 13%.
_EVALUATED_DRAWS = 32
# In hartree. NEVPT2 lowers every energy, unless a denominator has changed its sign.
_RAISED = 1e-6
# In eV. In sound active spaces, corrections move even Rydberg states by less than this.
_LARGEST_MOVE_EV = 2.0
# In eV. Two states that the active space mixes wrongly can each be off by half the difference of
# their corrections.
_MIXING_EV = 1.0


def nevpt2(mean_field: MeanField, orbitals: np.ndarray, states: States, index: int) -> float:
    """The strongly contracted NEVPT2 correction of one state, from its CI vector."""
    casci = mean_field.active_space(mcscf.CASCI)
    if casci.ncas == orbitals.shape[1] or casci.mol.nelectron == 1:
        return 0.0  # nothing lies outside the active space
    # This solver is never run. It gives the vector's density matrices, and rotates it.
    casci.fcisolver = fci.direct_spin1.FCISolver(casci.mol)
    vector = states.ci_vector(index)
    assert vector is not None  # NEVPT2 is refused on outside primitives
    casci.mo_coeff, casci.ci = mean_field.tagged(orbitals), real_vector(vector, casci.nelecas)
    return float(mrpt.NEVPT(casci).kernel())


class OnTopEnergy:
    """The total energy in MC-PDFT with the tPBE functional, from a state's density matrices."""

    def __init__(self, mean_field: MeanField, orbitals: np.ndarray) -> None:
        from pyscf import mcpdft

        self._pdft = mean_field.active_space(lambda scf, *size: mcpdft.CASCI(scf, "tPBE", *size))
        self._pdft.mo_coeff = mean_field.tagged(orbitals)

    def __call__(self, states: States, index: int) -> Estimates:
        """With the error of the measured matrices, if they are sampled."""
        densities = states.densities(index, index, two_body=True)
        one_body, two_body = densities.one_body.rows.real, densities.summed()[1]
        assert two_body is not None
        rows = [row for row in range(len(one_body)) if not _EVALUATED_DRAWS <= row - 2 < NUM_DRAWS]
        values = np.array([self._energy(one_body[row], two_body.rows[row].real) for row in rows])
        if len(values) == 1:
            return Estimates(values)
        first, draws, scenarios = np.split(values, [2, 2 + _EVALUATED_DRAWS])
        # A few draws have a mean of their own, which must not pass for a bias.
        draws = np.resize(draws - draws.mean() + values[0], NUM_DRAWS)
        return Estimates(np.concatenate([first, draws, scenarios]))

    def _energy(self, one_body: np.ndarray, two_body: np.ndarray) -> float:
        # Shot noise leaves the matrices slightly unsymmetric.
        matrices = {
            "casdm1s": (one_body + one_body.swapaxes(1, 2)) / 2,
            "casdm2": (two_body + two_body.transpose(1, 0, 3, 2)) / 2,
        }
        return float(self._pdft.energy_mcwfn(**matrices) + self._pdft.energy_dft(**matrices))


def corrected_energies(
    correction: str, mean_field: MeanField, problem: Any, states: States
) -> Estimates:
    """Each state's energy with the correction, and like the states' own without the constants.

    Neither correction quite keeps a level degenerate, so its members get their mean correction.
    """
    orbitals, count = all_orbitals(problem.orbital_info), len(states.summaries)
    constant, uncorrected = sum(problem.hamiltonian.constants.values()), states.energies.rows
    on_top = OnTopEnergy(mean_field, orbitals) if correction == "tpbe" else None
    columns = []
    for index in range(count):
        report_stage(f"Adding {CORRECTIONS[correction]}", index, count)
        if on_top is None:
            columns.append(uncorrected[:, index] + nevpt2(mean_field, orbitals, states, index))
        else:
            columns.append(on_top(states, index).rows - constant)
    shifts = np.column_stack(np.broadcast_arrays(*columns)) - uncorrected
    spins = [summary.multiplicity or 0 for summary in states.summaries]
    is_level = np.equal.outer(spins, spins) & (_gaps(uncorrected[0]) < DEGENERACY_TOLERANCE)
    means = [shifts[:, members].mean(axis=1) for members in is_level]
    return Estimates(uncorrected + np.column_stack(means))


def correction_doubts(correction: str, states: States, corrected: np.ndarray) -> list[str | None]:
    """For each state, why its correction is not to be trusted, or None."""
    name, uncorrected = CORRECTIONS[correction], states.energies.values
    shifts = corrected - uncorrected
    moves = (shifts - shifts[np.nanargmin(corrected)]) * EV_PER_HARTREE
    gaps, differences = _gaps(uncorrected) * EV_PER_HARTREE, _gaps(moves)
    blocks = [(summary.multiplicity, summary.irrep) for summary in states.summaries]
    doubts: list[str | None] = []
    for index, block in enumerate(blocks):
        is_alike = np.array([None not in block and other == block for other in blocks])
        mixes = is_alike & (differences[index] > np.maximum(_MIXING_EV, 2 * gaps[index]))
        if not np.isfinite(shifts[index]) or (correction == "nevpt2" and shifts[index] > _RAISED):
            doubts.append(f"{name} has diverged, since an orbital that the state needs is inactive")
        elif abs(moves[index]) > _LARGEST_MOVE_EV:
            doubts.append(
                f"{name} moves its excitation energy by {moves[index]:+.1f} eV, which is too much "
                "for a correction; it needs a larger active space, or better orbitals"
            )
        elif mixes.any():
            doubts.append(
                f"it lies {gaps[index, mixes].min():.2f} eV from a state of its symmetry that "
                f"{name} moves quite differently, so the two would mix, which {name} leaves out"
            )
        else:
            doubts.append(None)
    return doubts


def _gaps(values: np.ndarray) -> np.ndarray:
    return np.abs(values[:, None] - values)
