"""What the shared checks make of a new method's states, and of its slips."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited import (
    VQD,
    ConvergenceWarning,
    ExcitedStatesError,
    PySCFSolver,
    solve,
)
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.evaluation.protocol import Applied
from qiskit_excited.search.inputs import combined
from qiskit_excited.search.starts import start_state
from qiskit_excited.search.task import Solution
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.checks import collect_states
from qiskit_excited.solvers.registry import METHODS, Method
from qiskit_excited.solvers.result import CircuitsResult, ExcitedStatesResult
from qiskit_excited.solvers.ssvqe import diagonalized
from test.diagnostics import reports
from test.helpers import exact, molecule
from test.shots import ShotEstimator

ONE = PauliSum.identity(4)


def eigenstates(task):
    """All of a small molecule's states, lowest first, whatever was asked for."""
    space, found = task.system.space(1), []
    for block in space.blocks:
        states = diagonalized(task, [start_state(space, start) for start in block.starts])
        found += [Solution(s, task.energies([s])[0], None, block=block) for s in states]
    return sorted(found, key=lambda solution: solution.eigenvalue)


@pytest.fixture
def run(monkeypatch):
    """Solves H2 by a method whose main loop is a function of its four true states."""

    def solved(loop, k=4, result_type=ExcitedStatesResult, **options):
        class New(Solver):
            def __init__(self, estimator, sampler, **options):
                super().__init__(estimator, **options)

            def _solve(self, task):
                return result_type(collect_states(task, loop(eigenstates(task)), self.k))

        monkeypatch.setitem(METHODS, "new", Method(New))
        return solve(molecule("h2"), k, method="new", mapper="jordan-wigner", **options)

    return solved


def codes_of(run, *arguments, **options):
    """The code of each flagged state's diagnostic, by its index."""
    with pytest.warns(ConvergenceWarning):
        result = run(*arguments, **options).result
    return {each.state: each.code for each in result.diagnostics}


def applied(solution, operator=ONE):
    return replace(solution, ket=Applied(operator, solution.ket))


def copied(solution):
    return replace(solution, ket=State(replace(solution.ket.program), solution.ket.point))


@pytest.mark.parametrize("estimator", [None, StatevectorEstimator()], ids=["ours", "outside"])
@pytest.mark.parametrize("form", [copied, applied])
def test_a_repeated_state_is_flagged_and_so_is_the_one_above_it(run, estimator, form):
    codes = codes_of(run, lambda s: [[*map(form, [s[0], s[0], s[1]])]], 3, estimator=estimator)
    assert codes == {1: "repeated-state", 2: "index-shifted"}


def test_a_level_has_no_more_states_than_they_span():
    class Spanning(Solver):
        def _solve(self, task):
            starts = map(Superposition.basis_state, (1, 2))
            pair = [State(Program.of_rotations(2, start), np.zeros(0)) for start in starts]
            kets = [combined(pair, [np.cos(angle), np.sin(angle)]) for angle in (0, 0.8, 2)]
            found = [Solution(ket, task.energies([ket])[0], None) for ket in kets]
            return CircuitsResult(collect_states(task, [found], self.k))

    with reports("repeated-state"):
        result = Spanning(None, k=3).compute_eigenvalues(SparsePauliOp("ZZ"))
    assert result.converged.tolist() == [True, True, False]


def test_too_few_states_give_a_warning(run):
    with reports("too-few-states"):
        spectrum = run(lambda s: [s[:1]])
    assert spectrum.energies == pytest.approx(exact("h2", 1))


