"""Shots that no device or simulation could take are refused before any work."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorEstimator

from qiskit_excited import ProblemTooLargeError, RuntimeDevice, ShotBudgetError, solve
from test.helpers import molecule
from test.runtime.examples import measure, measured, pair
from test.runtime.stand_ins import Api, cloud_backend

PLANNED = {"method": "qeom", "train": "simulator", "target_error": 1e-8}
CALLS = {
    "precision": lambda device: measure(device, pair(1.0), "ZZ", precision=1e-6),
    "tiny precision": lambda device: measure(device, pair(1.0), "ZZ", None, 1e-200),
    "many points": lambda device: measure(device, pair(), "ZZ", np.ones((9999, 1)), 1e-4),
    "sampler": lambda device: device.sampler.run([measured(pair(1.0))], shots=10**12),
    "many rows": lambda d: d.sampler.run([(measured(pair()), np.ones((10**4, 1)), 10**8)]),
    "target": lambda device: solve(molecule("h2"), estimator=device.estimator, **PLANNED),
    "sqd": lambda d: solve(molecule("h2"), method="sqd", sampler=d.sampler, shots=10**12),
}


@pytest.mark.parametrize("shots", [10**12, 1e12, 10**400])
def test_a_device_refuses_them_before_it_logs_in(shots):
    with pytest.raises(ProblemTooLargeError, match="shots"):
        RuntimeDevice("ibm_stand_in", shots=shots)


@pytest.mark.parametrize("kind", ["fake", "dry", "real"])
@pytest.mark.parametrize("call", CALLS)
def test_a_call_refuses_them(call, kind):
    api = Api()
    backend = cloud_backend(api) if kind == "real" else "fake_manila"
    device = RuntimeDevice(backend, dry_run=kind == "dry")
    is_capped = (call, kind) == ("many points", "real")
    with pytest.raises(ShotBudgetError if is_capped else ProblemTooLargeError):
        CALLS[call](device)
    assert (device.usage.jobs, api.jobs) == (0, {})


def test_this_computers_simulators_refuse_them():
    with pytest.raises(ProblemTooLargeError, match="shots"):
        solve(molecule("h2"), method="sqd", shots=10**12)
    with pytest.raises(ProblemTooLargeError, match="target_error"):
        solve(molecule("h2"), estimator=StatevectorEstimator(default_precision=0.01), **PLANNED)


@pytest.mark.filterwarnings("ignore::qiskit_excited.ExcitedStatesWarning")
def test_states_that_a_device_has_trained_outlast_the_refusal():
    device = RuntimeDevice("fake_manila", dry_run=True, seed=1)
    options = PLANNED | {"train": "device"}
    spectrum = solve(molecule("h2"), 2, estimator=device.estimator, **options)
    assert (len(spectrum.states), "target_error" in spectrum.stopped) == (2, True)


def test_a_noisy_simulation_of_hours_is_refused():
    circuit = QuantumCircuit(26)
    circuit.h(range(26))
    with pytest.raises(ProblemTooLargeError, match="26 qubits"):
        RuntimeDevice("fake_algiers", mitigation="none").sampler.run([measured(circuit)])
