"""Series of geometries."""

import pickle

import numpy as np
import pytest
from pyscf import fci, gto, scf

from qiskit_excited import InputError, SCFError, load_problem
from qiskit_excited.io.source import read_source
from qiskit_excited.molecules.frames import load_problems, stretched
from test.diagnostics import reports
from test.molecules.geometries import WATER, rotated


def xyz(*atoms):
    rows = [atom.split(";") for atom in atoms]
    return "".join(f"{len(r)}\nframe {n}\n" + "\n".join(r) + "\n" for n, r in enumerate(rows))


def irreps(problem):
    info = problem.orbital_info
    return [info.irrep_names[irrep] for irrep in info.irreps]


def test_a_stretched_bond_gives_pyscfs_curve(spectrum):
    done = []
    frames = load_problems(
        "Li; H 1 1.6", stretch=(1, 2, 1.0, 3.0, 5), callback=lambda *count: done.append(count)
    )
    assert [frame.coordinate for frame in frames] == [1.0, 1.5, 2.0, 2.5, 3.0]
    assert done == [(n, 5) for n in range(1, 6)]
    for frame in pickle.loads(pickle.dumps(frames)):
        method = scf.RHF(gto.M(atom=f"Li 0 0 0; H 0 0 {frame.coordinate}", verbose=0)).run()
        assert frame.problem.reference_energy == pytest.approx(method.e_tot, abs=1e-8)
        assert spectrum(frame.problem)[0] == pytest.approx(fci.FCI(method).kernel()[0], abs=1e-8)


@pytest.mark.parametrize("turn", [False, True])
@pytest.mark.parametrize("sides", [(0.8, 0.9, 1.0, 1.1, 1.2), (1.0, 0.9, 1.1)])
def test_h4_keeps_its_axes_through_the_square(sides, turn):
    atoms = [f"H 0 0 0; H 1 0 0; H 1 {y} 0; H 0 {y} 0" for y in sides]
    frames = load_problems(xyz(*(rotated(a, n) if turn else a for n, a in enumerate(atoms))))
    with_a_node_across_x = set()
    for atom, frame in zip(atoms, frames, strict=True):
        signs = np.sign(frame.problem.orbital_info.coefficients)
        (orbital,) = np.flatnonzero(np.abs([1, -1, -1, 1] @ signs) == 4)
        with_a_node_across_x.add(irreps(frame.problem)[orbital])
        alone = load_problem(atom).reference_energy
        assert frame.problem.reference_energy == pytest.approx(alone, abs=1e-9)
    assert with_a_node_across_x in ([{"B3u"}, {"B2u"}] if turn else [{"B3u"}])


def test_frames_share_the_group_that_all_have():
    frames = load_problems("O; H 1 1; H 1 1 2 104", stretch=(1, 2, 0.9, 1.1, 3))
    assert [frame.problem.orbital_info.point_group for frame in frames] == ["Cs"] * 3
    bending = (f"Be 0 0 0; H 1.3 {y} {y}; H -1.3 {y} {y}" for y in (0, 0.1, 0.2))
    frames = load_problems(xyz(*bending))
    assert [frame.problem.orbital_info.point_group for frame in frames] == ["C2v"] * 3


def test_active_orbitals_keep_their_character_when_levels_cross():
    # Nitrogen's highest sigma orbital lies below the pi pair when short, and above when long.
    frames = load_problems("N; N 1 1", stretch=(1, 2, 0.9, 1.5, 5), active_space=(4, 4))
    expected = sorted(irreps(frames[0].problem))
    assert all(sorted(irreps(frame.problem)) == expected for frame in frames)
    assert sorted(irreps(load_problem("N; N 1 1.5", active_space=(4, 4)))) != expected


def test_a_start_that_would_split_a_shell_does_not_set_the_character():
    # Near equilibrium the highest occupied level of HF is the pi pair; stretched, it is sigma.
    frames = load_problems("H; F 1 1", stretch=(1, 2, 0.9, 2.4, 7), active_space=(2, 2))
    assert [frame.coordinate for frame in frames] == pytest.approx(np.linspace(0.9, 2.4, 7))
    assert [irreps(frame.problem) for frame in frames] == [["A1", "A1"]] * 7


def test_a_failed_frame_costs_no_other(monkeypatch):
    real = scf.hf.kernel

    def fails_at_two_angstrom(method, *arguments, **options):
        if method.mol.atom_coords("angstrom")[-1, 2] == pytest.approx(2):
            raise SCFError("no convergence")
        return real(method, *arguments, **options)

    monkeypatch.setattr(scf.hf, "kernel", fails_at_two_angstrom)
    frames = load_problems(xyz(*(f"H 0 0 0; H 0 0 {z}" for z in (1, 0, 2, 3)), "He 0 0 0"))
    assert [frame.label for frame in frames] == [f"frame {n}" for n in range(5)]
    assert [frame.problem is None for frame in frames] == [False, True, True, False, False]
    assert isinstance(frames[1].error, InputError)
    assert isinstance(frames[2].error, SCFError)


def test_the_fragment_moves_with_its_atom_unless_it_is_in_a_ring():
    for atom, moving in (
        ("O; O 1 1.4; H 1 1 2 100; H 2 1 1 100 3 110", [False, True, False, True]),
        ("C; C 1 1.5; C 1 1.5 2 60", [False, True, False]),
    ):
        (geometry,) = read_source(atom).content
        _, (longer,), _ = stretched(geometry, (1, 2, 2.0, 2.0, 1))
        shift = np.outer(moving, [0, 0, 2.0 - geometry.positions[1, 2]])
        np.testing.assert_allclose(longer.positions, geometry.positions + shift, atol=1e-12)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (WATER, {"stretch": (1, 4, 1, 2, 3)}, "from 1 to 3"),
        (WATER, {"stretch": (1, 2, 1, 2)}, "stretch must be"),
        (WATER, {"stretch": (1, 2, float("nan"), 2, 3)}, "bond lengths"),
        (WATER, {"stretch": (1, 2, 1, 2, 0)}, "points"),
        (xyz(WATER, WATER), {"stretch": (1, 2, 1, 2, 3)}, "one geometry"),
        (xyz(WATER, WATER), {"basis": "nonsense"}, "unknown basis"),
        ("&FCI NORB=1,NELEC=2 /\n-1 1 1 0 0\n", {}, "needs geometries"),
    ],
)
def test_what_spoils_the_whole_series_is_raised(source, options, cause):
    with pytest.raises(InputError, match=cause):
        load_problems(source, **options)


@pytest.mark.parametrize(("atom", "size"), [("C; C 1 1", (4, 4)), ("C; N 1 1", (3, 3))])
def test_a_lower_solution_with_other_active_orbitals_is_passed_over(atom, size):
    with reports(among_others=True) as found:
        frames = load_problems(atom, stretch=(1, 2, 1.0, 3.0, 7), active_space=size)
    assert "orbitals-change-character" not in {each.code for each in found}
    assert len({tuple(sorted(irreps(frame.problem))) for frame in frames}) == 1
