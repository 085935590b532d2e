"""From one step of a PySCF calculation to the next: warm starts, doubts and stops."""

import numpy as np
import pytest
from pyscf import ao2mo, fci, mcscf
from qiskit.circuit.library import real_amplitudes
from scipy.linalg import expm

from qiskit_excited import PySCFSolver
from qiskit_excited.core.diagnostics import collected
from qiskit_excited.solvers.registry import METHODS
from qiskit_excited.solvers.result import output_of
from test.chemistry.pyscf_cases import H2, LIH, WATER, both, hartree_fock, with_solver
from test.diagnostics import reports


def integrals_of(atom, size, electrons, basis="sto-3g"):
    mc = mcscf.CASCI(hartree_fock(atom, basis), size, electrons)
    return mc.get_h1eff()[0], ao2mo.restore(1, mc.get_h2eff(), size)


def exact(one_body, two_body, electrons, count):
    return fci.direct_spin1.kernel(one_body, two_body, len(one_body), electrons, nroots=count)[0]


def evaluations(solver, *arguments):
    energies = solver.kernel(*arguments)[0]
    return output_of(solver.result).num_evaluations, energies


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {}) for method in METHODS),
        ("ssvqe", {"variant": "diagonalize"}),
        ("qse", {"ansatz": "uccsd"}),
        *(
            (method, {"ansatz": real_amplitudes(4, reps=10), "mapper": "parity", "tolerance": 1e-3})
            for method in ("vqd", "ssvqe", "projected", "qse")
        ),
    ],
)
def test_a_step_takes_fewer_evaluations_than_a_cold_solve(method, options):
    one_body, two_body = integrals_of(H2, 3, 2, "6-31g")
    warm, cold = (PySCFSolver(method, **options).set(nroots=2) for _ in range(2))
    for scale in 1, 1.001:
        warm.kernel(one_body * scale, two_body, 3, 2)
    moved = one_body * 1.0011, two_body, 3, 2
    few, energies = evaluations(warm, *moved)
    assert few < evaluations(cold, *moved)[0] * 0.75
    assert energies == pytest.approx(exact(*moved[:2], 2, 2), abs=1e-6)


@pytest.mark.parametrize(
    ("method", "num_steps"),
    [
        ("adapt-vqd", 25),
        *((method, 1) for method in ("adapt-vqd", "vqd", "ssvqe", "cqe")),
        *(pytest.param(method, 25, marks=pytest.mark.slow) for method in ("vqd", "ssvqe", "cqe")),
    ],
)
def test_a_root_that_comes_down_from_above_is_found(method, num_steps):
    """The pi^2 states pass the sigma^2 ones, from which no gradient leads to the Delta state."""
    one_body, two_body = integrals_of(LIH, 4, 2)
    solver = PySCFSolver(method).set(nroots=3)
    for shift in np.linspace(0, 0.5, num_steps + 1):
        lowered = one_body - shift * np.diag([0, 0, 1, 1])
        energies = solver.kernel(lowered, two_body, 4, 2)[0]
        assert energies == pytest.approx(exact(lowered, two_body, 2, 3), abs=1e-6)


def test_orbitals_that_change_sign_order_or_symmetry_do_no_harm():
    one_body, two_body = integrals_of(WATER, 4, 4)
    expected, solver = exact(one_body, two_body, 4, 3), PySCFSolver().set(nroots=3)
    slight = np.linalg.qr(np.eye(4) + 1e-3 * np.random.default_rng(0).normal(size=(4, 4)))[0]
    slight *= np.sign(slight.diagonal())
    for u in np.eye(4), np.diag([1, -1, 1, 1]), np.eye(4)[::-1], np.eye(4), slight:
        rotated = u.T @ one_body @ u, np.einsum("pqrs,pi,qj,rk,sl", two_body, u, u, u, u)
        assert solver.kernel(*rotated, 4, 4)[0] == pytest.approx(expected, abs=1e-7)


