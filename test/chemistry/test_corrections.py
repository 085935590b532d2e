"""NEVPT2 and tPBE on our states, against the same on PySCF's own."""

import numpy as np
import pytest
from pyscf.tools import fcidump
from qiskit_nature.second_q.drivers import PySCFDriver

from qiskit_excited import InputError, Spectrum, load_problem, solve
from qiskit_excited.chemistry import corrections
from test.chemistry.references import EV, casci, corrected
from test.diagnostics import reports
from test.helpers import WATER, Recording, chain
from test.shots import ShotEstimator

H2, LIH = chain(2, 0.735), "Li 0 0 0; H 0 0 1.6"


@pytest.mark.parametrize("correction", ["nevpt2", "tpbe"])
@pytest.mark.parametrize(
    ("geometry", "basis", "active_space", "spin", "optimized"),
    [
        (WATER, "6-31g", (4, 4), 0, False),
        (LIH, "6-31g", (2, 2), 0, True),
        (chain(3, 1.0), "6-31g", (3, 3), 1, True),  # no core
        (WATER, "sto-3g", (4, 4), 0, False),  # no empty orbital
    ],
)
def test_corrected_energies(geometry, basis, active_space, spin, optimized, correction):
    problem = load_problem(geometry, basis=basis, active_space=active_space)
    spectrum = solve(problem, 3, optimize_orbitals=optimized, correction=correction)
    states = casci(geometry, basis, active_space, 3, optimized=optimized, spin=spin)
    expected = corrected(states, correction)
    order = np.argsort(expected)
    expected, uncorrected = expected[order], states.e_tot[order]
    assert spectrum.energies == pytest.approx(expected, abs=2e-5)
    assert [s.uncorrected_energy for s in spectrum.states] == pytest.approx(uncorrected, abs=2e-5)
    gaps = [state.excitation_energy for state in spectrum.states]
    assert gaps == pytest.approx(expected - expected[0], abs=2e-5)
    assert f"computed {corrections.CORRECTIONS[correction]} classically" in spectrum.report(
        verbose=True
    )
    assert spectrum.report(verbose=True).startswith(
        f"adapt-vqd + {corrections.CORRECTIONS[correction]}, "
    )


def shifted_by(monkeypatch, *electronvolts):
    monkeypatch.setattr(corrections, "nevpt2", lambda *given: electronvolts[given[-1]] / EV)
    return load_problem(LIH, basis="6-31g", active_space=(2, 2))


def test_states_are_ordered_by_their_corrected_energies(monkeypatch, tmp_path):
    problem = shifted_by(monkeypatch, -1, -0.5, -2)
    plain, spectrum = solve(problem, 3), solve(problem, 3, correction="nevpt2")
    assert [state.multiplicity for state in plain.states] == [1, 3, 1]
    assert [state.multiplicity for state in spectrum.states] == [1, 1, 3]
    assert (np.diff(spectrum.energies) > 0).all()
    before, after = plain.states[2], spectrum.states[1]
    assert after.uncorrected_energy == pytest.approx(before.energy)
    assert after.dipole == pytest.approx(before.dipole, abs=1e-6)
    scale = after.excitation_energy / before.excitation_energy
    assert after.oscillator_strength == pytest.approx(before.oscillator_strength * scale, rel=1e-5)
    matrices = spectrum.result.density_matrices(1), plain.result.density_matrices(2)
    assert matrices[0].two_body == pytest.approx(matrices[1].two_body, abs=1e-6)
    spectrum.save(tmp_path / "corrected.json")
    assert Spectrum.load(tmp_path / "corrected.json") == spectrum


