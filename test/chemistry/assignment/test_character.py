"""Weights against PySCF's FCI vectors, and labels against the textbook assignments."""

from collections import Counter

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from pyscf.tools import fcidump
from qiskit.primitives import StatevectorEstimator
from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.hamiltonians import FermiHubbardModel
from qiskit_nature.second_q.hamiltonians.lattices import LineLattice
from qiskit_nature.second_q.problems import LatticeModelProblem
from scipy.spatial.transform import Rotation

from qiskit_excited import load_problem, solve
from qiskit_excited.chemistry.assignment.character import assign
from qiskit_excited.fermions.system import ElectronicSystem
from test.helpers import WATER, Recording, chain, molecule

FORMALDEHYDE = "C 0 0 -0.603; O 0 0 0.605; H 0 0.935 -1.182; H 0 -0.935 -1.182"
ETHYLENE = (
    "C 0 0 0.667; C 0 0 -0.667; H 0 0.922 1.229; H 0 -0.922 1.229; "
    "H 0 0.922 -1.229; H 0 -0.922 -1.229"
)
KETENE = "C 0 0 -1.295; C 0 0 0.019; O 0 0 1.184; H 0 0.939 -1.819; H 0 -0.939 -1.819"
# The methyl group is turned off the mirror plane, so that no symmetry is left.
ACETALDEHYDE = (
    "C 0 0 0; O 1.21 0 0; H -0.57 0.95 0; C -0.85 -1.24 0; "
    "H -0.25 -2.11 0.30; H -1.25 -1.40 -1.01; H -1.69 -1.12 0.70"
)


def labels(spectrum):
    return [(state.multiplicity, state.character.label) for state in spectrum.states[1:]]


def fci_configurations(geometry, spin, active_space, k):
    """For each of PySCF's roots, the weight of each tuple of occupations."""
    mean_field = scf.RHF(gto.M(atom=geometry, spin=spin, verbose=0)).run(conv_tol=1e-12)
    casci = mcscf.CASCI(mean_field, active_space[1], active_space[0])
    casci.fcisolver.nroots = k
    roots = []
    for vector in casci.run().ci:
        roots.append(Counter())
        for c, up, down in fci.addons.large_ci(vector, casci.ncas, casci.nelecas, 0, False):
            roots[-1][tuple(np.bincount([*up, *down], minlength=casci.ncas))] += c**2
    return roots


@pytest.mark.parametrize(
    ("geometry", "spin", "active_space"), [(WATER, 0, (4, 4)), (chain(3, 1.0), 1, (3, 3))]
)
def test_weights_and_occupations_are_those_of_fci(geometry, spin, active_space):
    spectrum = solve(load_problem(geometry, active_space=active_space), 5, tolerance=1e-12)
    roots = fci_configurations(geometry, spin, active_space, 5)
    names = [orbital.name for orbital in spectrum.orbitals]
    reference = np.array(roots[0].most_common(1)[0][0])
    assert [orbital.reference_occupation for orbital in spectrum.orbitals] == reference.tolist()
    for state, root in zip(spectrum.states, roots, strict=True):
        found = {
            tuple(reference + [e.particles.count(n) - e.holes.count(n) for n in names]): e.weight
            for e in state.character.excitations
        }
        assert found == pytest.approx({c: w for c, w in root.most_common(4) if w > 0.05}, abs=1e-5)
        doubles = sum(w for c, w in root.items() if np.abs(c - reference).sum() >= 4)
        assert state.character.double_share == pytest.approx(doubles, abs=1e-5)
    mean = sum(w * np.array(c) for root in roots for c, w in root.items()) / 5
    assert [orbital.occupation for orbital in spectrum.orbitals] == pytest.approx(mean, abs=1e-5)


def test_orbitals_have_their_textbook_names():
    orbitals = solve(load_problem(FORMALDEHYDE, active_space=(4, 3)), 1).orbitals
    assert [(o.name, o.irrep, o.kind, o.atoms[0][0]) for o in orbitals] == [
        ("1b1", "B1", "pi", "O2"),
        ("2b2", "B2", "n", "O2"),
        ("2b1", "B1", "pi*", "C1"),
    ]


CARBONYL = [(3, "n -> pi*"), (1, "n -> pi*"), (3, "pi -> pi*")]


@pytest.mark.parametrize(
    ("geometry", "active_space", "expected"),
    [
        (FORMALDEHYDE, (4, 3), CARBONYL),
        (ACETALDEHYDE, (4, 3), CARBONYL),
        (ETHYLENE, (2, 2), [(3, "pi -> pi*"), (1, "pi -> pi*"), (1, "double")]),
        # Its lowest empty orbital is a pi* orbital that lies in the molecule's plane.
        (KETENE, (2, 2), [(3, "pi -> pi*"), (1, "pi -> pi*")]),
        (WATER, (2, 2), [(3, "n -> sigma*"), (1, "n -> sigma*")]),
        ("Li 0 0 0; H 0 0 1.6", (2, 2), [(3, None), (1, None)]),
        (chain(2, 1.5), (2, 2), [(3, None), (1, None)]),
    ],
)
def test_valence_labels(geometry, active_space, expected):
    spectrum = solve(load_problem(geometry, active_space=active_space), len(expected) + 1)
    assert Counter(labels(spectrum)) == Counter(expected)