def test_a_rough_step_adds_no_gate_and_leaves_the_result():
    one_body, two_body = integrals_of(WATER, 4, 4)
    sizes = []
    solver = PySCFSolver(callback=lambda _, point, *rest: sizes.append(len(point)))
    solver.kernel(one_body, two_body, 4, 4)
    result, moved = solver.result, one_body + np.diag([0.02, 0, 0, -0.02])
    sizes.clear()
    energy = solver.approx_kernel(moved, two_body, 4, 4, tol=1e-6)[0]
    assert energy == pytest.approx(exact(moved, two_body, 4, 1), abs=1e-5)
    assert solver.result is result
    assert set(sizes) == {len(result.optimal_points[0])}


def test_a_stalled_cqe_circuit_grows_little_at_later_steps():
    one_body, two_body = integrals_of(WATER, 4, 4)
    solver, lengths = PySCFSolver("cqe", max_iterations=6, tolerance=1e-14), []
    for scale in 1, 1.01:
        with reports("high-variance", among_others=True):
            solver.kernel(one_body * scale, two_body, 4, 4)
        lengths.append(solver.result.iterations[0])
    assert lengths == [6, 1]


@pytest.mark.slow
def test_a_large_space_ends_as_precise_as_a_small_one():
    def script(solver):
        mf = hartree_fock(WATER, "6-31g", symmetry=True)
        mc = with_solver(mcscf.CASSCF(mf, 7, 6), solver(mf.mol, 1))
        return mc.state_average_([0.5, 0.5]).run().e_tot

    ours, stock = both(script)
    assert ours == pytest.approx(stock, abs=1e-6)


@pytest.mark.parametrize("kind", [mcscf.CASCI, mcscf.CASSCF])
def test_only_the_last_doubts_are_told_and_nothing_counts_as_converged(kind):
    solvers = [PySCFSolver(multiplicity=3), PySCFSolver(multiplicity=1, max_gates=1)]
    mc = kind(hartree_fock(WATER), 4, 4).state_average_mix_(solvers, [0.5, 0.5])
    with collected() as found:
        mc.run()
    (told,) = map(str, found)
    assert "multiplicity 1" in told
    assert told.endswith(solvers[1].result.doubts[0])
    flags = [each.converged for each in (*solvers, mc.fcisolver, mc)]
    assert flags == [True, False, False, False]
    assert "_finalize" not in vars(mc)


def test_an_unused_option_is_named_once():
    mc = with_solver(mcscf.CASSCF(hartree_fock(LIH), 2, 2), PySCFSolver("ssvqe", restarts=1))
    with collected() as found:
        mc.run()
    assert ["restarts" in each.text for each in found] == [True]


@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.95])
def test_ctrl_c_ends_the_run_and_a_second_one_completes_it(share):
    def run(last):
        calls = []

        def callback(*_):
            calls.append(None)
            if len(calls) == last:
                raise KeyboardInterrupt

        mc = with_solver(mcscf.CASSCF(hartree_fock(LIH), 2, 2), PySCFSolver(callback=callback))
        return mc.state_average_([0.5, 0.5]), calls

    whole, calls = run(None)
    whole.run()
    mc, _ = run(1 + int(share * len(calls)))
    with pytest.raises(KeyboardInterrupt):
        mc.run()
    assert not mc.converged
    assert "_finalize" not in vars(mc)
    assert mc.run().e_tot == pytest.approx(whole.e_tot, abs=1e-6)


def test_from_orbitals_without_symmetry_both_solvers_leave_a_saddle_point():
    method = hartree_fock(WATER, "6-31g")
    angles = np.random.default_rng(0).normal(0, 1e-3, method.mo_coeff.shape)

    def script(make_solver):
        mc = with_solver(mcscf.CASSCF(method, 4, 4), make_solver(method.mol))
        return mc.state_average_([0.5, 0.5]).run(method.mo_coeff @ expm(angles - angles.T)).e_tot

    ours, theirs = both(script)
    assert ours == pytest.approx(theirs, abs=1e-6)
