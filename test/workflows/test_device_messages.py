"""What a run on a device says when a cap, noise or a mistake stands in its way."""

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import COBYLA
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_nature.second_q.algorithms import GroundStateEigensolver
from qiskit_nature.second_q.mappers import ParityMapper

from qiskit_excited import (
    QEOM,
    QSE,
    VQD,
    InputError,
    RuntimeDevice,
    ShotBudgetError,
    solve,
)
from qiskit_excited.runtime.service import programs
from test.diagnostics import reports
from test.helpers import molecule

OPERATOR = SparsePauliOp(["IZ", "ZI", "XX"], [0.4, -0.3, 0.2])
PLANNED = {"method": "qeom", "train": "simulator"}


@pytest.mark.parametrize("method", [QEOM, QSE])
def test_a_cap_inside_the_users_vqe_is_the_devices_own_error_and_has_advice(method):
    device = RuntimeDevice("fake_manila", max_shots=10)
    vqe = VQE(device.estimator, real_amplitudes(2), COBYLA())
    ground = GroundStateEigensolver(ParityMapper((1, 1)), vqe)
    with pytest.raises(ShotBudgetError, match="max_shots=10"):
        method(ground, device.estimator).solve(molecule("h2"))
    assert device.cost.cut_short
    assert 'train="simulator" (--train simulator), solve trains' in device.cost.advice


def test_a_cap_inside_the_users_fidelity_keeps_the_first_state():
    device = RuntimeDevice("fake_manila", max_shots=10)
    vqd = VQD(None, ComputeUncompute(device.sampler), real_amplitudes(2, reps=1), None, seed=1)
    with reports("stopped-early"):
        assert len(vqd.compute_eigenvalues(OPERATOR).eigenvalues) == 1


def test_a_solver_on_a_noisy_device_warns_once_of_its_noisy_states():
    estimator = RuntimeDevice("fake_manila", seed=1, shots=8, mitigation="none").estimator
    ground = real_amplitudes(2, reps=1), [np.pi, 0, 0, np.pi]
    with reports("high-noise", among_others=True) as found:
        QEOM(ground, estimator, mapper=ParityMapper((1, 1))).solve(molecule("h2"))
    (noisy,) = (each for each in found if each.code == "high-noise")
    assert noisy.values["others"]


def test_a_state_that_the_simulator_flags_is_warned_of_once_and_before_any_job(monkeypatch):
    submit, warned_before = programs.submit, []
    # With no entangling gate, this ansatz reaches no eigenstate.
    options = {"method": "vqd", "ansatz": real_amplitudes(2, reps=0), "train": "simulator"}
    estimator = RuntimeDevice("fake_manila", seed=1).estimator
    with reports("flagged-before-shots", among_others=True) as found:
        monkeypatch.setattr(
            programs, "submit", lambda *job: warned_before.append(len(found)) or submit(*job)
        )
        solve(OPERATOR + SparsePauliOp("XX"), 1, estimator=estimator, **options)
    (warned,) = (each for each in found if each.code == "flagged-before-shots")
    assert warned in found[: warned_before[0]]


def test_a_target_in_the_wrong_unit_is_named_as_the_cause():
    estimator = RuntimeDevice("fake_manila", seed=1).estimator
    with reports("target-too-large", "high-noise", among_others=True) as found:
        solve(molecule("h2"), target_error=1.6, estimator=estimator, **PLANNED)
    assert found[0].code == "target-too-large"
    assert "0.0016" in found[0].text


def test_a_dry_run_says_so_and_prints_its_range():
    device = RuntimeDevice("fake_manila", seed=1, dry_run=True)
    spectrum = solve(molecule("h2"), target_error=1e-4, estimator=device.estimator, **PLANNED)
    notes = " ".join(spectrum.run["notes"])
    assert "This was a dry run for fake_manila" in notes
    assert "were measured" not in notes
    low, high = np.array(device.cost.seconds_range) / 60
    assert str(device.cost).startswith("Dry run: about")
    assert f"likely {low:.1f} to {high:.{int(high < 100)}f} min" in str(device.cost)
    assert "a smaller max_minutes" in device.cost.advice


def test_a_transpiled_circuit_is_told_that_the_device_transpiles():
    device = RuntimeDevice("fake_fez", dry_run=True)
    passes = generate_preset_pass_manager(0, device.estimator.backend)
    ansatz = real_amplitudes(2, reps=1)
    wide = passes.run(ansatz)
    calls = [
        lambda: device.estimator.run([(wide, OPERATOR.apply_layout(wide.layout), [0.1] * 4)]),
        lambda: VQD(device.estimator, device.sampler, wide, None).compute_eigenvalues(OPERATOR),
        lambda: VQD(
            device.estimator, device.sampler, ansatz, None, transpiler=passes
        ).compute_eigenvalues(OPERATOR),
    ]
    for call in calls:
        with pytest.raises(InputError, match="RuntimeDevice transpiles by itself"):
            call()
