"""The dry run that comes before the first paid job."""

import numpy as np
import pytest
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, StatevectorEstimator
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import COBYLA, SPSA
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_algorithms.utils import algorithm_globals

from qiskit_excited import RuntimeDevice, ShotBudgetError, solve
from qiskit_excited.runtime.rehearsal import rehearsal_copy
from test.helpers import molecule
from test.runtime.examples import measure, pair
from test.runtime.service.test_cloud import cloud_device
from test.runtime.stand_ins import RUNNING, Api


def rounds(count, circuit=None):
    def work(device):
        for _ in range(count):
            measure(device, circuit or pair(1.0), "ZZ")

    return work


def rehearsed(device, work, consent=None):
    with device, device.estimator.runner.rehearsed(work, consent):
        work(device)


@pytest.mark.parametrize(
    ("allowance", "caps", "cause"),
    [
        (None, {"max_minutes": 0.1}, "max_minutes"),
        (None, {"max_shots": 200}, "max_shots"),
        (7, {}, "allowance"),
    ],
)
def test_work_that_would_stop_early_sends_nothing(allowance, caps, cause):
    api = Api(allowance=allowance)
    with pytest.raises(ShotBudgetError, match=f"Nothing was sent.*{cause}"):
        rehearsed(cloud_device(api, mode="job", **caps), rounds(4))
    assert not api.jobs
    rehearsed(cloud_device(api, mode="job", **caps), rounds(2))
    assert len(api.jobs) == 2


def test_resumed_training_is_held_to_the_allowance(tmp_path):
    api = Api(allowance=100, fates=[RUNNING], faults={"status": [KeyboardInterrupt()]})
    with pytest.raises(KeyboardInterrupt):
        rehearsed(cloud_device(api, journal=tmp_path / "j"), rounds(4))
    api.allowance = 5
    with pytest.raises(ShotBudgetError, match=r"Nothing was sent.*allowance"):
        rehearsed(cloud_device(api, journal=tmp_path / "j"), rounds(4))
    assert len(api.jobs) == 1


def test_training_on_circuits_that_are_too_deep_sends_nothing():
    api, deep = Api(), QuantumCircuit(2)
    for _ in range(200):
        deep.cx(0, 1)
        deep.barrier()
    with pytest.raises(ShotBudgetError, match="noise"):
        rehearsed(cloud_device(api), rounds(1, deep))
    assert not api.jobs


def test_consent_is_asked_once_and_covers_the_rehearsals_within():
    api, estimates = Api(allowance=100), []

    def work(device):
        with device.estimator.runner.rehearsed(lambda _: pytest.fail("Rehearsed twice.")):
            rounds(2)(device)

    rehearsed(device := cloud_device(api), work, estimates.append)
    assert [(each.usage, each.allowance) for each in estimates] == [(device.usage, 100)]
    with pytest.raises(ShotBudgetError, match="declined"):
        rehearsed(cloud_device(api), work, lambda _: "it was declined.")
    assert len(api.jobs) == 2


def test_a_rehearsal_uses_up_no_random_numbers():
    drawn = []

    def work(device):
        rounds(1)(device)
        drawn.append((algorithm_globals.random.random(), np.random.random()))  # noqa: NPY002

    algorithm_globals.random_seed = 1
    rehearsed(RuntimeDevice("fake_manila", max_minutes=1), work)
    assert drawn[0] == drawn[1]


def test_a_copy_holds_the_dry_device_and_no_callback():
    device, dry = RuntimeDevice("fake_manila"), RuntimeDevice("fake_manila", dry_run=True)
    optimizer = SPSA(maxiter=3, callback=lambda *_: None)
    options = {
        "ground_state_solver": VQE(device.estimator, pair(), optimizer, callback=print),
        "fidelity": ComputeUncompute(device.sampler),
        "gradient": ParamShiftEstimatorGradient(StatevectorEstimator()),
        "excitations": rounds,
        "callback": lambda *_: None,
    }
    copy = rehearsal_copy(options, device.estimator)(dry)
    solver = copy["ground_state_solver"]
    assert solver.estimator is dry.estimator
    assert dry.sampler in vars(copy["fidelity"]).values()
    assert (solver.optimizer is not optimizer, solver.optimizer.maxiter) == (True, 3)
    assert (copy["callback"], solver.callback, solver.optimizer.callback) == (None,) * 3
    assert (optimizer.callback is not None, copy["excitations"]) == (True, rounds)


def test_what_might_spend_or_have_other_effects_is_not_copied():
    class Own(COBYLA):
        pass

    device, other = (RuntimeDevice("fake_manila") for _ in range(2))
    samplers = other.sampler, BackendSamplerV2(backend=other.sampler.backend)
    checked = SPSA(termination_checker=rounds)
    for value in (Own(), rounds, lambda: None, checked, *map(ComputeUncompute, samplers)):
        assert rehearsal_copy({"optimizer": value}, device.estimator) is None


def test_training_with_a_users_optimizer_is_forecast():
    device = RuntimeDevice("fake_manila", max_minutes=0.5, seed=1)
    options = {"method": "vqd", "train": "device", "optimizer": SPSA(maxiter=50)}
    with pytest.raises(ShotBudgetError, match="Nothing was sent"):
        solve(molecule("h2"), 1, estimator=device.estimator, **options)
    assert device.usage.jobs == 0
