"""Geometry searches, against minima and crossings that PySCF's own solver locates."""

import json
import sys

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, mrpt
from scipy.optimize import minimize_scalar

from qiskit_excited import (
    ConvergenceWarning,
    InputError,
    OptimizedGeometry,
    load_problem,
    load_problems,
    optimize_geometry,
    solve,
)
from qiskit_excited.core.progress import progress_to
from qiskit_excited.reports.geometry_tables import internal_coordinates
from qiskit_excited.workflows.geometries import search
from test.diagnostics import reports

EV = 27.211386
H2 = "H 0 0 0; H 0 0 0.9"
LIH = "Li 0 0 0; H 0 0 {}"
STRAIGHT_WATER = "O 0 0 0; H 0 0 0.95; H 0 0 -0.95"


def distances(positions):
    return np.linalg.norm(positions[:, None] - positions, axis=2)


def molecule_at(result, step=-1, **options):
    atoms = list(zip(result.symbols, result.steps[step].positions, strict=True))
    return gto.M(atom=atoms, verbose=0, **options)


def averaged_lih(length):
    method = gto.M(atom=LIH.format(length), verbose=0).RHF().run()
    return mcscf.CASSCF(method, 2, 2).fix_spin_(ss=0).state_average_([0.5, 0.5]).run(conv_tol=1e-12)


def with_nevpt2(casscf):
    casci = mcscf.CASCI(casscf._scf, 2, 2).fix_spin_(ss=0)
    casci.fcisolver.nroots = 2
    casci.kernel(casscf.mo_coeff)
    return casci.e_tot + [mrpt.NEVPT(casci, root=root).kernel() for root in (0, 1)]


@pytest.fixture(scope="module")
def relaxed_lih():
    problem = load_problem(LIH.format(1.6), active_space=(2, 2))
    return optimize_geometry(
        problem, 1, multiplicity=1, optimize_orbitals=True, correction="nevpt2"
    )


def test_an_excited_state_relaxes_to_pyscfs_minimum(relaxed_lih):
    best = minimize_scalar(lambda r: averaged_lih(r).e_states[1], (1.6, 1.9), tol=1e-4)
    assert relaxed_lih.converged
    assert distances(relaxed_lih.positions)[0, 1] == pytest.approx(best.x, abs=2e-3)
    assert relaxed_lih.steps[-1].energies[1] == pytest.approx(best.fun, abs=1e-6)


def test_the_three_energies_have_the_correction_of_both_ends(relaxed_lih):
    lengths = 1.6, distances(relaxed_lih.positions)[0, 1]
    start, end = (with_nevpt2(averaged_lih(length)) for length in lengths)
    found = relaxed_lih.vertical_energy, relaxed_lih.adiabatic_energy, relaxed_lih.emission_energy
    expected = start[1] - start[0], end[1] - start[0], end[1] - end[0]
    np.testing.assert_allclose(found, expected, atol=2e-5)
    for part in "NEVPT2", f"{expected[2] * EV:.3f}", f"{lengths[1]:.3f}", "Converged in":
        assert part in str(relaxed_lih)
    uncorrected = f"{np.ptp(relaxed_lih.steps[-1].energies) * EV:.3f}"
    assert uncorrected not in str(relaxed_lih)
    assert uncorrected in relaxed_lih.report(verbose=True)


@pytest.mark.parametrize("is_optimized", [False, True])
def test_a_triplet_counts_from_the_singlet_ground_state(is_optimized):
    def energies(length):
        method = gto.M(atom=f"C 0 0 0; O 0 0 {length}", verbose=0).RHF().run(conv_tol=1e-12)
        if is_optimized:  # the ground state and both components of the triplet
            return mcscf.CASSCF(method, 3, 2).state_average_([1 / 3] * 3).run().e_states
        casci = mcscf.CASCI(method, 3, 2)
        casci.fcisolver.nroots = 2
        return casci.kernel()[0]

    model = {"basis": "sto-3g", "active_space": (2, 3), "optimize_orbitals": is_optimized}
    found = optimize_geometry("C 0 0 0; O 0 0 1.15", 0, multiplicity=3, **model)
    start, end = energies(1.15), energies(distances(found.positions)[0, 1])
    np.testing.assert_allclose(
        (found.vertical_energy, found.adiabatic_energy, found.emission_energy),
        (start[1] - start[0], end[1] - start[0], end[1] - end[0]),
        atol=2e-5,
    )
    assert "order has changed" not in str(found)


