"""On shots, a stated error covers the truth from end to end, the optimisation included."""

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_nature.second_q.mappers import ParityMapper
from scipy.optimize import OptimizeResult

from qiskit_excited import VQD, solve
from test.helpers import MEASURING, exact, molecule
from test.shots import ShotEstimator

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
# A state of one CSF has no shot noise, and the reference's SCF ends this far from ours.
REFERENCE_ERROR = 2e-6


def errors_and_bars(name, k, estimators, **options):
    """For each run, those of the k energies and then of the k - 1 gaps."""
    levels, errors, bars = exact(name, k), [], []
    for seed, estimator in enumerate(estimators):
        states = solve(molecule(name), k, estimator=estimator, seed=seed, **options).states
        found = [s.energy for s in states] + [s.excitation_energy for s in states[1:]]
        errors.append(found - np.append(levels, levels[1:] - levels[0]))
        bars.append([s.energy_std for s in states] + [s.excitation_energy_std for s in states[1:]])
    return np.array(errors), np.array(bars)


def assert_honest(errors, bars):
    coverage = (np.abs(errors) <= 2 * bars + REFERENCE_ERROR).mean(axis=0)
    assert coverage.min() >= 0.9
    is_noisy = errors.std(axis=0) > REFERENCE_ERROR
    assert (np.sqrt((bars**2).mean(axis=0)) <= 2 * errors.std(axis=0))[is_noisy].all()


def on_shots(num_seeds):
    return (ShotEstimator(0.02, seed) for seed in range(num_seeds))


@pytest.mark.slow
@pytest.mark.parametrize("method", MEASURING)
@pytest.mark.parametrize(("name", "k", "num_seeds"), [("h3", 3, 40), ("h2", 4, 120)])
def test_two_errors_cover_nine_runs_in_ten_and_are_not_inflated(method, name, k, num_seeds):
    assert_honest(*errors_and_bars(name, k, on_shots(num_seeds), method=method))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vqd", "projected", "qeom"])
def test_so_they_do_with_a_users_ansatz_from_random_angles(method):
    options = {"ansatz": real_amplitudes(2, reps=2), "mapper": ParityMapper((1, 1))}
    assert_honest(*errors_and_bars("h2", 3, on_shots(40), method=method, **options))


@pytest.mark.slow
def test_qeoms_first_gap_on_aers_own_shots_is_not_biased():
    backends = [AerSimulator(seed_simulator=seed) for seed in range(5)]
    options = {"default_precision": 0.02}
    estimators = [BackendEstimatorV2(backend=each, options=options) for each in backends]
    errors, bars = errors_and_bars("h3", 2, estimators, method="qeom")
    assert (np.abs(errors[:, -1]) < 3 * bars[:, -1]).all()
    assert bars[:, -1].max() < 0.008


@pytest.mark.parametrize("method", ["adapt-vqd", "cqe"])
def test_the_noise_of_an_overlap_hides_no_gate_that_the_highest_state_needs(method):
    errors, _ = errors_and_bars("h2", 4, on_shots(4), method=method)
    assert np.abs(errors[:, 3]).max() < 0.01  # the bare determinant is 0.02 off


@pytest.mark.parametrize("method", MEASURING)
def test_a_callback_gets_the_standard_error_of_each_cost(method):
    stds = {}
    for name, estimator in (("exact", None), ("sampled", ShotEstimator(0.02, seed=0))):
        calls = []
        options = {"estimator": estimator, "callback": lambda *call, to=calls: to.append(call)}
        solve(molecule("h2"), 1, method=method, **options)
        stds[name] = np.array([metadata["std"] for _, _, _, metadata, _ in calls])
    assert stds["exact"].max() == 0
    assert 1e-3 < stds["sampled"].max() < 0.03


def test_the_callbacks_error_is_the_spread_of_its_costs():
    def stand_still(fun, x0, **_):
        return OptimizeResult(x=x0, fun=[fun(x0) for _ in range(300)][-1])

    calls, operator = [], SparsePauliOp("Z", 0.8)
    solver = VQD(ShotEstimator(0.05, seed=0), None, real_amplitudes(1, reps=0), stand_still, k=1)
    solver.initial_point, solver.callback = [1.0], lambda *call: calls.append(call)
    solver.compute_eigenvalues(operator)
    expected = 0.05 * 0.8 * np.sin(1)
    assert np.std([call[2] for call in calls]) == pytest.approx(expected, rel=0.15)
    assert np.mean([call[3]["std"] for call in calls]) == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_what_the_compact_ansatz_leaves_out_is_not_counted_as_noise():
    options = {"method": "qeom", "ansatz": "compact"}
    noiseless = solve(molecule("h3"), 2, **options).states[1]
    runs = [solve(molecule("h3"), 2, estimator=e, **options).states[1] for e in on_shots(12)]
    misses = np.array([run.excitation_energy - noiseless.excitation_energy for run in runs])
    bar = np.mean([run.excitation_energy_std for run in runs])
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(bar, rel=0.5)
    assert noiseless.method_error > 3 * bar
