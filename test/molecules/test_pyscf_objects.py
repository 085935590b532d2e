"""PySCF's molecules, SCFs and active spaces as sources."""

import pickle

import numpy as np
import pytest
from pyscf import dft, gto, lo, mcscf, mp, qmmm, scf

from qiskit_excited import InputError, load_problem, solve
from qiskit_excited.molecules.lowdin import orbital_overlap
from test.diagnostics import reports
from test.molecules.casci import assert_can_be_rebuilt, assert_is_casci, casci_energies, energies
from test.molecules.geometries import WATER, rotated

NITROGEN = "N 0 0 0; N 0.4 0.6 0.83"
MOLECULES = {
    "named basis": {"atom": WATER, "basis": "6-31g"},
    "open shell": {"atom": WATER, "charge": 1, "spin": 1},
    "cartesian": {"atom": rotated(WATER, 1), "basis": "6-31g*", "cart": True},
    "potential": {"atom": "Cl 0 0 0; Cl 0 0 2", "basis": "lanl2dz", "ecp": "lanl2dz"},
    "ghost": {"atom": f"{WATER}; X-He 0 0 3", "basis": {"default": "sto-3g", "X-He": "6-31g"}},
    "basis of one atom": {
        "atom": "O 0 0 0; H1 0 0.76 0.59; H 0 -0.76 0.59",
        "basis": {"O": "sto-3g", "H": "sto-3g", "H1": [[1, [0.8, 1]], [0, [1, 1]], [0, [0.2, 1]]]},
    },
}


def molecule(atom=WATER, **options):
    return gto.M(atom=atom, verbose=0, **options)


def converged(method):
    return method.run(conv_tol=1e-12)


@pytest.fixture(scope="module")
def water():
    return converged(scf.RHF(molecule(basis="6-31g")))


def names(problem):
    return [problem.orbital_info.irrep_names[irrep] for irrep in problem.orbital_info.irreps]


@pytest.mark.allows("split-shell")
@pytest.mark.parametrize("name", MOLECULES)
def test_a_molecule_and_its_scf_give_the_casci_of_pyscf(name):
    method = converged(scf.RHF(molecule(**MOLECULES[name])))
    size = (10, 6) if name == "potential" else (4 - method.mol.spin, 4)
    casci = mcscf.CASCI(method, size[1], size[0])
    for source, tolerance in ((method.mol, 1e-6), (method, 1e-8)):
        problem = pickle.loads(pickle.dumps(load_problem(source, active_space=size)))
        assert_is_casci(problem, casci, tolerance=tolerance)
        assert_can_be_rebuilt(problem)
        assert problem.reference_energy == pytest.approx(method.e_tot, abs=1e-8)
        group = {"potential": "D2h", "basis of one atom": "Cs"}.get(name, "C2v")
        assert problem.orbital_info.point_group == group


def test_cartesian_functions_rotate_with_the_molecule():
    options = {"basis": "6-31g*", "cart": True}
    radical = load_problem(
        molecule("O 0 0 0; H 0.5 0.6 0.57", spin=1, **options), active_space=(5, 4)
    )
    assert radical.orbital_info.averaged
    assert np.diff(energies(radical))[0] < 1e-7
    first, second = (
        load_problem(molecule(atom, **options), active_space=(4, 4)).orbital_info
        for atom in (WATER, rotated(WATER, 3))
    )
    np.testing.assert_allclose(np.abs(orbital_overlap(first, second)), np.eye(7), atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda mol: scf.RHF(mol).density_fit(),
        lambda mol: scf.RHF(mol).density_fit("def2-svp-jkfit").newton(),
        lambda mol: dft.RKS(mol, xc="lda").set(grids=dft.Grids(mol).set(level=0)),
    ],
)
def test_other_kinds_of_scf_give_the_casci_of_pyscf(make):
    method = make(molecule(basis="6-31g")).run()
    assert_is_casci(load_problem(method, active_space=(4, 4)), mcscf.CASCI(method, 4, 4))


def test_a_state_averaged_casscf_keeps_its_orbitals_and_its_energies(water):
    casscf = mcscf.CASSCF(water, 2, 2).fix_spin_(ss=0).state_average_([0.5, 0.5]).run()
    before = pickle.dumps([casscf.mo_coeff, water.mo_coeff, water.mol._env, water.mol.symmetry])
    attributes = [{k: id(v) for k, v in vars(each).items()} for each in (casscf, water, water.mol)]
    problem = load_problem(casscf)
    assert (
        pickle.dumps([casscf.mo_coeff, water.mo_coeff, water.mol._env, water.mol.symmetry])
        == before
    )
    assert attributes == [
        {k: id(v) for k, v in vars(each).items()} for each in (casscf, water, water.mol)
    ]
    np.testing.assert_allclose(
        problem.orbital_info.coefficients, casscf.mo_coeff[:, 4:6], atol=1e-9
    )
    assert problem.orbital_info.chosen == "as in the CASSCF object"
    spectrum = solve(problem, k=2, multiplicity=1, seed=0)
    np.testing.assert_allclose([s.energy for s in spectrum.states], casscf.e_states, 0, 1e-6)
    assert [state.irrep for state in spectrum.states] == ["A1", "B1"]