@pytest.mark.slow
def test_an_automatic_space_implies_optimised_orbitals_and_a_correction():
    problem = load_problem(
        LIH.format(1.6), basis="6-31g", active_space="auto", states=2, multiplicity=1
    )
    implied = optimize_geometry(problem, 1, multiplicity=1)
    plain = optimize_geometry(problem, 1, multiplicity=1, optimize_orbitals=True, correction="none")
    np.testing.assert_allclose(implied.positions, plain.positions, atol=1e-5)
    assert plain.steps[0].corrected_energies is None
    corrected = solve(problem, 2, multiplicity=1, optimize_orbitals=True, correction="nevpt2")
    np.testing.assert_allclose(implied.steps[0].corrected_energies, corrected.energies, atol=1e-5)


def test_the_files_are_read_back(relaxed_lih, tmp_path):
    relaxed_lih.save(tmp_path / "lih.json")
    relaxed_lih.save_xyz(tmp_path / "last.xyz")
    relaxed_lih.save_xyz(tmp_path / "all.xyz", trajectory=True)
    assert OptimizedGeometry.load(tmp_path / "lih.json") == relaxed_lih
    atoms = load_problem(tmp_path / "last.xyz").molecule.coords
    np.testing.assert_allclose(np.array(atoms) * 0.52917721092, relaxed_lih.positions, atol=1e-6)
    assert len(load_problems(tmp_path / "all.xyz")) == len(relaxed_lih.steps)
    (axes,) = relaxed_lih.plot(tmp_path / "lih.svg").axes
    assert [line.get_label() for line in axes.lines] == ["S$_{0}$", "S$_{1}$", "followed"]


def test_a_radical_in_hartree_fock_orbitals_ends_where_pyscfs_energy_is_least():
    problem = load_problem("Be 0 0 0; H 0 0 1.5", spin=1, active_space=(3, 5))

    def energy(length):
        method = gto.M(atom=f"Be 0 0 0; H 0 0 {length}", spin=1, verbose=0).ROHF()
        return mcscf.CASCI(method.run(conv_tol=1e-12), 5, 3).kernel()[0]

    best = minimize_scalar(energy, (1.2, 1.4), tol=1e-4).x
    found = optimize_geometry(problem, 0)
    assert distances(found.positions)[0, 1] == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("displacement", [search.FIRST_DISPLACEMENT, 1e-9])
def test_a_symmetric_saddle_point_is_left(monkeypatch, displacement):
    # Without a first displacement, only the test of the curvature can bend the molecule.
    monkeypatch.setattr(search, "FIRST_DISPLACEMENT", displacement)
    result = optimize_geometry(load_problem(STRAIGHT_WATER, active_space=(4, 3)), 0)
    lengths = distances(result.positions)
    assert result.converged
    assert 95 < np.degrees(2 * np.arcsin(lengths[1, 2] / 2 / lengths[0, 1])) < 105
    method = molecule_at(result).RHF().run(conv_tol=1e-12)
    assert np.abs(mcscf.CASCI(method, 3, 4).run().Gradients().kernel()).max() < 2e-4


def test_a_state_is_followed_when_the_roots_swap():
    # The B state of the water cation closes its angle, and sinks below the A state on the way.
    problem = load_problem("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", charge=1, active_space=(5, 4))
    result = optimize_geometry(problem, 2, max_steps=30)
    assert result.converged
    assert result.steps[0].followed == (2,)
    assert result.steps[-1].followed[0] < 2
    assert "The order has changed" in str(result)


@pytest.mark.slow
def test_a_crossing_of_two_spins_is_found():
    problem = load_problem("C 0 0 0; H 0 0.99 0.5; H 0 -0.99 0.5", active_space=(2, 2))
    result = optimize_geometry(problem, crossing=(0, 1), optimize_orbitals=True)
    assert result.converged
    assert sorted(result.steps[-1].multiplicities) == [1, 3]
    reference = mcscf.CASSCF(molecule_at(result).RHF().run(), 2, 2).state_average_([0.5, 0.5]).run()
    assert np.ptp(reference.e_states) * EV < 0.01
    assert result.gap == pytest.approx(np.ptp(reference.e_states), abs=1e-5)
    assert result.emission_energy is None


def test_a_conical_intersection_is_found_at_the_equilateral_triangle():
    result = optimize_geometry(load_problem("H 0 0 0; H 0 0 1.3; H 0 1 0.5"), crossing=(0, 1))

    def energy(side):
        atoms = f"H 0 0 0; H 0 0 {side}; H 0 {side * 0.75**0.5} {side / 2}"
        return fci.FCI(gto.M(atom=atoms, spin=1, verbose=0).ROHF().run()).kernel()[0]

    best = minimize_scalar(energy, (1.1, 1.4), tol=1e-4).x
    assert result.gap * EV < 0.01
    np.testing.assert_allclose(distances(result.positions)[np.triu_indices(3, 1)], best, atol=5e-3)


