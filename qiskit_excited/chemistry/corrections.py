"""The correlation outside the active space, which PySCF adds to each of our states."""

import numpy as np
from pyscf import fci, lib, mcscf, mrpt
from pyscf.mrpt.nevpt2 import _norm_to_energy

from qiskit_excited.chemistry.ci_vectors import real_vector
from qiskit_excited.core.assignment import CORRECTIONS
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.estimates import NUM_DRAWS, Estimates
from qiskit_excited.core.progress import report_stage
from qiskit_excited.core.units import EV_PER_HARTREE, SAME_LEVEL
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.solvers.states import States

_DIVERGED = Code(
    "correction-diverged",
    "{name} has diverged, since an orbital that the state needs is inactive",
    Severity.UNCONVERGED,
)
_LARGE = Code(
    "large-correction",
    "{name} moves this state by {ev:+.1f} eV; it needs a larger active space, or better orbitals",
    Severity.UNCONVERGED,
)
_MIXING = Code(
    "correction-mixes-states",
    "it lies {ev:.2f} eV from a state of its symmetry that {name} moves quite differently, so the "
    "two would mix, which {name} leaves out",
    Severity.UNCONVERGED,
)


def nevpt2(mean_field: MeanField, orbitals: np.ndarray, states: States, index: int) -> float:
    """The strongly contracted NEVPT2 correction of one state, from its CI vector."""
    casci = mean_field.active_space(mcscf.CASCI)
    if casci.ncas == orbitals.shape[1] or casci.mol.nelectron == 1:
        return 0.0  # nothing lies outside the active space
    # This solver is never run. It gives the vector's density matrices, and rotates it.
    casci.fcisolver = fci.direct_spin1.FCISolver(casci.mol)
    casci.mo_coeff = mean_field.tagged(orbitals)
    casci.ci = real_vector(states, index, casci.ncas, casci.nelecas)
    # PySCF offers no other way to the single perturbers.
    with lib.temporary_env(mrpt.nevpt2, _norm_to_energy=sum_perturbers):
        return float(mrpt.NEVPT(casci).kernel())


def sum_perturbers(
    norms: np.ndarray,
    active_energies: np.ndarray,
    orbital_gaps: np.ndarray,
    faint: float = 1e-5,
    min_gap: float = 0.1,
) -> tuple[float, float]:
    """The total norm and the second-order energy of one class of perturbers, without false poles.

    PySCF's ``active_energies``, each times its norm, hold for an exact eigenstate. A converged
    state's residual moves them by about 1e-6, which can close the gap of a perturber whose norm is
    as small. So one with a norm below ``faint`` is left out if its gap is within ``min_gap`` of 0.
    """
    sizes = np.abs(norms)
    is_pole = (sizes < faint) & (np.abs(orbital_gaps * norms + active_energies) < min_gap * sizes)
    norm, energy = _norm_to_energy(np.where(is_pole, 0.0, norms), active_energies, orbital_gaps)
    return float(norm), float(energy)


def on_top_energy(
    pdft: mcscf.casci.CASCI, states: States, index: int, draws: int = 32
) -> Estimates:
    """A state's total energy in MC-PDFT, from its density matrices.

    If those are sampled, the functional is evaluated on a few of their bootstrap ``draws``. That
    gives its error to about 13%.
    """
    densities = states.densities(index, index, two_body=True)
    one_body, two_body = densities.one_body.rows.real, densities.summed()[1]
    assert two_body is not None

    def energy(one: np.ndarray, two: np.ndarray) -> float:
        # Shot noise leaves the matrices slightly unsymmetric.
        one, two = (one + one.swapaxes(1, 2)) / 2, (two + two.transpose(1, 0, 3, 2)) / 2
        matrices = {"casdm1s": one, "casdm2": two}
        return float(pdft.energy_mcwfn(**matrices) + pdft.energy_dft(**matrices))

    rows = [row for row in range(len(one_body)) if not draws <= row - 2 < NUM_DRAWS]
    values = np.array([energy(one_body[row], two_body.rows[row].real) for row in rows])
    if len(values) == 1:
        return Estimates(values)
    first, drawn, scenarios = np.split(values, [2, 2 + draws])
    # A few draws have a mean of their own, which must not pass for a bias.
    drawn = np.resize(drawn - drawn.mean() + values[0], NUM_DRAWS)
    return Estimates(np.concatenate([first, drawn, scenarios]))


def corrected_energies(
    correction: str, mean_field: MeanField, orbitals: np.ndarray, constant: float, states: States
) -> Estimates:
    """Each state's energy with the correction, and like the states' own without ``constant``.

    Neither correction quite keeps a level degenerate, so its members get their mean correction.
    """
    uncorrected, columns = states.energies.rows, []
    if correction == "tpbe":
        from pyscf import mcpdft

        casci = mean_field.active_space(mcscf.CASCI)
        pdft = mcpdft.CASCI(mean_field.fast, "tPBE", casci.ncas, casci.nelecas)
        pdft.chkfile = None
        pdft.mo_coeff = mean_field.tagged(orbitals)
    for index in range(len(states.summaries)):
        report_stage(f"Adding {CORRECTIONS[correction]}", index, len(states.summaries))
        if correction == "tpbe":
            columns.append(on_top_energy(pdft, states, index).rows - constant)
        else:
            columns.append(uncorrected[:, index] + nevpt2(mean_field, orbitals, states, index))
    shifts = np.column_stack(np.broadcast_arrays(*columns)) - uncorrected
    spins = [summary.multiplicity or 0 for summary in states.summaries]
    is_level = np.equal.outer(spins, spins) & (_gaps(uncorrected[0]) < SAME_LEVEL)
    means = [shifts[:, members].mean(axis=1) for members in is_level]
    return Estimates(uncorrected + np.column_stack(means))


def check_correction(
    correction: str,
    states: States,
    corrected: np.ndarray,
    max_move: float = 2.0,
    max_difference: float = 1.0,
) -> list[Diagnostic | None]:
    """For each state, why its correction is unreliable, or None.

    In sound active spaces, a correction moves even a Rydberg state by less than ``max_move``, in
    eV. Two states that the space mixes wrongly can each be off by half the difference of their
    corrections, which counts from ``max_difference``.
    """
    name, uncorrected = CORRECTIONS[correction], states.energies.values
    shifts = corrected - uncorrected
    moves = (shifts - shifts[np.nanargmin(corrected)]) * EV_PER_HARTREE
    gaps, differences = _gaps(uncorrected) * EV_PER_HARTREE, _gaps(moves)
    blocks = [(summary.multiplicity, summary.irrep) for summary in states.summaries]

    def checked(index: int) -> Diagnostic | None:
        # NEVPT2 lowers every energy, unless a denominator has changed its sign.
        if not np.isfinite(shifts[index]) or (correction == "nevpt2" and shifts[index] > 1e-6):
            return _DIVERGED(name=name)
        if abs(moves[index]) > max_move:
            return _LARGE(name=name, ev=float(moves[index]))
        is_alike = np.array([None not in block and block == blocks[index] for block in blocks])
        mixes = is_alike & (differences[index] > np.maximum(max_difference, 2 * gaps[index]))
        return _MIXING(name=name, ev=float(gaps[index, mixes].min())) if mixes.any() else None

    return [*map(checked, range(len(blocks)))]


def _gaps(values: np.ndarray) -> np.ndarray:
    return np.abs(values[:, None] - values)
