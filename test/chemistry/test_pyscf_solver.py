"""`PySCFSolver` in PySCF's scripts gives what PySCF's own solver gives."""

import copy
import io
import pickle

import numpy as np
import pytest
from pyscf import ao2mo, fci, mcpdft, mcscf, mrpt
from pyscf.fci import direct_spin1_cyl_sym

from qiskit_excited import InputError, PySCFSolver
from qiskit_excited.solvers.registry import METHODS
from test.chemistry.pyscf_cases import H2, LIH, WATER, both, hartree_fock, with_solver

N2 = "N 0 0 0; N 0 0 1.3"
OH = "O 0 0 0; H 0 0 0.97"


def assert_agree(ours, stock):
    assert (ours.converged, stock.converged) == (True, True)
    assert ours.e_tot == pytest.approx(stock.e_tot, abs=1e-6)
    # One state of an average feels the orbitals' last error to first order.
    assert getattr(ours, "e_states", 0) == pytest.approx(getattr(stock, "e_states", 0), abs=2e-5)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_averaged_energies(method):
    def script(solver):
        mf = hartree_fock(LIH, symmetry="C2v")
        mc = mcscf.CASSCF(mf, 3, 2).set(conv_tol=1e-9)
        mc.mo_coeff = mc.sort_mo_by_irrep({"A1": 3})
        return with_solver(mc, solver(mf.mol, 1)).state_average_([0.6, 0.4]).run()

    assert_agree(*both(script, method))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("adapt-vqd", {"mapper": "bravyi-kitaev"}),
        ("adapt-vqd", {"mapper": "parity"}),
        ("ssvqe", {"variant": "diagonalize"}),
        ("cqe", {"starts": "determinant"}),
    ],
)
def test_options_reach_the_method_and_all_spins_count_without_a_multiplicity(method, options):
    def script(solver):
        mf = hartree_fock(H2, "6-31g")
        return with_solver(mcscf.CASSCF(mf, 2, 2), solver(mf.mol)).state_average_([1 / 3] * 3).run()

    assert_agree(*both(script, method, **options))


@pytest.mark.parametrize("fitted", [False, True])
def test_a_mix_of_spins_and_irreps(fitted):
    def script(solver):
        mf = hartree_fock(WATER, symmetry=True, fitted=fitted)
        solvers = [
            solver(mf.mol, 1).set(wfnsym="A1", nroots=2),
            solver(mf.mol, 3).set(wfnsym=2),
            solver(mf.mol).set(wfnsym="A1", spin=2),
        ]
        return mcscf.CASSCF(mf, 4, 4).state_average_mix_(solvers, [0.25] * 4).run(conv_tol=1e-9)

    ours, stock = both(script)
    assert_agree(ours, stock)
    spins = ours.fcisolver.states_spin_square(ours.ci, 4, ours.nelecas)[1]
    assert spins == pytest.approx([1, 1, 3, 3], abs=1e-6)
    assert [len(each.result.eigenvalues) for each in ours.fcisolver.fcisolvers] == [2, 1, 1]


@pytest.mark.parametrize("wfnsym", [0, "A"])
def test_the_one_irrep_of_c1_may_be_named(wfnsym):
    mf = hartree_fock(LIH, symmetry="C1")
    ours = with_solver(mcscf.CASCI(mf, 2, 2), PySCFSolver(), wfnsym=wfnsym).run()
    assert ours.e_tot == pytest.approx(mcscf.CASCI(mf, 2, 2).run().e_tot, abs=1e-8)


def test_an_excited_state_has_its_own_orbitals():
    def script(solver):
        mf = hartree_fock(H2, "6-31g")
        return with_solver(mcscf.CASSCF(mf, 2, 2), solver(mf.mol, 1)).state_specific_(1).run()

    assert_agree(*both(script))