def test_a_search_that_does_not_converge_keeps_its_last_geometry_and_goes_on(tmp_path):
    problem, path = load_problem(H2), tmp_path / "h2.json"
    with reports("geometry-unconverged"):
        first = optimize_geometry(problem, 0, max_steps=2, path=path)
    assert (first.converged, len(first.steps)) == (False, 3)
    assert "NOT CONVERGED" in str(first)
    assert "limit" in first.stopped
    assert OptimizedGeometry.load(path) == first
    second = optimize_geometry(problem, 0, path=path)
    assert (second.converged, second.steps[:3]) == (True, first.steps)
    assert distances(second.positions)[0, 1] == pytest.approx(0.7349, abs=2e-4)
    assert optimize_geometry(problem, 0, path=path) == second


def test_an_interrupted_search_resumes(tmp_path, relaxed_lih):
    def interrupt(news):
        if news[:2] == ("Moving the nuclei", 3):
            raise KeyboardInterrupt

    problem, path = load_problem(LIH.format(1.6), active_space=(2, 2)), tmp_path / "lih.json"
    options = {"multiplicity": 1, "optimize_orbitals": True, "correction": "nevpt2", "path": path}
    with progress_to(interrupt), reports("geometry-unconverged"):
        first = optimize_geometry(problem, 1, **options)
    assert (first.stopped, len(first.steps)) == ("interrupted", 3)
    resumed = optimize_geometry(problem, 1, **options)
    assert resumed.converged
    assert resumed.emission_energy == pytest.approx(relaxed_lih.emission_energy, abs=1e-4)


@pytest.mark.slow
def test_a_state_that_is_pushed_out_of_the_average_brings_a_further_root_in():
    # As the bond grows, states of other symmetries fall below the Pi state that is followed.
    model = {"basis": "sto-3g", "active_space": (6, 5), "optimize_orbitals": True}
    found = optimize_geometry("C 0 0 0; O 0 0 1.1", 1, multiplicity=1, **model)
    count = len(found.steps[-1].energies)
    assert (found.converged, found.doubts, count > 3) == (True, (), True)
    for end in 0, -1:  # both have the larger average
        casscf = mcscf.CASSCF(molecule_at(found, end).RHF().run(), 5, 6).fix_spin_(ss=0, shift=1)
        casscf.fcisolver.pspace_size = 100
        casscf = casscf.state_average_([1 / count] * count).run(conv_tol=1e-11)
        np.testing.assert_allclose(found.steps[end].energies, casscf.e_states, atol=2e-5)
    with reports("geometry-unconverged", among_others=True):
        fixed = optimize_geometry("C 0 0 0; O 0 0 1.1", 1, k=2, multiplicity=1, **model)
    assert "larger k" in fixed.stopped


@pytest.mark.slow
def test_after_an_active_orbital_is_swapped_the_start_has_those_of_the_end():
    model = {"basis": "sto-3g", "active_space": (2, 2), "optimize_orbitals": True}
    found = optimize_geometry("C 0 0 0; H 0 0.5 1; H 0 -0.5 1", 1, **model)
    assert (found.converged, found.doubts, found.run["jumped"]) == (True, (), True)
    casscf = mcscf.CASSCF(molecule_at(found, 0, symmetry="C2v").RHF().run(), 2, 2)
    orbitals = casscf.sort_mo_by_irrep({"A1": 1, "B1": 1}, {"A1": 2, "B2": 1})
    casscf = mcscf.CASSCF(molecule_at(found, 0).RHF().run(), 2, 2).state_average_([0.5, 0.5])
    casscf.run(np.array(orbitals), conv_tol=1e-11)
    np.testing.assert_allclose(found.steps[0].energies, casscf.e_states, atol=2e-5)


def test_orbitals_that_are_always_full_do_not_keep_a_search_from_converging():
    water, model = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", {"active_space": (5, 3), "charge": 1}
    found = optimize_geometry(water, 1, basis="sto-3g", optimize_orbitals=True, **model)
    casscf = mcscf.CASSCF(molecule_at(found, charge=1, spin=1).ROHF().run(), 3, 5)
    casscf = casscf.state_average_([0.5, 0.5]).run(max_cycle_micro=1, conv_tol=1e-11)
    assert found.converged
    np.testing.assert_allclose(found.steps[-1].energies, casscf.e_states, atol=1e-5)


