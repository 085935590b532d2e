"""``active_orbitals``, and the options of ``active_space="auto"``."""

import json

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.mcscf import avas
from pyscf.tools import fcidump

from qiskit_excited import (
    InputError,
    MoleculeDriver,
    ProblemTooLargeError,
    load_problem,
)
from qiskit_excited.cli import main
from qiskit_excited.molecules.nature import space_of
from qiskit_excited.workflows.scans.identity import fingerprint
from test.diagnostics import reports
from test.molecules.casci import assert_can_be_rebuilt, assert_is_casci, energies
from test.molecules.geometries import WATER

FORMALDEHYDE = "C 0 0 -0.603; O 0 0 0.605; H 0 0.935 -1.182; H 0 -0.935 -1.182"
NITROGEN = "N 0 0 0; N 0 0 1.1"


def solved(atom=WATER, basis="6-31g", symmetry="C2v", **options):
    molecule = gto.M(atom=atom, basis=basis, symmetry=symmetry, verbose=0, **options)
    return scf.RHF(molecule).run(conv_tol=1e-12)


def assert_matches(problem, method, orbitals_of):
    casci = mcscf.CASCI(method, problem.num_spatial_orbitals, problem.num_particles)
    assert_is_casci(problem, casci, orbitals_of(casci), 1e-6)


@pytest.fixture(scope="module")
def water():
    return solved()


@pytest.mark.parametrize(
    "named", [[8, 2, 4, 5], np.array([2, 4, 5, 8]), "2, 4-5 8", ("2", "4,5,8")]
)
def test_indices_count_from_zero(named, water):
    problem = load_problem(WATER, basis="6-31g", active_orbitals=named)
    assert_matches(problem, water, lambda casci: casci.sort_mo([2, 4, 5, 8], base=0))
    assert_can_be_rebuilt(problem)
    assert problem.orbital_info.chosen == "by index: 2, 4, 5, 8"


@pytest.mark.slow
def test_a_few_orbitals_of_a_large_basis():
    with pytest.raises(ProblemTooLargeError, match=r'"auto".*list_orbitals'):
        load_problem(WATER, basis="aug-cc-pvtz")
    problem = MoleculeDriver(WATER, basis="aug-cc-pvtz", active_orbitals=[3, 4, 5, 70]).run()
    method = solved(basis="aug-cc-pvtz")
    assert_matches(problem, method, lambda casci: casci.sort_mo([3, 4, 5, 70], base=0))


@pytest.mark.parametrize(
    ("counts", "size"),
    [
        ({"A1": 2, "B1": 2}, (4, 4)),
        ({"A1": 2, "B1": 2}, None),
        ({"A1": 2, "B1": 1, "B2": 2}, (2, 5)),
        ({"A1": 3, "B1": 1, "B2": 2}, (8, 6)),
        ({0: 1, 2: 1}, (2, 2)),
    ],
)
def test_counts_are_those_of_sort_mo_by_irrep(counts, size, water):
    problem = load_problem(WATER, basis="6-31g", active_orbitals=counts, active_space=size)
    assert sum(problem.num_particles) == (size or (4,))[0]
    assert_matches(problem, water, lambda casci: casci.sort_mo_by_irrep(dict(counts)))


def test_counts_reach_below_orbitals_of_other_irreps(water):
    problem = load_problem(WATER, basis="6-31g", active_orbitals="b2=2", active_space=(2, 2))
    assert_matches(problem, water, lambda casci: casci.sort_mo([2, 6], base=0))


def test_counts_leave_the_atoms_cores_frozen_and_open_shells_active():
    assert load_problem("Li 0 0 0; H 0 0 1.6", active_orbitals={"A1": 3}).num_particles == (1, 1)
    cation = {"basis": "6-31g", "charge": 1}
    assert load_problem(WATER, **cation, active_orbitals="B1:1,A1:2").num_particles == (2, 1)


@pytest.mark.parametrize(
    ("atom", "labels", "spin"),
    [
        (FORMALDEHYDE, ["C 2px", "O 2px", "O 2py"], 0),
        (FORMALDEHYDE, ["0 C 2px", "1 O 2px"], 2),
        (WATER, ["H 1s"], 0),
    ],
)
def test_labels_give_the_avas_of_pyscf(atom, labels, spin):
    method = solved(atom, spin=spin)
    size, electrons, orbitals = avas.avas(method, labels, openshell_option=3, canonicalize=False)
    problem = load_problem(atom, basis="6-31g", spin=spin, active_orbitals=labels)
    assert (problem.num_spatial_orbitals, sum(problem.num_particles)) == (size, electrons)
    assert_matches(problem, method, lambda _: orbitals)
    assert_can_be_rebuilt(problem)
    assert problem.orbital_info.point_group == "C2v"