@pytest.mark.parametrize(
    ("shifts", "flagged", "code"),
    [
        ((-4, -1.5, -3), [2], "large-correction"),
        ((-0.1, -0.1, 0.2), [2], "correction-diverged"),
        ((-0.1, np.nan, -0.1), [2], "correction-diverged"),
    ],
)
def test_an_untrustworthy_correction_is_flagged(monkeypatch, shifts, flagged, code):
    with reports(code) as found:
        spectrum = solve(shifted_by(monkeypatch, *shifts), 3, correction="nevpt2")
    assert [n for n, state in enumerate(spectrum.states) if not state.converged] == flagged
    assert np.isfinite(spectrum.energies[:2]).all()
    assert all(e.values.get("ev", 2.5) == pytest.approx(2.5) for e in found if e.code == code)


def test_close_states_of_one_symmetry_with_unlike_corrections_are_flagged(monkeypatch):
    monkeypatch.setattr(corrections, "nevpt2", lambda *given: -(0.1, 0.1, 1.5)[given[-1]] / EV)
    problem = load_problem(
        "H 0 0 0; H 0 0 0.74; H 0 4 0; H 0 4 0.75", basis="6-31g", active_space=(4, 4)
    )
    with reports("correction-mixes-states"):
        spectrum = solve(problem, 2, multiplicity=3, correction="nevpt2")
    assert not any(state.converged for state in spectrum.states)


def test_one_electron_has_no_correlation():
    problem = load_problem(H2, basis="6-31g", charge=1, active_space=(1, 2))
    states = solve(problem, 2, optimize_orbitals=True, correction="nevpt2").states
    assert [state.energy for state in states] == [state.uncorrected_energy for state in states]


@pytest.mark.slow
def test_tpbe_on_shots_has_honest_errors():
    problem = load_problem(H2, basis="6-31g", active_space=(2, 2))
    expected = corrected(casci(H2, "6-31g", (2, 2), 3, optimized=False), "tpbe")
    estimator = ShotEstimator(0.005, seed=0)
    spectrum = solve(problem, 3, method="qeom", estimator=estimator, correction="tpbe")
    errors = np.array([state.energy_std for state in spectrum.states])
    assert errors[0] > 0
    assert (errors < 0.01).all()
    assert (np.abs(spectrum.energies - expected) < 3 * errors + 1e-6).all()


def test_nevpt2_on_shots_is_refused_before_any_job():
    estimator = Recording.estimator(ShotEstimator(0.01, seed=0))
    with pytest.raises(InputError, match=r"NEVPT2 needs CI vectors.*tpbe"):
        solve(load_problem(LIH, active_space=(2, 2)), 2, estimator=estimator, correction="nevpt2")
    assert estimator.jobs == []


@pytest.mark.parametrize("option", [{"correction": "tpbe"}, {"optimize_orbitals": True}])
def test_problems_without_a_molecule_are_refused(option, tmp_path):
    fcidump.from_scf(casci(H2, "sto-3g", (2, 2), 2, optimized=False)._scf, str(tmp_path / "dump"))
    with pytest.raises(InputError, match=f"{next(iter(option))} cannot be used.*an FCIDUMP"):
        solve(load_problem(tmp_path / "dump"), 2, **option)
    with pytest.raises(InputError, match="make it with load_problem"):
        solve(PySCFDriver().run(), 2, **option)


@pytest.mark.parametrize("option", [{"correction": "mp2"}, {"optimize_orbitals": "yes"}])
def test_bad_values_are_refused_by_name(option):
    with pytest.raises(InputError, match=next(iter(option))):
        solve(load_problem(H2), 2, **option)


@pytest.mark.parametrize("false_gap", [1.3e-4, -1.3e-4, 1e-9])
def test_a_residual_that_closes_a_faint_perturbers_gap_adds_no_energy(false_gap):
    norms, orbital_gaps = np.array([1e-2, 1e-3, 1e-6, 1.2e-6]), np.full(4, 0.3)
    gaps = np.array([1.0, 0.05, 0.8, false_gap])  # the second is a true intruder, which stays
    _, energy = corrections.sum_perturbers(norms, (gaps - orbital_gaps) * norms, orbital_gaps)
    assert energy == pytest.approx(-(1e-2 / 1.0 + 1e-3 / 0.05 + 1e-6 / 0.8), abs=1e-12)