@pytest.mark.parametrize(("ss", "multiplicity"), [(None, 1), (0, 1), (2, 3), (6, 5)])
def test_fix_spin_selects_the_spin_however_weak_its_shift(ss, multiplicity):
    mf, count = hartree_fock(WATER), 1 if multiplicity == 5 else 2
    ours = with_solver(mcscf.CASCI(mf, 4, 4), PySCFSolver(), nroots=count).fix_spin_(1e-3, ss).run()
    stock = with_solver(mcscf.CASCI(mf, 4, 4), fci.direct_spin1.FCI(), nroots=36).run()
    spins = np.array([fci.spin_square(vector, 4, 4)[1] for vector in stock.ci])
    expected = stock.e_tot[np.isclose(spins, multiplicity)][:count]
    assert np.ravel(ours.e_tot) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("atom", "options", "space"),
    [
        (WATER, {"charge": 1, "spin": 1, "symmetry": True}, (4, 5)),
        (WATER, {"spin": 2, "symmetry": True}, (4, 4)),
        ("H 0 0 0; H 0 0 0.9; H 0 0 2; H 0 0 3.3; H 0 0 4.3", {"spin": 1}, (3, 3)),
        (OH, {"spin": 1, "symmetry": True}, (4, 5)),
        ("C 0 0 0", {"spin": 2, "symmetry": True}, (4, 4)),
    ],
)
def test_open_shells(atom, options, space):
    def script(solver):
        mf = hartree_fock(atom, "3-21g" if atom[0] == "C" else "sto-3g", **options)
        return with_solver(mcscf.CASSCF(mf, *space), solver(mf.mol)).run()

    assert_agree(*both(script))


@pytest.mark.parametrize("electrons", [(0, 0), (1, 0), (1, 2), (2, 2)])
def test_empty_and_full_spin_shells(electrons):
    mc = mcscf.CASCI(hartree_fock(H2), 2, 2)
    integrals = mc.get_h1eff()[0], mc.get_h2eff(), 2, electrons
    energy, vector = PySCFSolver().kernel(*integrals, ecore=0.5)
    expected, stock = fci.direct_spin1.kernel(*integrals, ecore=0.5)
    assert (energy, abs(np.vdot(vector, stock))) == pytest.approx((expected, 1), abs=1e-8)


@pytest.mark.parametrize(
    ("atom", "wfnsym"), [(N2, "A1g"), (N2, "E2gx"), (N2, 11), (N2, "A2u"), (LIH, "E1y"), (LIH, 10)]
)
def test_a_linear_molecule_keeps_sigma_and_delta_states_apart(atom, wfnsym):
    mf = hartree_fock(atom, symmetry=True)
    pi = {"E1ux": 1, "E1uy": 1, "E1gx": 1, "E1gy": 1}
    mc = mcscf.CASCI(mf, 4, 4 if atom == N2 else 2)
    mc.mo_coeff = mc.sort_mo_by_irrep(pi if atom == N2 else {"A1": 2, "E1x": 1, "E1y": 1})
    count = 1 if wfnsym in (10, "A2u") else 2
    stock = with_solver(mc.copy(), direct_spin1_cyl_sym.FCI(mf.mol), wfnsym=wfnsym, nroots=count)
    expected = stock.run().e_tot
    mc.mo_coeff = mc.mo_coeff * np.where(np.arange(mf.mol.nao) == mc.ncore + 1, -1, 1)
    ours = with_solver(mc, PySCFSolver(), wfnsym=wfnsym, nroots=count).run()
    assert ours.e_tot == pytest.approx(expected, abs=1e-7)


def test_analysis_natural_orbitals_and_nevpt2():
    def script(solver):
        mf = hartree_fock(WATER, "6-31g", symmetry=True)
        mc = with_solver(mcscf.CASCI(mf, 4, 4), solver(mf.mol, 1), nroots=2).run(natorb=True)
        mc.stdout = io.StringIO()
        densities = mc.analyze(verbose=4)
        assert "Largest CI components" in mc.stdout.getvalue()
        return mc.mo_occ, np.array(densities), [mrpt.NEVPT(mc, root).kernel() for root in (0, 1)]

    for ours, stock in zip(*both(script), strict=True):
        assert ours == pytest.approx(stock, abs=1e-5)


def test_pair_density_functional_theory():
    def script(solver):
        mf = hartree_fock(LIH)
        mc = with_solver(mcpdft.CASSCF(mf, "tPBE", 2, 2, grids_level=1), solver(mf.mol, 1))
        return mc.state_average_([0.5, 0.5]).run(conv_tol=1e-10)

    assert_agree(*both(script))


def test_the_gradient_of_one_state_of_an_average():
    def script(solver):
        mf = hartree_fock(LIH)
        mc = with_solver(mcscf.CASSCF(mf, 2, 2), solver(mf.mol, 1)).state_average_([0.5, 0.5])
        gradients = mc.run(conv_tol=1e-11).nuc_grad_method().run(state=1)
        assert gradients.converged
        return gradients.de

    ours, stock = both(script)
    assert ours == pytest.approx(stock, abs=1e-5)


