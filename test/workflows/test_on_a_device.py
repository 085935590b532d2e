"""Every method through `RuntimeDevice`, on a fake backend."""

import warnings

import numpy as np
import pytest

from qiskit_excited import ConvergenceWarning, RuntimeDevice, load_problem, solve
from test.helpers import MEASURING, exact, molecule


def on_device(problem, k, settings=None, **options):
    with RuntimeDevice("fake_fez", shots=100_000, seed=1, **(settings or {})) as device:
        primitives = {"estimator": device.estimator, "sampler": device.sampler}
        return solve(problem, k, train="device", **primitives, **options), device.usage


def gaps(energies):
    return energies[1:] - energies[0]


def test_h2_by_qeom_on_the_shallowest_circuit():
    spectrum, usage = on_device(molecule("h2"), 4, method="qeom")
    np.testing.assert_allclose(gaps(spectrum.energies), gaps(exact("h2", 4)), atol=1.6e-3)
    ground, expected = spectrum.states[0], exact("h2", 1)[0]
    assert abs(ground.unmitigated_energy - expected) > 5 * abs(ground.energy - expected)
    assert (len(usage.physical_qubits), usage.two_qubit_depth) == (2, 1)
    assert [state.multiplicity for state in spectrum.states] == [1, 3, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("length", [1.0, 1.3, 1.6, 1.9, 2.2])
def test_lithium_hydride_on_four_live_qubits(length):
    problem = load_problem(f"Li 0 0 0; H 0 0 {length}", freeze_core=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # one double is poor when stretched
        expected = solve(problem, 6, method="qeom", ansatz="compact").energies
        spectrum, usage = on_device(problem, 6, method="qeom", ansatz="compact")
    np.testing.assert_allclose(gaps(spectrum.energies), gaps(expected), atol=1.6e-3)
    assert len(usage.physical_qubits) == 4


@pytest.mark.slow
@pytest.mark.parametrize("method", MEASURING)
def test_zero_noise_extrapolation_beats_no_mitigation(method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        plain, _ = on_device(molecule("h2"), 4, {"mitigation": "none"}, method=method)
    mitigated, _ = on_device(molecule("h2"), 4, method=method)
    errors = [np.abs(spectrum.energies - exact("h2", 4)).max() for spectrum in (plain, mitigated)]
    assert errors[1] < min(errors[0] / 3, 3e-3)


@pytest.mark.parametrize("method", ["adapt-vqd", "qeom"])
@pytest.mark.slow
def test_a_budget_stops_the_run_with_what_it_has_and_a_larger_one_goes_on(method, tmp_path):
    whole, usage = on_device(molecule("h2"), 4, method=method)
    settings = {"journal": tmp_path / "h2.journal", "max_shots": int(0.6 * usage.shots)}
    with pytest.warns(ConvergenceWarning):
        partial, spent = on_device(molecule("h2"), 4, settings, method=method)
    assert "max_shots" in partial.stopped
    assert spent.shots <= settings["max_shots"]
    assert partial.energies[0] == pytest.approx(exact("h2", 1)[0], abs=5e-3)
    resumed, total = on_device(molecule("h2"), 4, {"journal": settings["journal"]}, method=method)
    np.testing.assert_allclose(resumed.energies, whole.energies, atol=1e-10)
    assert total.jobs_replayed == spent.jobs