@pytest.mark.parametrize("electrons", [4, (3, 1), (1, 3)])
def test_a_casci_brings_its_own_active_space_even_before_it_runs(water, electrons):
    casci = mcscf.CASCI(water, 4, electrons)
    casci.mo_coeff = casci.sort_mo([2, 4, 5, 8], base=0)
    assert_is_casci(load_problem(casci), casci)
    assert names(load_problem(casci)) == ["B2", "B1", "A1", "B1"]
    assert load_problem(casci, active_space=(2, 2), spin=0).num_particles == (1, 1)


def test_a_density_fitted_casci_of_a_plain_scf_is_fitted(water):
    casci = mcscf.DFCASCI(water, 4, 4)
    assert_is_casci(load_problem(casci), casci)
    assert np.abs(casci_energies(casci) - casci_energies(mcscf.CASCI(water, 4, 4))).max() > 1e-6


def test_mixed_degenerate_orbitals_get_irreps_and_localised_ones_stay(water):
    method = converged(scf.RHF(molecule(NITROGEN)))
    problem = load_problem(method, active_space=(6, 6))
    assert sorted(names(problem)) == ["Ag", "B1u", "B2g", "B2u", "B3g", "B3u"]
    assert_is_casci(problem, mcscf.CASCI(method, 6, 6))

    casci = mcscf.CASCI(water, 6, 8)
    casci.mo_coeff = water.mo_coeff.copy()
    casci.mo_coeff[:, 1:7] = lo.cholesky_mos(water.mo_coeff[:, 1:7])
    problem = load_problem(casci)
    assert problem.orbital_info.point_group in ("Cs", "C1")
    np.testing.assert_array_equal(problem.orbital_info.coefficients, casci.mo_coeff[:, 1:7])
    assert_is_casci(problem, casci)
    with pytest.raises(InputError, match="orbitals do not have the point group C2v"):
        load_problem(casci, point_group="C2v")


@pytest.mark.parametrize(
    ("atom", "group"), [("O; H 1 0.96; H 1 0.96 2 104", "C2v"), (NITROGEN, "C2h")]
)
def test_irreps_have_the_names_that_pyscf_gives_them(atom, group):
    method = converged(scf.RHF(molecule(atom, symmetry=group)))
    by_id = dict(zip(method.mol.irrep_id, method.mol.irrep_name, strict=True))
    expected = [by_id[irrep] for irrep in method.get_orbsym()]
    assert names(load_problem(method)) == expected
    assert sorted(names(load_problem(method.mol))) == sorted(expected)


def test_every_way_of_choosing_works_on_the_orbitals_of_an_scf(water):
    for options in (
        {"active_orbitals": [2, 4, 8]},
        {"active_orbitals": {"B1": 2}},
        {"active_orbitals": "O 2px"},
        {"active_space": "auto"},
    ):
        problem = load_problem(water, **options)
        np.testing.assert_allclose(
            energies(problem), energies(load_problem(WATER, basis="6-31g", **options)), 0, 1e-5
        )
        assert_can_be_rebuilt(problem)


def test_indices_and_occupations_are_the_objects_own(water):
    excited = water.copy()
    excited.mo_occ = water.mo_occ[[0, 1, 2, 3, 5, 4, *range(6, 13)]]
    problem = load_problem(excited, active_orbitals=[4, 5])
    np.testing.assert_array_equal(problem.orbital_info.coefficients, water.mo_coeff[:, [5, 4]])
    assert problem.reference_energy == pytest.approx(excited.energy_tot(), abs=1e-9)


def test_unrestricted_orbitals_become_natural_ones():
    method = converged(scf.UHF(molecule(charge=1, spin=1)))
    with reports("unrestricted-orbitals"):
        problem = load_problem(method, active_space=(1, 1))
    natural = mcscf.addons.make_natural_orbitals(method)[1]
    assert_is_casci(problem, mcscf.CASCI(scf.ROHF(method.mol), 1, 1), natural)


def in_a_field():
    method = scf.RHF(molecule())
    core = method.get_hcore() + 0.01 * method.mol.intor("int1e_r")[2]
    method.get_hcore = lambda *_: core
    return method.run()


def scaled():
    method = scf.RHF(molecule())
    method._eri = 0.9 * method.mol.intor("int2e", aosym="s8")
    return method.run()


def moved():
    method = scf.RHF(molecule()).run()
    method.mol.set_geom_(1.1 * method.mol.atom_coords(), unit="Bohr")
    return method


