"""What a run gets when the user names no model, and what excitations count from."""

import re

import numpy as np
import pytest
from pyscf import gto, mcscf, mrpt, scf
from pyscf.tools import fcidump, molden
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit_aer import AerSimulator

from qiskit_excited import (
    InputError,
    ProblemTooLargeError,
    Spectrum,
    load_problem,
    solve,
)
from qiskit_excited.molecules.basis import diffuse_basis
from qiskit_excited.solvers.registry import METHODS
from test.chemistry.references import EV, casci
from test.diagnostics import reports
from test.helpers import WATER, chain, exact, full_ci, molecule
from test.shots import ShotEstimator

H2, LIH = chain(2, 0.735), "Li 0 0 0; H 0 0 1.6"
FORMALDEHYDE = (
    "C 0 0 -0.60298484; O 0 0 0.60539374; H 0 0.93467276 -1.18217429; H 0 -0.93467276 -1.18217429"
)
# QUEST's best estimates in eV (Loos, Jacquemin and co-workers).
WATER_STATES = {(3, "B1"): 7.248, (1, "B1"): 7.626, (3, "A2"): 9.238}


def gaps(spectrum):
    return np.array([state.excitation_energy for state in spectrum.states])


def test_a_file_alone_gives_the_real_spectrum(tmp_path):
    (tmp_path / "water.xyz").write_text("3\n\n" + WATER.replace("; ", "\n"))
    spectrum = solve(tmp_path / "water.xyz")
    assert [(s.multiplicity, s.irrep) for s in spectrum.states[1:]] == list(WATER_STATES)
    assert gaps(spectrum)[1:] * EV == pytest.approx(list(WATER_STATES.values()), abs=0.15)
    assert len(str(spectrum).splitlines()) <= 16
    assert all(part in str(spectrum) for part in ("aug-cc-pvdz", "(4e,5o)", "163.", "Rydberg"))


def test_a_named_basis_gives_the_model_as_described():
    spectrum = solve(LIH, 3, basis="6-31g", active_space=(2, 4))
    expected = full_ci(LIH, 3, basis="6-31g", active_space=(2, 4))[0]
    assert spectrum.energies == pytest.approx(expected, abs=1e-7)
    assert all(f"{energy:.6f}" in str(spectrum) for energy in spectrum.energies)


def test_a_size_alone_leaves_the_orbitals_to_the_screening():
    spectrum = solve(WATER, 3, active_space=(2, 3))
    assert spectrum.run["active_space"] == [2, 3]
    assert gaps(spectrum)[1:] * EV == pytest.approx([7.248, 7.626], abs=0.3)


@pytest.mark.parametrize(
    ("geometry", "size"),
    [
        (WATER, (2, 2)),
        (WATER, (6, 4)),
        (WATER, (10, 9)),
        ("N 0 0 0; H 0 0.8 0.64; H 0 -0.8 0.64", (3, 5)),
        ("O 0 0 0; H 0 0 0.97", (5, 4)),
        ("N 0 0 0; N 0 0 1.1", (6, 5)),
    ],
)
def test_the_screening_fills_exactly_the_size(geometry, size):
    problem = load_problem(geometry, basis="6-31g", active_space=size, active_orbitals="auto")
    assert (sum(problem.num_particles), problem.num_spatial_orbitals) == size
    reference = scf.RHF(gto.M(atom=geometry, basis="6-31g", spin=None, verbose=0)).run().e_tot
    assert problem.reference_energy == pytest.approx(reference, abs=2e-3)


