"""Arguments, backends, qubits, the budget, usage and dry runs."""

import dataclasses
import inspect
import json
from itertools import pairwise

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime.accounts.exceptions import AccountNotFoundError
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qiskit_excited import (
    DeviceError,
    InputError,
    ProblemTooLargeError,
    RuntimeDevice,
    ShotBudgetError,
)
from qiskit_excited.runtime import batching
from qiskit_excited.runtime.compilation import compiler
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.options import DeviceOptions
from qiskit_excited.runtime.service import backends
from test.diagnostics import reports
from test.runtime.examples import assert_within_errors, measure, measured, noisy_backend, pair
from test.runtime.stand_ins import Api, cloud_backend, saved_account


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "fake_fz"}, "did you mean 'fake_fez'"),
        ({"backend": "qpu"}, "Unknown backend"),
        ({"backend": BasicSimulator()}, "not BasicSimulator"),
        ({"backend": GenericBackendV2(2, ["rz", "sx", "x", "rzz"])}, "lacks the gates"),
        ({"mitigation": "pec"}, "mitigation must be"),
        ({"mode": "fast"}, "mode must be"),
        ({"shots": 0}, "shots must be"),
        ({"shots": 10.5}, "shots must be"),
        ({"shots": "many"}, "shots must be"),
        ({"max_shots": float("nan")}, "max_shots must be"),
        ({"seed": -1}, "seed must be"),
        ({"noise_factors": (1, 2, 3)}, "odd"),
        ({"noise_factors": (1, 1.5)}, "whole number"),
        ({"noise_factors": (3, 5)}, "include 1"),
        ({"noise_factors": (1, 3, 3)}, "distinct"),
        ({"noise_factors": 3}, "sequence"),
        ({"noise_factors": (1,)}, "at least 2"),
        ({"extrapolator": "polynomial_degree_3"}, "at least 4"),
        ({"extrapolator": "spline"}, "extrapolator must be"),
        ({"label": {1, 2}}, "JSON"),
        ({"shot": 1}, "no option 'shot'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message) as caught:
        RuntimeDevice(**{"backend": "fake_manila"} | options)
    assert "\n" not in str(caught.value)


def test_the_signature_lists_the_options_and_each_choice_is_accepted():
    declared = {each.name: each.kind.choices for each in DeviceOptions.declared()}
    assert declared.keys() <= inspect.signature(RuntimeDevice).parameters.keys()
    for name, count in (("mitigation", 3), ("mode", 3), ("extrapolator", 4)):
        assert len(declared[name]) == count
        for choice in declared[name]:
            RuntimeDevice("fake_manila", noise_factors=(1, 3, 5, 7), **{name: choice})


def test_only_the_named_fake_backend_is_built(monkeypatch):
    built = []
    build = FakeBackendV2.__init__
    monkeypatch.setattr(FakeBackendV2, "__init__", lambda self: built.append(self) or build(self))
    device = RuntimeDevice("fake_manila")
    assert built == [device.estimator.backend] == [device.sampler.backend]


def test_an_ibm_name_uses_the_saved_account():
    saved_account(Api())
    assert RuntimeDevice("ibm_stand_in").estimator.backend.name == "ibm_stand_in"
    with pytest.raises(InputError, match="has no backend 'ibm_nowhere'"):
        RuntimeDevice("ibm_nowhere")


@pytest.mark.parametrize(
    ("failure", "error", "message"),
    [
        (AccountNotFoundError("None saved."), InputError, "saved IBM Quantum account"),
        (
            ConnectionError("No\nroute."),
            DeviceError,
            "cannot be reached .*'ibm_stand_in': No route",
        ),
    ],
)
def test_an_account_that_cannot_be_used(monkeypatch, failure, error, message):
    def service():
        raise failure

    monkeypatch.setattr(backends, "QiskitRuntimeService", service)
    with pytest.raises(error, match=message) as caught:
        RuntimeDevice("ibm_stand_in")
    assert "\n" not in str(caught.value)


def qubits_after(device, width):
    measure(device, QuantumCircuit(width), "Z" * width)
    return device.usage.physical_qubits


def test_poor_and_broken_parts_of_a_chip_are_avoided():
    line = [[qubit, qubit + 1] for qubit in range(11)]
    backend = GenericBackendV2(12, ["rz", "sx", "x", "cz"], coupling_map=line, seed=1)
    for link, error in [((1, 2), 0.2), ((8, 9), 1.0)]:
        backend.target.update_instruction_properties("cz", link, InstructionProperties(error=error))
    for qubit in (3, 10):
        backend.target.update_instruction_properties(
            "measure", (qubit,), InstructionProperties(error=0.3)
        )
    assert sorted(qubits_after(RuntimeDevice(backend, dry_run=True), 5)) == [4, 5, 6, 7, 8]
    with pytest.raises(ProblemTooLargeError, match="10 connected"):
        qubits_after(RuntimeDevice(backend, dry_run=True), 10)


def test_qubits_stay_as_the_circuits_widen():
    device = RuntimeDevice("fake_fez", dry_run=True)
    two, three, still_three, twelve = (qubits_after(device, width) for width in (2, 3, 1, 12))
    assert three == still_three == twelve[:3]
    assert two == three[:2]
    assert len(set(twelve)) == 12
    target = device.estimator.backend.target
    assert max(target["cz"][link].error for link in pairwise(twelve)) < 0.01


def test_equal_circuits_are_transpiled_once(monkeypatch):
    runs = []

    class Counting:
        def __init__(self, inner):
            self.run = lambda circuit: runs.append(circuit) or inner.run(circuit)

    make = compiler.generate_preset_pass_manager
    monkeypatch.setattr(compiler, make.__name__, lambda **given: Counting(make(**given)))
    device = RuntimeDevice("fake_manila", dry_run=True, seed=1)
    for circuit, angle in [(pair(), 0.5), (pair(), 0.5), (pair(2 * Parameter("other")), 1.0)]:
        assert_within_errors(measure(device, circuit, "XX", [0.5]), np.sin(angle))
    device.sampler.run([(measured(pair()), [0.5])])
    assert sum(circuit.num_parameters for circuit in runs) == 1
    changed = pair()
    measure(device, changed, "XX", [0.5])
    changed.z(0)
    assert_within_errors(measure(device, changed, "XX", [0.5]), -np.sin(0.5))


def test_a_gate_that_the_backend_lacks_is_caught_before_sending(monkeypatch):
    monkeypatch.setattr(Chip, "gates", ["rz", "sx", "cz"])
    with pytest.raises(DeviceError, match="fake_manila has no cz on qubits"):
        measure(RuntimeDevice("fake_manila"), pair(1.0), "ZZ")


def test_a_circuit_too_deep_for_any_signal_warns_once():
    deep = QuantumCircuit(2)
    for _ in range(100):
        deep.cx(0, 1)
        deep.barrier()
    measure(RuntimeDevice("fake_manila", mitigation="none", dry_run=True), deep, "ZZ")
    device = RuntimeDevice("fake_manila", dry_run=True)
    with reports("circuit-too-deep") as seen:
        device.estimator.run([(deep, ["ZZ", "XX"])] * 2)
    assert [(each.values["depth"], each.values["factor"]) for each in seen] == [(100, 5)]
    measure(device, deep, "ZZ")


def small_run(device):
    data = measure(device, pair(), ["ZI", "IZ", "XX"], [[[0.5]], [[1.0]]])
    device.sampler.run([measured(pair(1.0))])
    return data


def test_usage_counts_bases_noise_factors_and_calibration():
    device = RuntimeDevice("fake_manila", shots=2000)
    small_run(device)
    usage = json.loads(json.dumps(dataclasses.asdict(device.usage)))
    circuits = (2 * 2 * 3 + 1) + (1 + 2)
    assert len(usage.pop("physical_qubits")) == 2
    # Manila waits 250 microseconds between shots, and its readout takes 5.
    assert 4 + 32_000 * 255e-6 < usage.pop("device_seconds") < 4 + 32_000 * 275e-6
    assert usage == {
        "backend": "fake_manila",
        "two_qubit_depth": 1,
        "jobs": 2,
        "circuits": circuits,
        "shots": 2000 * circuits,
        "jobs_replayed": 0,
    }


def test_a_dry_run_counts_what_a_real_one_sends_and_sends_nothing(tmp_path):
    api = Api()
    with RuntimeDevice(cloud_backend(api), shots=128, dry_run=True, journal=tmp_path / "j") as dry:
        small_run(dry)
    assert not api.jobs
    assert not api.sessions
    assert not list(tmp_path.iterdir())
    with RuntimeDevice(cloud_backend(api), shots=128) as real:
        small_run(real)
    assert dry.usage == real.usage
    assert real.usage.shots == sum(job.executions for job in api.jobs.values())


def test_a_dry_run_has_shot_noise_only():
    data = small_run(RuntimeDevice("fake_manila", shots=10**6, dry_run=True, seed=1))
    ideal = np.array([[np.cos(t), np.cos(t), np.sin(t)] for t in (0.5, 1.0)])
    assert_within_errors(data, ideal)
    # The intercept of a line through 1, 3 and 5 has 35/24 of one point's variance.
    assert data.stds == pytest.approx(np.sqrt(35 / 24 * (1 - ideal**2) / 10**6), rel=0.01)


def test_a_call_beyond_the_budget_is_not_sent():
    api = Api()
    device = RuntimeDevice(cloud_backend(api), mitigation="none", shots=100, max_shots=300)
    measure(device, pair(1.0), ["ZZ", "XX"])
    with pytest.raises(ShotBudgetError, match="needs 200 shots, but only 100 of max_shots=300"):
        measure(device, pair(1.0), ["ZZ", "XX"])
    device.sampler.run([measured(pair(1.0))])
    with pytest.raises(ShotBudgetError):
        device.sampler.run([measured(pair(1.0))], shots=1)
    assert [job.executions for job in api.jobs.values()] == [200, 100]
    assert device.usage.shots == 300


@pytest.mark.parametrize(("limit", "count"), [(64 * 7, 2), (64 * 6, 4), (64 * 2, 8)])
def test_jobs_are_split_under_the_limit(monkeypatch, limit, count):
    monkeypatch.setattr(batching, "MAX_EXECUTIONS", limit)
    api = Api()
    with RuntimeDevice(cloud_backend(api), shots=64) as device:
        data = measure(device, pair(), ["ZI", "ZZ"], [[[0.0]], [[np.pi]], [[np.pi]], [[0.0]]])
    assert data.evs == pytest.approx(np.array([[1, 1], [-1, 1], [-1, 1], [1, 1]]))
    assert len(api.jobs) == device.usage.jobs == count
    assert max(job.executions for job in api.jobs.values()) <= limit


def test_pubs_with_equal_shots_share_a_job_and_keep_their_own_results():
    device = RuntimeDevice(noisy_backend(), mitigation="none", seed=1)
    angles, shots = [0.0, np.pi, np.pi, 0.0], [100, 400, 100, 400]
    pubs = [(pair(angle), "ZI", None, n**-0.5) for angle, n in zip(angles, shots, strict=True)]
    results = device.estimator.run([(pair(1.0), "II", None, 0.1), *pubs]).result()
    assert [float(result.data.evs) for result in results] == [1, 1, -1, -1, 1]
    assert [result.metadata["shots"] for result in results] == [100, *shots]
    assert device.usage.jobs == 2
    pubs = [(measured(pair(angle)), None, n) for angle, n in zip(angles, shots, strict=True)]
    counts = [result.data.meas.get_counts() for result in device.sampler.run(pubs).result()]
    assert counts == [{"00": 100}, {"11": 400}, {"11": 100}, {"00": 400}]
    assert device.usage.jobs == 4


def test_shots_split_between_jobs_add_up(monkeypatch):
    monkeypatch.setattr(batching, "MAX_EXECUTIONS", 30_000)
    device = RuntimeDevice(noisy_backend(), mitigation="readout", shots=64_000, seed=1)
    data = measure(device, pair(1.0), "XX")
    assert device.usage.jobs == 5
    assert_within_errors(data, np.sin(1.0))
    assert data.stds == pytest.approx(np.cos(1.0) / np.sqrt(64_000), rel=0.02)
    bits = device.sampler.run([measured(pair(1.0))]).result()[0].data.meas
    assert bits.num_shots == 64_000
    assert bits.get_counts()["11"] / 64_000 == pytest.approx(np.sin(0.5) ** 2, abs=0.007)
