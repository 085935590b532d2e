"""Mitigated values and their error bars, against closed forms and against Runtime's own."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import RZXGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import coherent_unitary_error
from qiskit_ibm_runtime import Estimator

from qiskit_excited import DeviceError, RuntimeDevice
from qiskit_excited.runtime.service import programs
from qiskit_excited.sampling.counts import Tally
from qiskit_excited.sampling.estimation import extrapolate
from test.runtime.examples import assert_within_errors, measure, noisy_backend, pair

FLIPS = [(0.01, 0.05), (0.04, 0.06)]
LABELS = ["IZ", "ZI", "XX"]
IDEAL = np.array([np.cos(1.0), np.cos(1.0), np.sin(1.0)])
TWIRLED_READOUT = np.array([0.94, 0.90, 0.94 * 0.90])
FACTORS = np.array([1, 3, 5])
DECAY = 0.9**FACTORS


@pytest.mark.parametrize(
    ("options", "shrinkage"),
    [
        ({"mitigation": "readout"}, 0.9),
        ({}, np.polyfit(FACTORS, DECAY, 1)[-1]),
        ({"noise_factors": (3, 1)}, 1.5 * 0.9 - 0.5 * 0.9**3),
        ({"extrapolator": "polynomial_degree_2"}, np.polyfit(FACTORS, DECAY, 2)[-1]),
        ({"extrapolator": "exponential"}, 1.0),
    ],
)
def test_each_mitigation_leaves_the_bias_that_theory_predicts(options, shrinkage):
    backend = noisy_backend(0.1, [(0.03, 0.03), (0.05, 0.05)])
    data = measure(RuntimeDevice(backend, shots=10**6, seed=1, **options), pair(1.0), LABELS)
    assert_within_errors(data, shrinkage * IDEAL)
    assert data.stds.max() < 0.003
    assert data.evs_unmitigated == pytest.approx(0.9 * TWIRLED_READOUT * IDEAL, abs=0.004)
    assert not data.fit_failed.any()


def test_without_mitigation_lopsided_readout_shows():
    device = RuntimeDevice(noisy_backend(0.1, FLIPS), mitigation="none", shots=10**6, seed=1)
    data = measure(device, pair(1.0), LABELS[:2])
    assert_within_errors(data, 0.9 * TWIRLED_READOUT[:2] * IDEAL[:2] + [0.04, 0.02])
    assert np.array_equal(data.evs, data.evs_unmitigated)


def test_the_constant_stays_out_of_an_exponential_fit():
    device = RuntimeDevice(noisy_backend(0.1), extrapolator="exponential", seed=1)
    data = measure(device, pair(1.0), [SparsePauliOp(["XX", "II"], [1, -100]), "XX"])
    assert data.evs[0] == pytest.approx(data.evs[1] - 100, abs=1e-12)
    assert data.stds[0] == data.stds[1]


def test_values_agree_with_those_of_runtimes_own_estimator():
    backend = noisy_backend(0.08, [(0.02, 0.06), (0.05, 0.03)])
    observables, shots = ["XX", "YY", "ZZ", "ZI"], 20_000
    data = measure(RuntimeDevice(backend, shots=shots, seed=1), pair(1.0), observables)
    options = {
        "resilience_level": 2,
        "default_shots": shots,
        "twirling": {"num_randomizations": 8, "group": "balanced_pauli"},
        "resilience": {"zne": {"noise_factors": FACTORS.tolist(), "extrapolator": "linear"}},
        "simulator": {"seed_simulator": 1},
    }
    circuit = transpile(pair(1.0), basis_gates=["rz", "sx", "x", "cx"])
    theirs = Estimator(backend, options).run([(circuit, observables)]).result()[0].data
    # Both have shot noise, and Runtime takes a flip rate p for a fidelity of exp(-2p), not 1 - 2p.
    assert data.evs == pytest.approx(theirs.evs, abs=0.04)
    assert abs(data.evs - data.evs_unmitigated).min() > 0.07


def test_a_circuit_without_two_qubit_gates_is_not_extrapolated():
    product = QuantumCircuit(2)
    product.ry(1.0, 0)
    device = RuntimeDevice("fake_fez", seed=1)
    alone = measure(device, product, "IZ")
    assert device.usage.circuits == 2
    beside = device.estimator.run([(product, "IZ"), (pair(1.0), "IZ")]).result()[0].data
    assert alone.stds == pytest.approx(np.sin(1.0) / 100, rel=0.03)
    assert beside.stds == pytest.approx(np.sin(1.0) / 100 / np.sqrt(3), rel=0.03)


def spread_over_error_bar(backend, observables, runs, **options):
    device = RuntimeDevice(backend, seed=5, **options)
    data = [measure(device, pair(1.0), observables) for _ in range(runs)]
    spread = np.std([entry.evs for entry in data], axis=0, ddof=1)
    return spread / np.sqrt(np.mean([entry.stds**2 for entry in data], axis=0))


# Terms that move together, terms that cancel, and one whose noise is half the calibration's.
SUMS = [SparsePauliOp(["ZI", "IZ"]), SparsePauliOp(["ZI", "IZ"], [1, -1]), "ZZ", "XX"]


@pytest.mark.slow
def test_error_bars_match_the_spread_between_runs():
    backend = noisy_backend(0.01, [(0.05, 0.05)] * 2)
    ratios = spread_over_error_bar(backend, SUMS, runs=120, mitigation="readout")
    assert ratios == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "options"),
    [
        ("fake_fez", {"mitigation": "none"}),
        ("fake_fez", {"shots": 100_000}),
        ("fake_manila", {"shots": 100_000}),
        (noisy_backend(0.1, FLIPS), {"extrapolator": "exponential"}),
        (noisy_backend(cx_error=coherent_unitary_error(RZXGate(0.1).to_matrix())), {}),
        (noisy_backend(0.01, FLIPS), {"shots": 10**6, "mitigation": "readout"}),
    ],
)
def test_error_bars_hold_under_other_noise(backend, options):
    assert spread_over_error_bar(backend, SUMS, runs=150, **options) == pytest.approx(1, abs=0.25)


def test_a_fit_that_overshoots_is_flagged_and_clipped():
    values = np.array([[1.0, 0.8, 0.6], [0.9, 0.7, 0.5], [-1.0, -0.8, -0.6]])
    fit = extrapolate((1, 3, 5), values, np.full((3, 3), 0.001), "linear")
    assert fit.failed.tolist() == [True, False, True]
    assert fit.values == pytest.approx([1, 1, -1])


def test_an_overshoot_within_its_error_is_left_unbiased():
    fit = extrapolate((1, 3), np.array([[1.0, 0.98]]), np.full((1, 2), 0.01), "linear")
    assert not fit.failed.any()
    assert fit.values == pytest.approx([1.01])


def test_an_exponential_fit_falls_back_to_a_line():
    values = np.array([[0.5, 0.1, -0.3], [0.002, -0.001, 0.001], 0.7 * DECAY])
    fit = extrapolate((1, 3, 5), values, np.full((3, 3), 0.001), "exponential")
    assert fit.failed.tolist() == [True, False, False]
    assert fit.values == pytest.approx([*np.polyfit(FACTORS, values[:2].T, 1)[-1], 0.7])


def test_a_failed_fit_reaches_the_result(monkeypatch):
    # A result whose folded circuits all read the wrong parity extrapolates to 2.
    count_bits = programs.count_bits

    def with_ruined_folds(*arguments, **options):
        first, folded, calibration = count_bits(*arguments, **options)
        return [first, Tally(folded.outcomes ^ 1, folded.counts), calibration]

    monkeypatch.setattr(programs, "count_bits", with_ruined_folds)
    device = RuntimeDevice(noisy_backend(), noise_factors=(1, 3), seed=1)
    data = measure(device, pair(1.0), ["ZZ", "ZI", SparsePauliOp(["ZZ", "II"], [2, 1])])
    assert data.fit_failed.tolist() == [True, False, True]
    assert_within_errors(data, [1, np.cos(1.0), 3])


def test_a_readout_that_cannot_be_undone_is_an_error():
    device = RuntimeDevice(noisy_backend(flips=[(0.6, 0.6)]), seed=1)
    with pytest.raises(DeviceError, match="Readout cannot be mitigated"):
        measure(device, pair(1.0), "ZZ")