def test_a_diffuse_orbital_is_rydberg():
    problem = load_problem(WATER, basis="aug-cc-pvdz", active_space=(2, 2))
    assert labels(solve(problem, 3)) == [(3, "n -> Rydberg"), (1, "n -> Rydberg")]


@pytest.mark.parametrize(
    ("halogen", "length", "basis"),
    [("Cl", 1.27, "sto-3g"), ("I", 1.61, "sto-3g"), ("I", 1.61, "lanl2dz")],
)
def test_a_heavy_atoms_lone_pairs_are_told_from_its_bond(halogen, length, basis):
    problem = load_problem(f"H 0 0 0; {halogen} 0 0 {length}", basis=basis, active_space=(6, 4))
    spectrum = solve(problem, 2)
    assert spectrum.states[1].term == "3Π"
    assert [orbital.kind for orbital in spectrum.orbitals[:3]] == ["sigma", "n", "n"]


@pytest.mark.parametrize("options", [{"mapper": "parity"}, {"method": "qeom"}])
def test_labels_depend_on_neither_axes_nor_method(options):
    atoms = [line.split() for line in FORMALDEHYDE.split(";")]
    turned = Rotation.from_rotvec([0.3, 1.1, 0.7]).apply([list(map(float, a[1:])) for a in atoms])
    geometry = "; ".join(
        f"{a[0]} {x} {y} {z}" for a, (x, y, z) in zip(atoms, turned + 5, strict=True)
    )
    problem = load_problem(geometry, active_space=(4, 3), point_group="C1")
    assert Counter(labels(solve(problem, 4, **options))) == Counter(CARBONYL)


def test_triplets_alone_count_from_the_ground_state():
    spectrum = solve(load_problem(FORMALDEHYDE, active_space=(4, 3)), 2, multiplicity=3)
    characters = [state.character for state in spectrum.states]
    assert [(c.label, c.reference_state) for c in characters] == [
        ("n -> pi*", None),
        ("pi -> pi*", None),
    ]
    assert spectrum.ground_state.character.excitations[0].holes == ()


def test_a_radical_counts_from_its_open_shell():
    spectrum = solve(load_problem(FORMALDEHYDE, charge=1, active_space=(3, 2)), 2)
    assert labels(spectrum) == [(2, "pi -> n")]


def test_doubles_are_not_counted_without_a_leading_configuration():
    spectrum = solve(load_problem(chain(4, 2.5)), 2)
    assert fci_configurations(chain(4, 2.5), 0, (4, 4), 2)[0].most_common(1)[0][1] < 0.5
    assert [state.character.double_share for state in spectrum.states] == [None, None]
    assert "doubles are not counted" in spectrum.report(verbose=True)


def test_an_fcidump_has_excitations_and_no_label(tmp_path):
    mean_field = scf.RHF(gto.M(atom=chain(2, 0.735), verbose=0)).run()
    fcidump.from_scf(mean_field, str(tmp_path / "h2.fcidump"))
    spectrum = solve(load_problem(tmp_path / "h2.fcidump"), 2)
    assert str(spectrum.states[1].character) == "1 -> 2 (1.00)"
    assert spectrum.states[1].term is None
    assert [(orbital.kind, orbital.atoms) for orbital in spectrum.orbitals] == [(None, ())] * 2


def test_sites_and_unrestricted_orbitals_are_not_assigned():
    hubbard = FermiHubbardModel(LineLattice(2, edge_parameter=-1), 4)
    unrestricted = PySCFDriver(chain(3, 1.0), spin=1, method=MethodType.UHF).run()
    for spectrum in (
        solve(LatticeModelProblem(hubbard), 2, num_particles=2),
        solve(unrestricted, 1),
    ):
        assert spectrum.orbitals is spectrum.states[0].character is None


def test_nothing_is_measured_on_outside_primitives():
    estimator = Recording.estimator(StatevectorEstimator())
    spectrum = solve(molecule("h2"), 2, method="qeom", estimator=estimator)
    jobs = len(estimator.jobs)
    assign(ElectronicSystem(molecule("h2")), spectrum._solved.states)
    assert len(estimator.jobs) == jobs
    assert spectrum.states[1].character is spectrum.states[1].term is None
    assert [(o.kind, o.occupation) for o in spectrum.orbitals] == [
        ("sigma", None),
        ("sigma*", None),
    ]


def test_the_members_of_a_level_are_judged_alike_above_a_degenerate_ground_state():
    oxygen = solve(load_problem("O 0 0 0", spin=2, active_space=(6, 4)), 6).states
    assert [state.term for state in oxygen] == ["3P"] * 3 + ["3P°"] * 3
    assert [state.character.double_share for state in oxygen] == pytest.approx([0] * 6, abs=1e-6)
    radical = solve(load_problem("C 0 0 0; H 0 0 1.12", active_space=(3, 3)), 2)
    assert [orbital.kind for orbital in radical.orbitals if orbital.irrep != "A1"] == ["n", "n"]