def test_labels_number_the_shells_above_a_core_potential():
    atom, labels = "I 0 0 0; H 0 0 1.6", ["I 5pz", "H 1s"]
    method = solved(atom, "lanl2dz", ecp={"I": "lanl2dz"})
    problem = load_problem(atom, basis="lanl2dz", active_orbitals=labels)
    # PySCF numbers MINAO's shells from the molecule's own core, which here is the larger.
    assert_matches(problem, method, lambda _: avas.avas(method, ["I 6pz", "H 1s"])[2])
    assert load_problem("K 0 0 0; H 0 0 2.2", active_orbitals="1 H 1s").num_particles == (1, 1)


def test_labels_with_a_size_take_the_orbitals_of_most_weight():
    pi = load_problem(FORMALDEHYDE, active_orbitals="2px", freeze_core=True)
    assert (pi.num_particles, pi.orbital_info.irreps) == ((1, 1), (2, 2))
    most = load_problem(FORMALDEHYDE, active_orbitals="c2PX, o 2px, H", active_space=(2, 2))
    assert most.num_spatial_orbitals == 2
    with pytest.raises(InputError, match="only 1 filled and 1 empty orbitals have any 2px"):
        load_problem(FORMALDEHYDE, active_orbitals="2px", active_space=(4, 4))


def test_labels_keep_a_degenerate_term_degenerate():
    problem = load_problem("O 0 0 0; H 0.5 0.6 0.57", basis="6-31g", active_orbitals="O 2p")
    assert problem.orbital_info.averaged
    assert np.diff(energies(problem))[0] < 1e-7


@pytest.mark.parametrize(("named", "remedy"), [([5, 6, 7], "8"), ("N 2px", "")])
def test_a_split_shell_is_warned_of(named, remedy):
    with reports("split-shell") as found:
        load_problem(NITROGEN, basis="6-31g", active_orbitals=named)
    assert remedy in found[0].values["remedy"]


def test_an_fcidump_takes_indices_and_irreps(water, tmp_path):
    fcidump.from_scf(water, path := str(tmp_path / "dump"), molpro_orbsym=True)
    for named in ([2, 6], {"3": 2}, {3: 2}):
        problem = load_problem(path, active_orbitals=named)
        assert_matches(problem, water, lambda casci: casci.sort_mo([2, 6], base=0))
    for options, cause in (
        ({"active_space": "auto"}, "needs the atoms"),
        ({"active_orbitals": "O 2p"}, "holds no atoms"),
        ({"active_orbitals": {"A1": 2}}, "the irreps here are 1, 2, 3, 4"),
        ({"active_orbitals": {0: 2}}, "unknown irrep '0'"),
    ):
        with pytest.raises(InputError, match=cause):
            load_problem(path, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"active_orbitals": [4, 24]}, "orbital 24 is out of range.*0 to 23"),
        ({"active_orbitals": [-1, 4]}, "out of range"),
        ({"active_orbitals": range(10**12)}, "out of range"),
        ({"active_orbitals": [4, 5, 4]}, "orbital 4 more than once"),
        ({"active_orbitals": [4.5]}, "whole number"),
        ({"active_orbitals": [4, "O 2p"]}, "whole number"),
        ({"active_orbitals": []}, "names no orbital"),
        ({"active_orbitals": ""}, "names no orbital"),
        ({"active_orbitals": 4}, "must be indices"),
        ({"active_orbitals": "5-3"}, "backwards"),
        ({"active_orbitals": [5, 6]}, "no electrons.*orbital is 4"),
        ({"active_orbitals": [3, 4], "spin": 2}, "unpaired electron: add 5"),
        ({"active_orbitals": [0, 5], "freeze_core": True}, "orbital 0 is in the core"),
        ({"active_orbitals": [4, 5], "active_space": (2, 3)}, "names 2 orbitals"),
        ({"active_orbitals": [4, 5, 6], "active_space": (4, 3)}, "hold 2 electrons"),
        ({"active_orbitals": {"Eg": 2}}, "unknown irrep 'Eg'.*A1, A2, B1, B2"),
        ({"active_orbitals": {"A1": -1}}, "negative"),
        ({"active_orbitals": "A1:1,a1:2"}, "two counts"),
        ({"active_orbitals": "A1:x"}, "must be indices"),
        ({"active_orbitals": "C 2pz"}, "'C 2pz'.*matches no atomic orbital.*O 2p, H 1s"),
        ({"active_orbitals": ["O 2p", "O 3d"]}, "'O 3d'.*a free atom occupies.*indices"),
        ({"active_orbitals": "O .*("}, "matches no"),
        ({"active_orbitals": range(60), "basis": "aug-cc-pvtz"}, "limit is 64 qubits"),
        ({"active_orbitals": {"A1": 30, "B2": 30, "B1": 9}}, "limit .. 64"),
        ({"active_orbitals": [4, 5], "active_space": "auto"}, "not both"),
        ({"active_space": "all"}, 'or "auto"'),
        ({"active_space": "auto", "states": 0}, "states must be .*at least 1"),
        ({"active_space": "auto", "max_orbitals": 65}, "limit .. 64"),
        ({"states": 4}, "states applies only"),
        ({"max_orbitals": 6, "active_space": (2, 2)}, "max_orbitals applies only"),
        ({"multiplicity": 1}, "multiplicity applies only"),
    ],
)
def test_bad_options_are_refused_before_the_scf(options, cause, no_scf):
    with pytest.raises(InputError, match=cause):
        load_problem(WATER, **{"basis": "cc-pvdz", **options})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"active_orbitals": {"B1": 2}}, "2 orbitals of the irrep B1, but there are 1"),
        ({"active_orbitals": {"A1": 2}, "charge": 1}, "unpaired electron.*irrep B1"),
        ({"active_orbitals": {"B2": 2}, "active_space": (4, 2)}, "hold 2 electrons"),
        ({"active_orbitals": "O 1s", "freeze_core": True}, "no occupied orbital outside"),
    ],
)
def test_what_the_orbitals_rule_out_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(WATER, **options)


