"""``solve(optimize_orbitals=True)``, against PySCF's own state-averaged CASSCF."""

from functools import partial

import numpy as np
import pytest
from pyscf import fci, mcscf

from qiskit_excited import ConvergenceWarning, InputError, load_problem, solve
from qiskit_excited.chemistry import casscf
from qiskit_excited.core.progress import progress_to
from qiskit_excited.molecules import mean_field
from test.chemistry.references import EV, casci
from test.diagnostics import reports
from test.helpers import WATER, chain, full_ci
from test.shots import ShotEstimator

H2, LIH = chain(2, 0.735), "Li 0 0 0; H 0 0 1.6"


def optimized(geometry, k, *, basis="6-31g", active_space=(2, 2), spin=None, **options):
    problem = load_problem(geometry, basis=basis, active_space=active_space, spin=spin)
    return solve(problem, k, optimize_orbitals=True, **options)


@pytest.mark.parametrize(
    ("geometry", "active_space", "k", "spin"),
    [(H2, (2, 2), 1, 0), (LIH, (2, 2), 3, 0), (WATER, (4, 3), 5, 0), (chain(3, 1.0), (3, 3), 3, 1)],
)
def test_singlets_and_triplets_are_averaged_together(geometry, active_space, k, spin):
    spectrum = optimized(geometry, k, active_space=active_space)
    expected = casci(geometry, "6-31g", active_space, k, optimized=True, spin=spin).e_tot
    assert spectrum.energies.mean() == pytest.approx(np.mean(expected), abs=2e-7)
    assert spectrum.energies == pytest.approx(np.atleast_1d(expected), abs=2e-5)
    record = spectrum.run["optimization"]
    assert record["converged"]
    assert sum(block["states"] for block in record["averaged"]) == k
    assert "optimised the orbitals classically" in spectrum.report(verbose=True)


@pytest.mark.parametrize("method", ["vqd", "ssvqe", "projected", "qeom", "qse", "cqe"])
def test_every_method_optimises(method):
    expected = casci(LIH, "6-31g", (2, 2), 3, optimized=True).e_tot
    assert optimized(LIH, 3, method=method).energies == pytest.approx(expected, abs=2e-5)


def test_pyscf_diagonalises_nothing(monkeypatch):
    expected = casci(LIH, "6-31g", (2, 2), 3, optimized=True).e_tot
    for name in ("kernel_ms1", "pspace", "contract_2e"):
        monkeypatch.setattr(fci.direct_spin1, name, None)
    spectrum = optimized(LIH, 3, correction="nevpt2")
    assert [s.uncorrected_energy for s in spectrum.states] == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize(
    ("geometry", "spin", "active_space", "k", "levels"),
    [
        ("N 0 0 0; O 0 0 1.15", 1, (5, 4), 2, [2]),
        ("O 0 0 0; H 0 0 0.97", 1, (5, 3), 3, [2, 1]),
        ("C 0 0 0", 0, (2, 3), 8, [3, 5]),
        ("O 0 0 0; O 0 0 1.2", 0, (6, 4), 4, [1, 2, 1]),
    ],
)
@pytest.mark.parametrize(
    "correction", ["nevpt2", pytest.param("tpbe", marks=pytest.mark.slow)], ids=str
)
def test_degenerate_terms_stay_degenerate(geometry, spin, active_space, k, levels, correction):
    orbitals = (
        {"active_orbitals": [5, 6, 7, 8]} if geometry[0] in "NO" and "H" not in geometry else {}
    )
    problem = load_problem(
        geometry, basis="cc-pvdz", spin=spin, **orbitals or {"active_space": active_space}
    )
    states = solve(problem, k, optimize_orbitals=True, correction=correction).states
    for energies in ([s.energy for s in states], [s.uncorrected_energy for s in states]):
        parts = np.split(np.array(energies) * EV, np.cumsum(levels)[:-1])
        assert max(map(np.ptp, parts)) < 0.002
        assert (np.diff([part[0] for part in parts]) > 0.1).all()


@pytest.mark.parametrize(("k", "whole"), [(1, 3), (2, 3), (4, 8)])
def test_a_k_that_cuts_a_level_averages_all_of_it(k, whole):
    spectrum = optimized("C 0 0 0", k, active_space=(2, 3))
    expected = casci("C 0 0 0", "6-31g", (2, 3), whole, optimized=True).e_tot
    assert spectrum.energies == pytest.approx(expected[:k], abs=2e-5)
    assert sum(block["states"] for block in spectrum.run["optimization"]["averaged"]) == whole
    assert spectrum.result.eigenvalues.shape == (k,)