def test_auto_implies_pyscfs_casscf_and_nevpt2_and_each_can_be_switched_off():
    problem = load_problem(H2, basis="6-31g", active_space="auto", max_orbitals=2, states=1)
    mean_field = scf.RHF(gto.M(atom=H2, basis="6-31g", verbose=0)).run()
    optimized = mcscf.CASSCF(mean_field, 2, 2).run(conv_tol=1e-11)
    corrected = optimized.e_tot + mrpt.NEVPT(optimized).kernel()
    assert solve(problem, 1).energies[0] == pytest.approx(corrected, abs=1e-5)
    uncorrected = solve(problem, 1, correction="none").energies[0]
    assert uncorrected == pytest.approx(optimized.e_tot, abs=1e-7)
    plain = solve(problem, 1, optimize_orbitals=False, correction="none")
    fixed = mcscf.CASCI(mean_field, 2, 2)
    info = problem.orbital_info
    fixed.kernel(np.hstack([info.coefficients, info.virtual_coefficients]))
    assert plain.energies[0] == pytest.approx(fixed.e_tot, abs=1e-7)


def test_an_estimator_without_vectors_gets_the_correction_that_it_can_have():
    problem = load_problem(H2, basis="6-31g", active_space="auto", max_orbitals=2, states=1)
    options = {"optimize_orbitals": False}
    measured = solve(problem, 1, estimator=StatevectorEstimator(), **options)
    expected = solve(problem, 1, correction="tpbe", **options)
    assert measured.energies == pytest.approx(expected.energies, abs=1e-5)


def test_a_basis_with_too_many_orbitals_gets_the_automatic_space():
    with reports("automatic-active-space"):
        spectrum = solve(WATER, 3, basis="aug-cc-pvdz")
    assert gaps(spectrum)[1:] * EV == pytest.approx([7.248, 7.626], abs=0.3)
    with pytest.raises(ProblemTooLargeError):
        solve(WATER, 3, basis="aug-cc-pvdz", active_space=(8, 30))


def test_files_with_a_model_keep_it(tmp_path):
    mean_field = scf.RHF(gto.M(atom=H2, basis="6-31g", verbose=0)).run()
    fcidump.from_scf(mean_field, str(tmp_path / "h2.fcidump"))
    molden.from_scf(mean_field, str(tmp_path / "h2.molden"))
    for name in "h2.fcidump", "h2.molden":
        for size in None, (2, 2):
            expected = full_ci(H2, 3, basis="6-31g", active_space=size)[0]
            found = solve(tmp_path / name, 3, active_space=size).energies
            assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "atoms", ["C6 H6", "C4 H4 N2 O2", "C10 H8", "Cu1 H1", "K1 H1", "C1 H3 I1", "Fe1 C10 H10"]
)
def test_the_basis_is_diffuse_and_affordable_for_any_size(atoms):
    counts = re.findall(r"([A-Za-z]+)(\d+)", atoms)
    symbols = [symbol for symbol, count in counts for _ in range(int(count))]
    entries = [entry.strip().split("=") for entry in diffuse_basis(symbols).split(",")]
    basis = {entry[0] if len(entry) == 2 else "default": entry[-1] for entry in entries}
    chained = [(symbol, (0, 0, 2.0 * n)) for n, symbol in enumerate(symbols)]
    built = gto.M(atom=chained, basis=basis, spin=None, verbose=0)
    assert built.nao <= 280
    assert min(built.bas_exp(shell).min() for shell in range(built.nbas)) < 0.05


def test_an_element_without_a_diffuse_basis_is_refused():
    with pytest.raises(InputError, match="Pr"):
        solve("Pr 0 0 0", charge=3)


def test_states_that_a_default_space_cannot_serve_are_flagged():
    problem = load_problem(WATER, basis="6-31+g", active_space="auto", states=2)
    with reports("active-space-too-small"):
        spectrum = solve(problem, 5, optimize_orbitals=False, correction="none")
    assert (spectrum.states[0].converged, spectrum.states[-1].converged) == (True, False)