REFUSED = {
    "SCF object has not been run": lambda: scf.RHF(molecule()),
    "SCF object has not converged": lambda: scf.RHF(molecule()).run(max_cycle=1),
    "CASCI's SCF object has not converged": lambda: mcscf.CASCI(
        scf.RHF(molecule()).run(max_cycle=1), 2, 2
    ).run(),
    "CASSCF object has not been run": lambda: mcscf.CASSCF(scf.RHF(molecule()).run(), 2, 2),
    "CASSCF object has not converged": lambda: mcscf.CASSCF(scf.RHF(molecule()).run(), 4, 4).run(
        max_cycle_macro=1
    ),
    "unrestricted CASCI": lambda: mcscf.UCASCI(scf.UHF(molecule()).run(), 2, 2),
    "not real, spatial orbitals": lambda: scf.GHF(molecule()).run(),
    "X2C": lambda: scf.RHF(molecule()).x2c().run(),
    "solvent": lambda: scf.RHF(molecule("H 0 0 0; H 0 0 0.7")).ddCOSMO().run(),
    "QM/MM": lambda: qmmm.mm_charge(scf.RHF(molecule()), [(0, 0, 4)], [0.5]).run(),
    "core Hamiltonian is not that of its molecule": in_a_field,
    "electron repulsion is not that of its molecule": scaled,
    "not orthonormal|electron repulsion": moved,
    "finite nuclei": lambda: molecule(nucmod="G"),
    "GTH": lambda: molecule(basis="gth-szv", pseudo="gth-pade"),
    "no atoms": lambda: gto.M(verbose=0),
    "cannot build the molecule": lambda: gto.Mole(atom=WATER, spin=1),
    "RMP2 object cannot be read": lambda: mp.MP2(scf.RHF(molecule()).run()),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_an_object_that_would_give_other_energies_is_refused(cause):
    with pytest.raises(InputError, match=cause):
        load_problem(REFUSED[cause]())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"basis": "sto-3g"}, "basis does not apply"),
        ({"unit": "bohr"}, "unit does not apply"),
        ({"symmetry_tolerance": 0.01}, "would move the atoms"),
        ({"spin": 6}, "do not fit the active space"),
    ],
)
def test_an_option_at_odds_with_the_object_is_refused(water, options, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(mcscf.CASCI(water, 4, 4), **options)


def test_a_molecule_that_was_never_built_stays_so():
    unbuilt = gto.Mole(atom="H 0 0 0; H 0 0 0.735")
    assert energies(load_problem(unbuilt))[0] == pytest.approx(-1.137306, abs=1e-6)
    assert not unbuilt._built


def test_a_casci_of_an_unrestricted_scf_has_the_alpha_orbitals():
    casci = mcscf.CASCI(scf.UHF(molecule(spin=2)).run(), 4, 4).run()
    assert_is_casci(load_problem(casci), casci)


def test_integrals_that_pyscf_fits_only_in_part_are_warned_of():
    method = scf.RHF(molecule()).density_fit().run()
    with reports("partly-fitted"):
        problem = load_problem(mcscf.casci.CASCI(method, 2, 2))
    assert_is_casci(problem, mcscf.CASCI(method, 2, 2))


def test_atoms_with_different_bases_are_not_equivalent():
    unequal = molecule("H1 0 0 0; H2 0 0 0.7", basis={"H1": "sto-3g", "H2": "cc-pvdz"})
    (state,) = solve(load_problem(unequal), k=1).states
    assert (state.irrep, state.term) == ("A1", "1Σ+")


@pytest.mark.parametrize(
    ("atom", "wfnsym", "square"),
    [(WATER, "B1", 0), (WATER, 3, 2), (WATER, None, 0), (NITROGEN, "E1gx", 2)],
)
def test_the_spin_and_irrep_of_a_casci_are_those_solved_for(atom, wfnsym, square):
    method = converged(scf.RHF(molecule(atom, symmetry=wfnsym is not None)))
    casci = mcscf.CASCI(method, *((4, 4) if atom == WATER else (6, 6))).fix_spin_(1.0, square)
    casci.fcisolver.wfnsym, casci.fcisolver.nroots = wfnsym, 1 if atom == NITROGEN else 2
    expected = np.atleast_1d(casci.run().e_tot)
    found = solve(load_problem(casci), len(expected))
    np.testing.assert_allclose(found.energies, expected, atol=1e-6)


def test_the_irrep_that_a_run_fills_in_restricts_nothing():
    casci = mcscf.CASCI(converged(scf.RHF(molecule(symmetry=True))), 4, 4).run()
    info = load_problem(casci).orbital_info
    assert (casci.wfnsym, info.irrep, info.multiplicity) == (0, None, None)


def test_options_outrank_the_settings_of_a_casci():
    casci = mcscf.CASCI(converged(scf.RHF(molecule(symmetry=True))), 4, 4).fix_spin_(ss=0)
    casci.wfnsym = "B1"
    for options, kept in (({"spin": 2}, (None, "B1")), ({"charge": 1}, (None, None))):
        info = load_problem(casci, **options).orbital_info
        assert (info.multiplicity, info.irrep) == kept
