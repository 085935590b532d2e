"""Scans with optimised orbitals and corrections."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest

from qiskit_excited import (
    InputError,
    load_problem,
    load_problems,
    scan,
    solve,
)
from qiskit_excited.workflows.scans import chain
from test.chemistry.references import EV, casci, corrected
from test.diagnostics import reports

LENGTHS = 1.4, 1.6, 1.8
OPTIONS = {"optimize_orbitals": True, "correction": "nevpt2"}


@cache
def frames():
    return load_problems(
        "Li 0 0 0; H 0 0 1.6", stretch=(1, 2, 1.4, 1.8, 3), basis="6-31g", active_space=(2, 2)
    )


@cache
def whole():
    return scan(frames(), 3, **OPTIONS)


def test_each_point_is_pyscfs():
    for length, energies in zip(LENGTHS, whole().curves, strict=True):
        states = casci(f"Li 0 0 0; H 0 0 {length}", "6-31g", (2, 2), 3, optimized=True)
        assert energies == pytest.approx(corrected(states, "nevpt2"), abs=2e-5)
    assert whole().followed_by == "overlap"
    assert min(np.diag(overlaps).min() for overlaps in whole().overlaps[1:]) > 0.95
    assert "optimised the orbitals classically" in whole().report(verbose=True)


def test_a_stopped_scan_resumes_from_its_last_orbitals(tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    path, counts = tmp_path / "scan.json", []
    with reports("scan-stopped"):
        scan(frames(), 3, path=path, callback=interrupt, **OPTIONS)
    saved = path.read_text()
    resumed = scan(frames(), 3, path=path, callback=lambda done, _: counts.append(done), **OPTIONS)
    assert counts == [2, 3]
    assert resumed.curves == pytest.approx(whole().curves, abs=1e-9)
    assert resumed.overlaps[2] == pytest.approx(whole().overlaps[2], abs=1e-5)
    path.write_text(
        saved.replace('"coefficients": "', '"coefficients": "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA')
    )
    with pytest.raises(InputError, match="remove it or name another file"):
        scan(frames(), 3, path=path, **OPTIONS)


def test_an_executor_gives_the_same_curves():
    with ThreadPoolExecutor(2) as executor:
        result = scan(frames(), 3, executor=executor, **OPTIONS)
    assert result.curves == pytest.approx(whole().curves, abs=1e-9)


@pytest.mark.slow
def test_all_points_average_a_state_that_is_among_the_lowest_only_somewhere():
    # Between these lengths, the quartet falls below the excited doublet.
    options = {"basis": "6-31g", "active_space": (5, 4), "stretch": (1, 2, 1.2, 1.4, 2)}
    result = scan(load_problems("O 0 0 0; H 0 0 1", **options), 3, optimize_orbitals=True)
    assert [point.states[2].multiplicity for point in result.points] == [2, 4]
    for point in result.points:
        averaged = point.run["optimization"]["averaged"]
        assert sorted(block["multiplicity"] for block in averaged) == [2, 2, 2, 4]


@pytest.mark.slow
def test_curves_are_smooth_where_an_active_orbital_gives_way():
    water = "O; H 1 0.958; H 1 0.958 2 104.5"
    series = load_problems(water, stretch=(1, 2, 0.9, 1.6, 8), basis="6-31g", active_space=(4, 4))
    ground = scan(series, 3, **OPTIONS).curves[:, 0]
    # The curvature of a Morse-like curve falls all the way.
    assert (np.diff(ground, 3) < 0).all()


def test_a_jump_that_cannot_be_mended_is_reported(monkeypatch):
    expected = whole().curves[:2]
    monkeypatch.setattr(chain, "SAME_CHARACTER", 1.0)
    with reports("orbitals-jump"):
        result = scan(frames()[:2], 3, **OPTIONS)
    assert result.curves == pytest.approx(expected, abs=2e-5)


def test_other_molecules_are_optimised_each_on_its_own():
    geometries = "H 0 0 0; H 0 0 0.735", "Li 0 0 0; H 0 0 1.6"
    problems = [load_problem(each, basis="6-31g", active_space=(2, 2)) for each in geometries]
    with reports("followed-by-labels"):
        result = scan(problems, 3, optimize_orbitals=True)
    for geometry, point in zip(geometries, result.points, strict=True):
        expected = casci(geometry, "6-31g", (2, 2), 3, optimized=True).e_tot
        assert point.energies == pytest.approx(expected, abs=2e-5)


def bent_to_linear(tmp_path, max_orbitals):
    halves = np.radians([55, 70, 80, 90])
    bonds = 1.02 * np.column_stack([np.sin(halves), np.cos(halves)])
    path = tmp_path / "nh2.xyz"
    path.write_text("".join(f"3\n\nN 0 0 0\nH 0 {y} {z}\nH 0 {-y} {z}\n" for y, z in bonds))
    options = {"active_space": "auto", "states": 2, "max_orbitals": max_orbitals}
    return scan(load_problems(path, basis="6-31g", **options), 2, optimize_orbitals=True)


@pytest.mark.slow
def test_the_curves_of_a_degenerate_level_meet_where_the_molecule_is_linear(tmp_path):
    gaps = np.ptp(bent_to_linear(tmp_path, 8).curves, axis=1)
    assert (np.diff(gaps) < 0).all()
    assert gaps[-1] * EV < 0.002


@pytest.mark.slow
def test_without_room_for_the_whole_shell_a_warning_says_that_they_may_not(tmp_path):
    with reports("symmetry-broken", among_others=True):
        bent_to_linear(tmp_path, 3)


def diatomic(tmp_path, first, second, lengths, **options):
    path = tmp_path / "frames.xyz"
    path.write_text("".join(f"2\n\n{first} 0 0 0\n{second} 0 0 {r}\n" for r in lengths))
    return load_problems(path, **options)


@pytest.mark.slow
@pytest.mark.parametrize("lengths", [(1.275, 1.355, 1.6, 2.0), (2.0, 1.6, 1.355)])
def test_no_point_stays_in_a_neighbours_higher_minimum(tmp_path, lengths):
    """The values are from PySCF's CASSCF of two Pi levels and the lowest A1 and A2 doublets."""
    series = diatomic(tmp_path, "C", "F", lengths, basis="6-31g", active_space=(7, 6))
    result = scan(series, 3, multiplicity=2, optimize_orbitals=True)
    point = result.points[lengths.index(1.355)]
    assert point.energies == pytest.approx([-137.157910, -137.157910, -136.912469], abs=1e-5)
    assert [state.term for state in point.states] == ["2Π", "2Π", "2Δ"]
    delta = result.state_curves[lengths.index(1.355)][2]
    assert np.isfinite(result.curves[:, delta]).tolist() == [r < 1.5 for r in lengths]


