"""`point_group` and `symmetry_tolerance`, and the full groups behind them."""

import json

import numpy as np
import pytest
from pyscf import gto, scf
from qiskit_nature.second_q.drivers import MethodType

from qiskit_excited import InputError, MoleculeDriver, load_problem, load_problems, solve
from qiskit_excited.io.source import read_source
from qiskit_excited.molecules.full_groups import nearby_groups
from qiskit_excited.molecules.point_groups import GROUPS
from test.molecules.geometries import (
    WATER,
    as_frames,
    dihydride,
    rotated,
    twisted_ethylene,
    written,
)

N2 = "N 0 0 0; N 0 0 1.1"
METHANE = "C 0 0 0; H .6 .6 .6; H -.6 -.6 .6; H .6 -.6 -.6; H -.6 .6 -.6"


def shaken(atom, seed, size):
    (geometry,) = read_source(rotated(atom, seed)).content
    noise = np.random.default_rng(seed).uniform(-size, size, geometry.positions.shape)
    return written(geometry.symbols, geometry.positions + noise)


@pytest.mark.parametrize("group", GROUPS)
def test_every_subgroup_gives_the_same_energies(group, spectrum):
    problem = load_problem(rotated(N2, 3), active_space=(6, 6), point_group=group.lower())
    assert problem.orbital_info.point_group == group
    expected = spectrum(load_problem(N2, active_space=(6, 6)))
    np.testing.assert_allclose(spectrum(problem), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("atom", "name", "used"),
    [
        (N2, "D∞h", "D2h"),
        (N2, "Cinfv", "C2v"),
        (WATER, "C_{2v}", "C2v"),
        (WATER, "auto", "C2v"),
        (WATER, "mm2", "C2v"),
        (WATER, "C1h", "Cs"),
        (N2, "mmm", "D2h"),
        (N2, "V_h", "D2h"),
        (N2, "2/m", "C2h"),
        (N2, "S2", "Ci"),
        (METHANE, "Td", "C2v"),
        (twisted_ethylene(90), "D2d", "D2"),
    ],
)
def test_other_names_stand_for_a_subgroup_of_d2h(atom, name, used):
    size = (2, 2) if used == "D2" else None
    problem = MoleculeDriver(atom, point_group=name, active_space=size).run()
    assert problem.orbital_info.point_group == used


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("atom", "group"), [(WATER, "C2v"), (twisted_ethylene(0), "D2h")])
def test_a_wider_tolerance_moves_the_atoms_onto_the_group(atom, group, seed):
    rough = shaken(atom, seed, 0.003)
    assert load_problem(rough).orbital_info.point_group in ("C1", "Cs")
    problem = load_problem(rough, symmetry_tolerance=0.03)
    assert problem.orbital_info.point_group == group
    moved = gto.M(atom=list(problem.orbital_info.atoms), unit="bohr", verbose=0)
    assert np.abs(moved.atom_coords() - gto.M(atom=rough).atom_coords()).max() < 0.02
    assert problem.reference_energy == pytest.approx(scf.RHF(moved).kernel(), abs=1e-8)


@pytest.mark.parametrize(
    ("atom", "group", "size", "degeneracies"),
    [
        (METHANE, "Td", (6, 4), [1, 3, 3]),
        (dihydride("H", 1, 60), "D3h", (3, 3), [2, 1]),
        (dihydride("Be", 1.3, 180), "Dooh", (2, 3), [1, 2, 2]),
    ],
)
def test_a_full_group_that_is_named_holds_exactly(atom, group, size, degeneracies, spectrum):
    options = {"point_group": group, "symmetry_tolerance": 0.03, "active_space": size}
    problem = load_problem(shaken(atom, 1, 0.003), basis="6-31g", **options)
    energies = spectrum(problem, sum(degeneracies))
    terms = np.split(energies, np.flatnonzero(np.diff(energies) > 1e-7) + 1)
    assert [len(term) for term in terms] == degeneracies


def test_a_tolerance_of_zero_leaves_the_atoms_alone():
    rough = shaken(twisted_ethylene(0), 0, 2e-5)
    assert load_problem(rough).orbital_info.point_group == "D2h"
    assert load_problem(rough, symmetry_tolerance=0).orbital_info.point_group == "C1"


def test_the_group_is_reported_and_the_source_builds_it_again():
    problem = load_problem(WATER, active_space=(2, 2), point_group="c2", symmetry_tolerance=0.01)
    spectrum = solve(problem, 2)
    assert (spectrum.point_group, [state.irrep for state in spectrum.states]) == ("C2", ["A", "B"])
    source = json.loads(json.dumps(spectrum.run["input"]))
    del source["file"]
    assert load_problem(source.pop("geometry"), **source).orbital_info.point_group == "C2"


def test_a_series_takes_the_group_only_if_every_frame_has_it():
    series = as_frames(dihydride("Be", 1.3, angle) for angle in (180, 170))
    frames = load_problems(series, point_group="C2")
    assert [frame.problem.orbital_info.point_group for frame in frames] == ["C2", "C2"]
    with pytest.raises(InputError, match=r"do not all have the point group D2h.*from C2v, Cs"):
        load_problems(series, point_group="D2h")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"point_group": "D2h"}, "choose from C2v, Cs, C2, C1, or raise symmetry_tolerance"),
        ({"point_group": "C3v"}, "name the full group, C2v"),
        ({"point_group": "round"}, "unknown point group 'round'"),
        ({"point_group": False}, "unknown point group"),
        *(({"symmetry_tolerance": v}, "from 0 to 0.5") for v in (-1, 3, np.nan, "0.1", True)),
    ],
)
def test_a_bad_option_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(WATER, **options)


def test_the_options_are_refused_where_they_would_do_nothing(write):
    with pytest.raises(InputError, match="need RHF or ROHF"):
        MoleculeDriver(WATER, method=MethodType.UHF, point_group="C2v").run()
    with pytest.raises(InputError, match="point_group does not apply to an FCIDUMP"):
        load_problem(write("&FCI NORB=1,NELEC=2 /\n1 1 1 1 1\n-1 1 1 0 0\n"), point_group="C1")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("atom", "order"),
    [(WATER, 4), (twisted_ethylene(90), 8), (dihydride("H", 1, 60), 12), (METHANE, 24)],
)
def test_the_full_group_is_found_from_rough_coordinates(atom, order, seed):
    (geometry,) = read_source(shaken(atom, seed, 0.01)).content
    group = nearby_groups(geometry.atomic_numbers, geometry.bohr, 0.1, 0.1)[-1]
    (operations,) = group.factors
    assert len(operations) == order
    centred = group.positions - group.positions.mean(axis=0)
    for matrix, targets in operations:
        np.testing.assert_allclose(centred @ matrix.T, centred[targets], atol=1e-10)
