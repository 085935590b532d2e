"""`PySCFSolver` on outside primitives, where PySCF gets measured density matrices."""

import io

import numpy as np
import pytest
from pyscf import fci, mcpdft, mcscf, mrpt
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator

from qiskit_excited import InputError, PySCFSolver, SectorEstimator, ShotBudgetError
from qiskit_excited.solvers.result import ExcitedStatesResult
from test.chemistry.pyscf_cases import H2, LIH, both, hartree_fock, stock_solver, with_solver
from test.shots import ShotEstimator


class OutsideEstimator(BaseEstimatorV2):
    """Noiseless and quick, but not known to be our simulator."""

    def __init__(self):
        self._simulator = SectorEstimator()

    def run(self, pubs, *, precision=None):
        return self._simulator.run(pubs)


def averaged(solver, kind=mcscf.CASSCF, **settings):
    mc = with_solver(kind(hartree_fock(H2, "6-31g", symmetry="D2h"), 2, 2), solver)
    return mc.state_average_([0.5, 0.5]).set(**settings)


def on_shots(method="adapt-vqd", precision=1e-3):
    estimator = ShotEstimator(precision, seed=1)
    return PySCFSolver(method, estimator, multiplicity=1, mapper="parity"), estimator


@pytest.mark.slow
def test_noiseless_primitives_give_the_energies_and_the_natural_orbitals():
    def script(solver):
        mf = hartree_fock(LIH)
        mc = with_solver(mcscf.CASSCF(mf, 2, 2), solver(mf.mol, 1)).run(natorb=True)
        mc.stdout = io.StringIO()
        return mc.e_tot, np.array(mc.analyze(verbose=4)), mc.nuc_grad_method().kernel()

    ours, stock = both(script, estimator=OutsideEstimator(), mapper="parity")
    assert ours[0] == pytest.approx(stock[0], abs=1e-6)
    assert ours[1] == pytest.approx(stock[1], abs=1e-3)
    assert ours[2] == pytest.approx(stock[2], abs=1e-4)


def test_measured_matrices_are_those_of_the_vectors():
    mc = mcscf.CASCI(hartree_fock(LIH), 2, 2)
    integrals = mc.get_h1eff()[0], mc.get_h2eff(), 2, (1, 1)
    solver = PySCFSolver("qse", StatevectorEstimator(), mapper="parity").set(nroots=3)
    stock, turn = fci.direct_spin1.FCI().set(nroots=3), np.array([[0.8, -0.6], [0.6, 0.8]])
    ours = solver.states_transform_ci_for_orbital_rotation(solver.kernel(*integrals)[1], 2, 2, turn)
    vectors = [fci.addons.transform_ci(each, 2, turn) for each in stock.kernel(*integrals)[1]]

    def flat(values):
        return np.concatenate([np.ravel(each) for each in values])

    for name in "make_rdm1", "make_rdm1s", "make_rdm2", "make_rdm12", "make_rdm12s", "spin_square":
        for state, vector in zip(ours, vectors, strict=True):
            expected = flat(getattr(stock, name)(vector, 2, 2))
            assert flat(getattr(solver, name)(state, 2, 2)) == pytest.approx(expected, abs=1e-5)
    for name in "trans_rdm1", "trans_rdm1s", "trans_rdm12", "trans_rdm12s":
        found = flat(getattr(solver, name)(ours[0], ours[2], 2, 2))
        expected = flat(getattr(stock, name)(vectors[0], vectors[2], 2, 2))
        assert found * np.sign(found @ expected) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("method", ["adapt-vqd", "vqd", "ssvqe", "projected", "cqe", "qse"])
def test_orbitals_are_optimised_on_shots(method):
    stock = averaged(stock_solver(hartree_fock(H2, "6-31g", symmetry="D2h").mol, 1)).run()
    ours = averaged(on_shots(method)[0], max_cycle_macro=4).run()
    assert ours.e_tot == pytest.approx(stock.e_tot, abs=2e-3)
    assert averaged(PySCFSolver(multiplicity=1), mcscf.CASCI).run().e_tot > stock.e_tot + 0.01


def test_each_matrix_is_measured_once_for_each_solve(monkeypatch):
    asked, measure = [], ExcitedStatesResult.density_matrices

    def counted(result, *arguments, **options):
        asked.append((result, *arguments, options["two_body"]))
        return measure(result, *arguments, **options)

    monkeypatch.setattr(ExcitedStatesResult, "density_matrices", counted)
    solver, estimator = on_shots()
    mf = hartree_fock(LIH)

    def script(solver):
        mc = with_solver(mcpdft.CASSCF(mf, "tPBE", 2, 2, grids_level=1), solver)
        return mc.state_average_([0.5, 0.5]).run(max_cycle_macro=4, natorb=True)

    ours = script(solver)
    shots = estimator.shots
    ours.analyze()
    assert ours.e_states == pytest.approx(script(stock_solver(mf.mol, 1)).e_states, abs=3e-3)
    assert estimator.shots == shots
    assert len(asked) == len(set(asked)) == 5 * 2 * 2


def test_what_needs_a_ci_vector_is_refused_before_any_shot():
    solver, estimator = on_shots()
    mf = hartree_fock(LIH)
    mc = with_solver(mcscf.CASSCF(mf, 2, 2), solver).state_average([0.5, 0.5])
    multi_state = with_solver(mcpdft.CASSCF(mf, "tPBE", 2, 2), solver).multi_state([0.5, 0.5])
    with pytest.raises(InputError, match="gradient of one state of an average needs a CI vector"):
        mc.nuc_grad_method().as_scanner(state=0)(mf.mol)
    with pytest.raises(InputError, match="PDFT needs a CI vector"):
        multi_state.run()
    assert estimator.shots == 0

    casci = with_solver(mcscf.CASCI(mf, 2, 2), solver, nroots=2).run()
    mc.run(max_cycle_macro=1)
    shots = estimator.shots
    for step in (
        mrpt.NEVPT(casci, root=1).kernel,
        lambda: mc.nuc_grad_method().kernel(state=1),
        lambda: mc.nac_method().kernel(state=(0, 1)),
    ):
        with pytest.raises(InputError, match="needs a CI vector"):
            step()
    assert estimator.shots == shots


@pytest.mark.parametrize("share", [0, 0.2, 0.5, 0.9])
def test_a_spent_budget_ends_the_run(share, monkeypatch):
    solver, counted = on_shots()
    averaged(solver, max_cycle_macro=2).run()
    solver, estimator = on_shots()
    run = estimator.run

    def within_budget(pubs, **options):
        if estimator.shots >= share * counted.shots:
            raise ShotBudgetError("the shots are spent")
        return run(pubs, **options)

    monkeypatch.setattr(estimator, "run", within_budget)
    mc = averaged(solver, max_cycle_macro=2)
    with pytest.raises(ShotBudgetError, match="the shots are spent"):
        mc.run()
    assert not mc.converged