def test_the_states_that_end_up_lowest_are_the_averaged_ones():
    problem = load_problem("Be 0 0 0; H 0 0 1.3; H 0 1.2 -0.5", basis="6-31g", active_space=(4, 4))
    for k in (3, 4):
        spectrum = solve(problem, k, optimize_orbitals=True)
        listed = spectrum.run["optimization"]["averaged"]
        averaged = [(b["multiplicity"], b["irrep"]) for b in listed for _ in range(b["states"])]
        assert sorted(averaged) == sorted((s.multiplicity, s.irrep) for s in spectrum.states)


def test_only_the_wanted_spin_is_averaged():
    spectrum = optimized(LIH, 2, multiplicity=1)
    reference = mcscf.CASSCF(casci(LIH, "6-31g", (2, 2), 3, optimized=False)._scf, 2, 2)
    reference.fcisolver = fci.direct_spin0.FCISolver()
    expected = reference.state_average_([0.5, 0.5]).run(conv_tol=1e-11).e_states
    assert spectrum.energies == pytest.approx(expected, abs=2e-5)


def test_with_every_orbital_active_there_is_nothing_to_optimise_or_add():
    spectrum = solve(load_problem(H2), 3, optimize_orbitals=True, correction="nevpt2")
    assert spectrum.energies == pytest.approx(full_ci(H2, 3)[0], abs=1e-8)


def test_density_fitting_moves_little_and_is_reported(monkeypatch):
    exact = optimized(WATER, 3, basis="cc-pvdz", correction="nevpt2")
    monkeypatch.setattr(mean_field, "MAX_UNFITTED_FUNCTIONS", 0)
    fitted = optimized(WATER, 3, basis="cc-pvdz", correction="nevpt2")
    assert 0 < np.abs(np.diff(fitted.energies - exact.energies)).max() * EV < 0.005
    assert "with density fitting" in " ".join(fitted.run["notes"])


def test_an_unconverged_optimisation_returns_its_best_states_flagged(monkeypatch):
    problem = load_problem(WATER, basis="6-31g", active_space=(4, 3))
    monkeypatch.setattr(casscf, "run_casscf", partial(casscf.run_casscf, max_steps=1))
    with reports("orbitals-unconverged"):
        spectrum = solve(problem, 3, optimize_orbitals=True)
    assert not any(state.converged for state in spectrum.states)
    assert [spectrum.run["optimization"][key] for key in ("converged", "steps")] == [False, 1]
    assert spectrum.energies.mean() < solve(problem, 3).energies.mean() - 0.01


@pytest.mark.parametrize("stage", ["Optimising orbitals", "Adding NEVPT2"])
def test_ctrl_c_keeps_the_states_reached(stage):
    def interrupt(news):
        if news[:2] == (stage, 1):
            raise KeyboardInterrupt

    with progress_to(interrupt), pytest.warns(ConvergenceWarning):
        spectrum = optimized(LIH, 3, correction="nevpt2")
    assert spectrum.stopped == "interrupted"
    assert [state.uncorrected_energy for state in spectrum.states] == [None] * 3
    assert "correction" not in spectrum.run
    before, after = (casci(LIH, "6-31g", (2, 2), 3, optimized=o).e_tot for o in (False, True))
    assert after.mean() - 1e-7 < spectrum.energies.mean() < before.mean() - 1e-3


def test_on_shots_the_orbitals_come_from_measured_density_matrices():
    spectrum = optimized(H2, 3, method="qeom", estimator=ShotEstimator(0.002, seed=1))
    before, after = (casci(H2, "6-31g", (2, 2), 3, optimized=o).e_tot for o in (False, True))
    assert before.mean() - after.mean() > 0.004
    assert spectrum.energies.mean() == pytest.approx(after.mean(), abs=0.002)


def test_a_problem_whose_integrals_were_changed_is_refused():
    problem = load_problem(LIH, basis="6-31g", active_space=(2, 2))
    integrals = problem.hamiltonian.electronic_integrals
    integrals.alpha += 0.1 * problem.properties.electronic_dipole_moment.z_dipole.alpha
    with pytest.raises(InputError, match="not those of its molecule"):
        solve(problem, 2, optimize_orbitals=True)


@pytest.mark.parametrize("decimals", [10, 3])
def test_a_symmetric_saddle_point_is_kept_so_that_levels_stay_degenerate(decimals):
    """Left to itself, PySCF's CASSCF moves the one empty orbital onto a single bond."""
    angles = 0.3 + 2 * np.pi * np.arange(3) / 3
    places = (0.94 * np.column_stack([np.cos(angles), np.sin(angles)])).round(decimals)
    ammonia = "; ".join(["N 0 0 0.38", *(f"H {x} {y} 0" for x, y in places)])
    spectrum = optimized(ammonia, 3, active_space=(6, 4))
    assert spectrum.run["optimization"]["steps"] < 8
    for state in spectrum.states:
        assert state.dipole[:2] == pytest.approx([0, 0], abs=2e-3)
    triplets = solve(spectrum._solved.space, 3, multiplicity=3).energies
    assert (triplets[2] - triplets[1]) * EV < (1e-4 if decimals > 3 else 0.02)