def test_the_source_says_how_to_build_the_problem_again():
    plain = load_problem(WATER).orbital_info.source
    assert not plain.keys() & {"chosen", "states", "max_orbitals", "active_orbitals"}
    for options in ({"active_orbitals": {0: 2, "B2": 2}}, {"active_space": "auto", "states": 2}):
        problem = load_problem(WATER, **options)
        source = json.loads(json.dumps(problem.orbital_info.source))
        assert source.pop("chosen") == problem.orbital_info.chosen
        del source["file"]
        again = load_problem(source.pop("geometry"), **source)
        again.orbital_info.source["chosen"] = "in other words"
        assert fingerprint(space_of(again))["digest"] == fingerprint(space_of(problem))["digest"]
        np.testing.assert_allclose(energies(again), energies(problem), 0, 1e-7)


@pytest.mark.parametrize(
    ("flags", "recorded"),
    [
        ("--active-orbitals 3-4 --active-orbitals 6", {"active_orbitals": [3, 4, 6]}),
        ("--active-orbitals A1:2,B1:1", {"active_orbitals": {"A1": 2, "B1": 1}}),
        ("--active-space auto --max-orbitals 3", {"states": 2, "max_orbitals": 3}),
        ("--max-orbitals 3", {"active_space": "auto", "states": 2, "max_orbitals": 3}),
    ],
)
def test_the_flags_reach_the_loader(flags, recorded, capsys):
    with pytest.raises(SystemExit, match="0"):
        main.main(["solve", WATER, *f"--basis sto-3g --states 2 --json - {flags}".split()])
    assert json.loads(capsys.readouterr().out)["run"]["input"].items() >= recorded.items()


def test_labels_name_the_orbitals_of_an_element_that_minao_lacks():
    atoms = "K 0 0 0; H 0 0 2.24"
    problem = load_problem(atoms, active_orbitals=["K 4s", "H 1s"])
    method = scf.RHF(gto.M(atom=atoms, verbose=0)).run(conv_tol=1e-12)
    size, electrons, orbitals = avas.avas(
        method, ["K 4s", "H 1s"], minao={"K": "ano", "H": "minao"}
    )
    assert (problem.num_spatial_orbitals, sum(problem.num_particles)) == (size, electrons) == (2, 2)
    assert_is_casci(problem, mcscf.CASCI(method, size, electrons), orbitals, 1e-6)