def test_triplets_count_from_the_singlet_ground_state(tmp_path):
    spectrum = solve(load_problem(FORMALDEHYDE, active_space=(4, 3)), 2, multiplicity=3)
    roots = full_ci(FORMALDEHYDE, 4, active_space=(4, 3))[0]
    assert spectrum.energies == pytest.approx(roots[[1, 3]], abs=1e-7)
    assert gaps(spectrum) == pytest.approx(roots[[1, 3]] - roots[0], abs=1e-7)
    assert [state.oscillator_strength for state in spectrum.states] == [0, 0]
    assert spectrum.result.eigenvalues.shape == (2,)
    spectrum.save(tmp_path / "triplets.json")
    assert Spectrum.load(tmp_path / "triplets.json") == spectrum


@pytest.mark.parametrize("method", METHODS)
def test_one_irreps_strengths_count_from_the_ground_state(method):
    spectrum = solve(molecule("h2"), 2, method=method, irrep="B1u")
    roots = exact("h2", 4)
    assert gaps(spectrum) == pytest.approx(roots[1:3] - roots[0], abs=1e-6)
    assert spectrum.ground_state.energy == pytest.approx(roots[0], abs=1e-6)
    # By PySCF's FCI and transition density matrix.
    assert spectrum.states[1].oscillator_strength == pytest.approx(0.8706, abs=1e-4)


def test_singlets_count_from_a_triplet_ground_state():
    oxygen = load_problem("O 0 0 0; O 0 0 1.21", active_space=(2, 2))
    roots, singlets = solve(oxygen, 4).energies, solve(oxygen, 3, multiplicity=1)
    assert singlets.ground_state.term == "3Σg-"
    assert gaps(singlets) == pytest.approx(roots[1:] - roots[0], abs=1e-7)


@pytest.mark.parametrize("irrep", ["B1", "B2"])
def test_either_member_of_a_degenerate_ground_level_is_the_ground_state(irrep):
    spectrum = solve(load_problem("O 0 0 0; H 0 0 0.97", active_space=(5, 3)), 1, irrep=irrep)
    assert (spectrum.ground_state, spectrum.states[0].excitation_energy) == (None, 0)


def test_optimised_orbitals_serve_the_ground_state_too():
    problem = load_problem(LIH, basis="6-31g", active_space=(2, 2))
    spectrum = solve(problem, 1, multiplicity=3, optimize_orbitals=True)
    ground, triplet = casci(LIH, "6-31g", (2, 2), 2, optimized=True).e_tot
    assert spectrum.energies == pytest.approx([triplet], abs=2e-5)
    assert gaps(spectrum) == pytest.approx([triplet - ground], abs=2e-5)


def test_a_correction_is_added_to_the_ground_state_too():
    problem = load_problem(LIH, basis="6-31g", active_space=(2, 2))
    every = solve(problem, 2, correction="nevpt2").states[1]
    alone = solve(problem, 1, multiplicity=3, correction="nevpt2").states[0]
    assert alone.excitation_energy == pytest.approx(every.excitation_energy, abs=1e-7)


@pytest.mark.parametrize("train", ["device", "simulator"])
@pytest.mark.parametrize("method", ["adapt-vqd", "qeom"])
def test_on_shots_the_gap_to_the_ground_state_is_measured(method, train):
    backend = BackendEstimatorV2(backend=AerSimulator(seed_simulator=1))
    estimator = ShotEstimator(0.01, seed=1) if train == "device" else backend
    options = {"method": method, "train": train, "estimator": estimator}
    (triplet,) = solve(molecule("h2"), 1, multiplicity=3, **options).states
    ground, expected = exact("h2", 2)
    assert 0 < triplet.excitation_energy_std < 0.01
    error = triplet.excitation_energy - (expected - ground)
    assert abs(error) < 4 * triplet.excitation_energy_std


def test_options_for_each_state_do_not_reach_the_ground_state():
    spectrum = solve(molecule("h2"), 2, method="ssvqe", irrep="B1u", weights=[2, 1])
    roots = exact("h2", 3)
    assert gaps(spectrum) == pytest.approx(roots[1:] - roots[0], abs=1e-6)