@pytest.mark.slow
def test_a_stop_after_a_further_state_has_turned_up_loses_no_point(tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    series = diatomic(tmp_path, "O", "H", (1.2, 1.4), basis="6-31g", active_space=(5, 4))
    options = {"optimize_orbitals": True, "path": tmp_path / "oh.json"}
    with reports("scan-stopped"):
        scan(series, 3, callback=interrupt, **options)
    first, second = (p.run["optimization"]["averaged"] for p in scan(series, 3, **options).points)
    assert sorted(map(str, first)) == sorted(map(str, second))


@pytest.mark.slow
def test_an_automatic_space_implies_one_average_and_a_correction():
    options = {"stretch": (1, 2, 1.5, 1.7, 2), "basis": "6-31g", "states": 3, "max_orbitals": 3}
    series = load_problems("Li 0 0 0; H 0 0 1.6", active_space="auto", **options)
    implied = scan(series, 3)
    assert implied.curves == pytest.approx(scan(series, 3, **OPTIONS).curves, abs=1e-9)
    plain = scan(series, 3, optimize_orbitals=False, correction="none")
    assert (plain.curves > implied.curves).all()


@pytest.mark.slow
def test_an_automatic_space_of_a_given_size_serves_the_far_end_too():
    water = "O; H 1 0.958; H 1 0.958 2 104.5"
    options = {"basis": "6-31g", "active_space": (4, 4), "active_orbitals": "auto", "states": 2}
    series = load_problems(water, stretch=(1, 2, 0.95, 2.6, 5), **options)
    assert {(f.problem.num_spatial_orbitals, *f.problem.num_particles) for f in series} == {
        (4, 2, 2)
    }
    # Once the bond is broken, its singlet and triplet are nearly degenerate.
    far = solve(series[-1].problem, 2, optimize_orbitals=False, correction="none")
    assert sorted(state.multiplicity for state in far.states) == [1, 3]
    assert far.states[1].excitation_energy * EV < 0.5
