from dataclasses import replace

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from qiskit.primitives import StatevectorEstimator
from qiskit_nature.second_q.drivers import PySCFDriver

from qiskit_excited import load_problem, scan, solve
from qiskit_excited.chemistry.following import follow
from qiskit_excited.molecules.frames import load_problems
from qiskit_excited.molecules.lowdin import carried
from qiskit_excited.molecules.nature import space_of
from qiskit_excited.results.spectrum import Spectrum, SpectrumState
from qiskit_excited.workflows.scans.point import Wavefunctions, squared_overlaps
from test.diagnostics import reports
from test.helpers import chain, full_ci, rectangle

SIDES = [0.7, 0.8, 0.9, 1.0, 1.1, 1.2]


def rectangles(sides):
    return load_problems("".join(f"4\n\n{rectangle(s)}\n".replace("; ", "\n") for s in sides))


def made_up(*states):
    """A spectrum of (energy, multiplicity, irrep)."""
    return Spectrum(
        "vqd", tuple(SpectrumState(e, 0, 0, 0, m, None, i, None, None, True) for e, m, i in states)
    )


@pytest.mark.parametrize("is_series", [True, False])
def test_h4_triplets_cross_at_the_square(is_series):
    problems = rectangles(SIDES) if is_series else [load_problem(rectangle(s)) for s in SIDES]
    result = scan(problems, 6)
    for side, row in zip(SIDES, result.curves, strict=True):
        assert np.sort(row)[:6] == pytest.approx(full_ci(rectangle(side), 6)[0], abs=1e-6)
    first, second = result.state_curves[2][4:]
    gap = result.curves[:, second] - result.curves[:, first]
    assert gap[2] > 0.05
    assert gap[3] == pytest.approx(0, abs=1e-6)
    assert gap[4] < -0.05
    # At the first point a singlet is sixth; it leaves as the second triplet enters.
    assert np.isnan(gap).tolist() == [True] + [False] * 5
    assert np.isfinite(result.curves[:, 5]).tolist() == [True] + [False] * 5
    assert result.followed_by == "overlap"


def test_states_that_swap_at_the_edge_of_k_are_not_joined():
    result = scan(rectangles(SIDES[2:5]), 5)
    assert result.state_curves[0][4] != result.state_curves[2][4]


def test_a_degenerate_level_cut_by_k_stays_one_curve():
    frames = load_problems("Li 0 0 0; H 0 0 1", stretch=(1, 2, 1.5, 3.0, 7), freeze_core=True)
    result = scan(frames, 4)
    for length, row in zip(result.coordinates, result.curves, strict=True):
        assert row == pytest.approx(full_ci(f"Li 0 0 0; H 0 0 {length}", 4, frozen=1)[0], abs=1e-6)


def test_overlap_follows_a_crossing_that_no_label_shows():
    """In the two H2 molecules, far apart and askew, the local triplets trade places."""
    lengths = [0.64, 0.70, 0.78, 0.84]
    geometries = [f"H 0 0 0; H 0 0 {r}; H 9 1 0; H 9.3 1.4 0.5454" for r in lengths]
    result = scan([load_problem(geometry) for geometry in geometries], 3)
    assert result.terms == ("1A", "3A", "3A")
    fixed, stretched = (result.curves[:, 1:] - result.curves[:, :1]).T
    assert np.ptp(fixed) < 1e-4
    gaps = [np.diff(full_ci(chain(2, r), 2)[0])[0] for r in lengths]
    assert stretched == pytest.approx(gaps, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"mapper": "parity"}, {"mapper": "bravyi-kitaev"}, {"method": "ssvqe"}, {"method": "cqe"}],
    ids=str,
)
def test_overlaps_equal_those_of_pyscf(options):
    geometries = [f"Li 0 0 0; H 0 0 {length}" for length in (1.6, 2.6)]
    fields = [scf.RHF(gto.M(atom=g, basis="sto-3g", verbose=0)).run() for g in geometries]
    vectors = []
    for field in fields:
        casci = mcscf.CASCI(field, 5, 2)
        casci.fcisolver.nroots = 3
        # The frozen orbital is put back, filled in every determinant.
        filled = fci.cistring.make_strings(range(6), 2) & 1 == 1
        whole = np.zeros((3, 15, 15))
        whole[np.ix_(range(3), filled, filled)] = casci.kernel()[2]
        vectors.append(whole)
    moved = carried(fields[0].mo_coeff, fields[0].mol, fields[1].mol)
    orbitals = moved.T @ fields[1].get_ovlp() @ fields[1].mo_coeff
    expected = [
        [fci.addons.overlap(a, b, 6, (2, 2), orbitals) ** 2 for b in vectors[1]] for a in vectors[0]
    ]
    result = scan([load_problem(g, freeze_core=True) for g in geometries], 3, **options)
    assert result.overlaps[1] == pytest.approx(np.array(expected), abs=5e-3)