def test_pyscf_neither_starts_nor_improves_the_vectors(monkeypatch):
    mf = hartree_fock(LIH)
    expected = mcscf.CASSCF(mf, 2, 2).run().e_tot
    for module, name in (fci.direct_spin1, "contract_2e"), (fci.direct_spin1, "kernel_ms1"):
        monkeypatch.setattr(module, name, None)
    for run in "mc1step", "mc2step":
        mc = with_solver(mcscf.CASSCF(mf, 2, 2), PySCFSolver())
        assert getattr(mc, run)(ci0=np.full((2, 2), np.nan))[0] == pytest.approx(expected, abs=1e-6)
    with pytest.raises(InputError, match=r"newton\(\) optimises the CI vectors classically"):
        mc.newton().run()


def test_copies_and_pickles_work_apart():
    mf = hartree_fock(WATER, symmetry=True)
    solver = PySCFSolver(multiplicity=1)
    mc = with_solver(mcscf.CASCI(mf, 4, 4), solver).state_average_([0.5, 0.5]).run()
    assert solver.result is mc.fcisolver.result
    first = with_solver(mcscf.CASCI(mf, 4, 4), solver).run()
    for twin in solver.copy(), copy.deepcopy(solver), pickle.loads(pickle.dumps(solver)):
        assert with_solver(mcscf.CASCI(mf, 4, 4), twin, wfnsym="B1").run().e_tot > first.e_tot + 0.1
        assert solver.result.eigenvalues == pytest.approx([first.e_cas])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "fci"}, "method must be one of"),
        ({"betas": [1]}, "has no option 'betas'"),
        ({"k": 2}, "set the solver's nroots"),
        ({"multiplicity": 0}, "multiplicity must be a whole number"),
        ({"estimator": "aer"}, "estimator must be a BaseEstimatorV2"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_a_bad_argument_is_refused_at_once(arguments, message):
    with pytest.raises(InputError, match=message):
        PySCFSolver(**arguments)


@pytest.mark.parametrize(
    ("symmetry", "settings", "message"),
    [
        (True, {"wfnsym": "Ag"}, "'Ag', which is no irrep of C2v"),
        (True, {"orbsym": [0, 0]}, "2 irreps for 4 orbitals"),
        (True, {"orbsym": [0, 1, 2, 3]}, "lack the symmetry"),
        (False, {"wfnsym": 1}, "needs the orbitals' irreps"),
        (False, {"spin": 1}, "spin=1 is not possible with 4 electrons"),
        (False, {"multiplicity": 2}, "no state has multiplicity 2"),
        (False, {"nroots": 37}, "37 states, but there are only 36"),
    ],
)
def test_a_bad_setting_is_named(symmetry, settings, message):
    mc = mcscf.CASCI(hartree_fock(WATER, symmetry=symmetry), 4, 4)
    with pytest.raises(InputError, match=message):
        with_solver(mc, PySCFSolver(), **settings).run()


def test_what_cannot_be_served_is_refused():
    mf = hartree_fock(H2)
    with pytest.raises(InputError, match="UCASSCF"):
        with_solver(mcscf.UCASCI(mf.to_uhf(), 2, 2), PySCFSolver()).run()
    with pytest.raises(InputError, match=r"must be s\(s \+ 1\)"):
        with_solver(mcscf.CASCI(mf, 2, 2), PySCFSolver()).fix_spin_(ss=1).run()
    with pytest.raises(InputError, match="asks for multiplicity 3, but the solver for 1"):
        with_solver(mcscf.CASCI(mf, 2, 2), PySCFSolver(multiplicity=1)).fix_spin_(ss=2).run()
    mc = mcscf.CASCI(hartree_fock(LIH, symmetry=True), 3, 2)
    with pytest.raises(InputError, match="only one orbital of a degenerate pair"):
        with_solver(mc, PySCFSolver(), orbsym=[0, 0, 2]).run()
    with pytest.raises(InputError, match="an id that D2h does not have"):
        PySCFSolver().kernel(np.eye(2), np.ones(6), 2, 2, orbsym=[0, 0], wfnsym=9)
    with pytest.raises(InputError, match="NaN"):
        PySCFSolver().kernel(np.full((2, 2), np.nan), ao2mo.restore(8, np.ones([2] * 4), 2), 2, 2)