@pytest.mark.parametrize(
    ("selection", "code"),
    [({"multiplicity": 1}, "wrong-multiplicity"), ({"irrep": "Ag"}, "wrong-irrep")],
)
@pytest.mark.parametrize(
    ("label", "estimator"),
    [
        ("counted", None),
        ("counted", StatevectorEstimator()),
        ("true", StatevectorEstimator()),
        ("false", None),
    ],
)
def test_a_state_that_was_not_asked_for_is_flagged(run, selection, code, label, estimator):
    def loop(states):
        changes = {
            "counted": {"block": None, "num_electrons": 2},
            "true": {},
            "false": {"block": states[0].block},
        }
        yield states[0], replace(states[1], **changes[label])  # the triplet, which is B1u

    codes = codes_of(run, loop, 2, estimator=estimator, **selection)
    assert codes == {1: code}


@pytest.mark.parametrize("estimator", [None, StatevectorEstimator()], ids=["ours", "outside"])
def test_operators_on_several_circuits_are_states_like_any_other(run, estimator):
    spectrum = run(lambda s: [[*map(applied, s)]], estimator=estimator)
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4), atol=1e-7)
    assert [(s.num_electrons, s.checked) for s in spectrum.states] == [(2, True)] * 4
    assert spectrum.states[2].oscillator_strength == pytest.approx(0.8706, abs=1e-4)


def test_they_are_measured_on_shots_and_followed_through_pyscfs_steps(run):
    def loop(states):
        yield [replace(applied(each), block=None) for each in states]

    spectrum = run(loop, 2, estimator=ShotEstimator(0.01, seed=0))
    np.testing.assert_allclose(spectrum.energies, exact("h2", 2), atol=0.01)
    solver = PySCFSolver("new", mapper="jordan-wigner")
    for coupling in 0.0, 0.5:  # the second step has lost a symmetry
        one_body = np.array([[-1, coupling], [coupling, 1]])
        energy = solver.kernel(one_body, np.zeros((2,) * 4), 2, 2)[0]
        assert energy == pytest.approx(2 * np.linalg.eigvalsh(one_body)[0])


@pytest.mark.parametrize(
    ("operator", "code"),
    [(SparsePauliOp("IIIX"), "wrong-electron-count"), (SparsePauliOp("IIII", 2), "not-normalised")],
)
def test_an_operator_that_changes_the_charge_or_the_norm_is_flagged(run, operator, code):
    factor = PauliSum.from_qiskit(operator)
    assert codes_of(run, lambda s: [[applied(s[0], factor)]], 1) == {0: code}


def test_a_result_with_circuits_is_refused_for_states_that_have_none(run):
    with pytest.raises(ExcitedStatesError, match="return an ExcitedStatesResult"):
        run(lambda s: [[*map(applied, s)]], result_type=CircuitsResult)


@pytest.mark.parametrize(
    ("loop", "cause"),
    [
        (iter, "a tuple of all its Solutions so far, not one Solution"),
        (lambda s: None, "is no generator"),
        (lambda s: [], "yielded no state"),
        (lambda s: [()], "yielded no state"),
        (lambda s: [[s[0].ket]], "not a tuple of State"),
        (lambda s: [[replace(s[0], energy=-1.0)]], "energy must be the Estimates"),
        (lambda s: [[replace(s[0], energy=s[0].energy[None])]], "Estimates of one value"),
        (lambda s: [[replace(s[0], ket=s[0].ket.circuit())]], "ket must be .* not QuantumCircuit"),
    ],
)
def test_a_slip_in_the_main_loop_is_named(run, loop, cause):
    with pytest.raises(ExcitedStatesError, match=cause):
        run(loop)


@pytest.mark.parametrize(
    ("estimator", "remedy"), [(None, "a deeper ansatz"), (ShotEstimator(0.02, 0), "more shots")]
)
def test_a_users_ansatz_that_reaches_no_eigenstate_gets_a_remedy(estimator, remedy):
    solver = VQD(estimator, None, real_amplitudes(2, reps=0), None, k=1, seed=0)
    with reports("high-variance") as found:
        solver.compute_eigenvalues(SparsePauliOp(["ZZ", "XX"]))
    assert f"try {remedy}" in found[0].values["remedy"]