@pytest.mark.parametrize("cause", ["primitives", "driver"])
def test_without_overlaps_it_follows_labels_and_says_so(cause):
    geometries = [chain(2, 0.7), chain(2, 0.9)]
    with reports("followed-by-labels"):
        result = (
            scan([PySCFDriver(geometry).run() for geometry in geometries], 2)
            if cause == "driver"
            else scan(map(load_problem, geometries), 2, estimator=StatevectorEstimator())
        )
    assert result.followed_by == "labels"
    assert result.curves == pytest.approx(
        np.array([full_ci(g, 2)[0] for g in geometries]), abs=1e-6
    )


def test_labels_carry_curves_through_a_crossing_and_a_gap():
    points = [
        made_up((0, 1, "A"), (1, 3, "B"), (2, 1, "A")),
        None,
        made_up((0, 3, "B"), (1, 1, "A"), (2, 1, "B")),
        made_up((0, 3, "B"), (1, 1, "A"), (2, 1, "A")),
    ]
    assert follow(points, [None] * 4) == [(0, 1, 2), (), (1, 0, 3), (1, 0, 2)]


def test_a_state_that_leaves_is_not_joined_to_one_of_its_own_symmetry():
    point = made_up((0, 1, "A"), (1, 1, "A"))
    assert follow([point, point], [None, np.diag([0.95, 0.2])]) == [(0, 1), (0, 2)]


def test_a_degenerate_level_may_mix_freely():
    point = made_up((0, 1, "A"), (0, 1, "A"), (0, 1, "A"))
    assert sorted(follow([point, point], [None, np.full((3, 3), 0.22)])[1]) == [0, 1, 2]


def tetrahedra(lengths):
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
    rows = ("".join(f"H {x} {y} {z}\n" for x, y, z in r * corners) for r in lengths)
    return load_problems("".join(f"5\n\nC 0 0 0\n{each}" for each in rows), active_space=(6, 4))


@pytest.mark.parametrize("k", [2, 3])
def test_a_triply_degenerate_level_cut_by_k_stays_whole_curves(k):
    series = tetrahedra(np.linspace(1.3, 1.45, 4))
    spectra = [solve(frame.problem, 4) for frame in series]
    assert np.ptp([each.energies[1:] for each in spectra], axis=1).max() < 1e-6
    # Which members k keeps is a matter of chance, so each point is given others.
    members = [np.roll([1, 2, 3], shift)[: k - 1].tolist() for shift in range(4)]
    whole = [Wavefunctions.of(each._solved.states, (3, 3)) for each in spectra]
    kept = [
        replace(w, amplitudes=w.amplitudes[[0, *m]]) for w, m in zip(whole, members, strict=True)
    ]
    overlaps = [
        squared_overlaps(kept[i], kept[i + 1], *(space_of(f.problem) for f in series[i : i + 2]))
        for i in range(3)
    ]
    points = [replace(each, states=each.states[:k]) for each in spectra]
    assert [sorted(curves) for curves in follow(points, [None, *overlaps])] == [[*range(k)]] * 4
    expected = np.array([each.energies[:k] for each in spectra])
    assert scan(series, k).curves == pytest.approx(expected, abs=1e-6)


def test_labels_join_the_members_of_a_degenerate_level():
    points = [made_up((0, 2, irrep)) for irrep in ("B1", "B2", "B1")]
    points = [replace(p, states=(replace(p.states[0], term="2Π"),)) for p in points]
    assert follow(points, [None] * 3) == [(0,)] * 3