def test_a_failure_within_a_step_keeps_the_last_geometry(monkeypatch):
    def fail(news):
        if news[:2] == ("Moving the nuclei", 3):
            raise MemoryError

    with progress_to(fail), pytest.warns(ConvergenceWarning):
        found = optimize_geometry(load_problem(H2), 0)
    assert (found.converged, len(found.steps)) == (False, 3)


def test_bends_and_twists_are_listed_where_they_change():
    flat = [[0, 0, 0], [0, 0, 1.3], [0, 0.9, -0.6], [0, -0.9, -0.6], [0, 0.9, 1.9], [0, -0.9, 1.9]]
    moved = np.array(flat)
    moved[4:] = [[0.9 * np.sin(1), 0.9 * np.cos(1), 1.9], [-0.9 * np.sin(1), -0.9 * np.cos(1), 1.9]]
    rows = list(internal_coordinates("CCHHHH", np.array([flat, moved])))
    assert (len(rows), rows[-1][0]) == (5 + 6 + 1, "H3-C1-C2-H5")
    np.testing.assert_allclose(rows[-1][2], [0, np.degrees(1)], atol=1e-9)
    moved = np.array(flat[:4])
    moved[1] = 1.3 * np.sin(0.5), 0, 1.3 * np.cos(0.5)
    bend = list(internal_coordinates("COHH", np.array([flat[:4], moved])))[-1]
    np.testing.assert_allclose(bend[2], [0, np.degrees(0.5)], atol=1e-9)


def test_two_searches_cannot_save_to_one_file(tmp_path):
    path, refusals = tmp_path / "h2.json", []

    def second_search(news):
        if news[0] == "Moving the nuclei" and not refusals:
            with pytest.raises(InputError, match="another run") as refusal:
                optimize_geometry(load_problem(H2), 0, path=path)
            refusals.append(refusal)

    with progress_to(second_search):
        first = optimize_geometry(load_problem(H2), 0, path=path)
    assert (len(refusals), OptimizedGeometry.load(path)) == (1, first)


def test_a_file_of_something_else_is_left_alone(tmp_path):
    path = tmp_path / "h2.json"
    optimize_geometry(load_problem(H2), 0, path=path)
    saved = path.read_text()
    for problem, state, differs in (
        (load_problem(H2), 1, "k, states"),
        (load_problem("H 0 0 0; H 0 0 0.8"), 0, "geometry"),
        (load_problem(H2, basis="6-31g"), 0, "orbitals"),
    ):
        with pytest.raises(InputError, match=f"differs in {differs}"):
            optimize_geometry(problem, state, path=path)
    assert path.read_text() == saved
    path.write_text(json.dumps({"format_version": 1, "states": []}))
    with pytest.raises(InputError, match="not a saved geometry search"):
        optimize_geometry(load_problem(H2), 0, path=path)


@pytest.mark.parametrize(
    ("part", "key", "value"),
    [
        ("run", "options", []),
        ("run", "notes", 3),
        ("resume", "orbitals", {"shape": [2, 2], "data": "?"}),
        ("resume", "vectors", {"shape": [0, 2, 2], "data": ""}),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, part, key, value):
    path = tmp_path / "h2.json"
    with pytest.warns(ConvergenceWarning):
        optimize_geometry(load_problem(H2), 0, max_steps=1, path=path)
    document = json.loads(path.read_text())
    document[part][key] = value
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="is damaged"):
        optimize_geometry(load_problem(H2), 0, path=path)


@pytest.mark.parametrize(
    ("atoms", "options", "cause"),
    [
        (H2, {}, "give either state"),
        (H2, {"state": 1, "crossing": (0, 1)}, "give either state"),
        (H2, {"crossing": (1, 1)}, "two different states"),
        (H2, {"state": -1}, "state must be"),
        (H2, {"state": 2, "k": 2}, "needs at least 3"),
        (H2, {"state": 9}, "asks for"),
        (H2, {"state": 0, "irrep": "Ag"}, "without symmetry"),
        ("He 0 0 0", {"state": 0}, "single atom"),
        (f"{H2}; ghost-He 0 2 0", {"state": 0}, "ghost atoms"),
    ],
)
def test_bad_input_is_refused(atoms, options, cause):
    with pytest.raises(InputError, match=cause):
        optimize_geometry(load_problem(atoms), **options)


def test_a_missing_geometric_is_named_with_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "geometric", None)
    with pytest.raises(InputError, match=r'pip install "\.\[geometry\]"'):
        optimize_geometry(load_problem(H2), 0)
