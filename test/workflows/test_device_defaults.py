"""What `solve` does with a `RuntimeDevice` when nothing else is said."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci, gto, scf
from qiskit import qasm3, qpy
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_excited import (
    InputError,
    RuntimeDevice,
    ShotBudgetError,
    Spectrum,
    load_problem,
    scan,
    solve,
)
from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.runtime.service import programs
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.workflows.recipe import solvable_space
from test.diagnostics import reports
from test.helpers import WATER, chain, exact, full_ci, molecule
from test.workflows.test_trained import assert_covered, fez, field, very_noisy, water, with_errors

FORMALDEHYDE = Path(__file__).parents[2] / "tutorials/molecules/formaldehyde.xyz"
OPERATOR = SparsePauliOp(["IZ", "ZI", "ZZ", "XX"], [0.3979, -0.3979, -0.0113, 0.1809])


def by_default(problem, k=4, backend=None, settings=None, **options):
    with RuntimeDevice(backend or fez(), seed=1, **(settings or {})) as device:
        return solve(problem, k, estimator=device.estimator, **options), device


@pytest.fixture
def no_job(monkeypatch):
    monkeypatch.setattr(programs, "submit", lambda *_: pytest.fail("A job was sent."))


@pytest.mark.slow
def test_formaldehyde_gets_a_real_spectrum_within_ten_minutes():
    spectrum, device = by_default(FORMALDEHYDE)
    simulated = solve(FORMALDEHYDE)
    errors = field(spectrum, "excitation_energy") - field(simulated, "excitation_energy")
    assert np.abs(errors).max() * EV_PER_HARTREE < 0.05
    assert (spectrum.method, spectrum.run["correction"]["name"]) == ("qeom", "nevpt2")
    assert field(spectrum, "converged").all()
    assert device.cost.seconds < 600
    assert len(str(spectrum).splitlines()) < 16


@pytest.mark.parametrize(("length", "method"), [(0.735, "qeom"), (2.5, "adapt-vqd")])
def test_qeom_measures_only_where_one_determinant_leads(length, method):
    spectrum, device = by_default(load_problem(chain(2, length)))
    assert spectrum.method == method
    assert_covered(spectrum, full_ci(chain(2, length), 4)[0])
    assert field(spectrum, "excitation_energy_std").max() < 6e-4
    assert device.cost.seconds < 600


@pytest.mark.parametrize("narrowed", [{"multiplicity": 3}, {"irrep": "B1"}])
def test_a_narrowed_run_shares_one_circuit_with_its_ground_state(narrowed):
    spectrum, _ = by_default(water(), 2, **narrowed)
    expected = field(solve(water(), 2, **narrowed), "excitation_energy")
    assert field(spectrum, "excitation_energy") == pytest.approx(expected, abs=1.8e-3)
    assert (spectrum.ground_state.irrep, len(spectrum.result.submitted)) == ("A1", 1)


def test_a_radical_is_measured_on_one_circuit():
    spectrum, _ = by_default(molecule("h3"), 3)
    assert_covered(spectrum, exact("h3", 3))
    assert len(spectrum.result.submitted) == 1


def test_a_scan_has_the_same_defaults():
    lengths = (0.7, 0.9)
    with RuntimeDevice(fez(), seed=1) as device:
        result = scan([load_problem(chain(2, x)) for x in lengths], 2, estimator=device.estimator)
    for point, length in zip(result.points, lengths, strict=True):
        assert point.method == "qeom"
        assert_covered(point, full_ci(chain(2, length), 2)[0])


@pytest.mark.slow
def test_a_scan_with_optimised_orbitals_measures_each_point_once():
    options = {"stretch": (1, 2, 0.7, 2.5, 3), "basis": "6-31g", "active_space": (2, 2)}
    options |= {"optimize_orbitals": True}
    with RuntimeDevice(fez(), seed=1, max_minutes=10) as device:
        result = scan(chain(2, 0.7), 3, estimator=device.estimator, **options)
    assert device.usage.shots == sum(each.run["measurement"]["shots"] for each in result.points)
    for point, simulated in zip(
        result.points, scan(chain(2, 0.7), 3, **options).points, strict=True
    ):
        assert_covered(point, simulated.energies)


def test_another_estimator_is_still_trained_on():
    spectrum = solve(molecule("h2"), 2, estimator=StatevectorEstimator())
    assert "measurement" not in spectrum.run
    assert spectrum.result.submitted == ()


@pytest.mark.slow
@pytest.mark.parametrize(("qubits", "orbitals"), [(156, 5), (5, 4)])
def test_an_automatic_space_is_sized_to_the_chip(qubits, orbitals):
    space = solvable_space(WATER, MoleculeOptions(), SolveOptions(k=4), qubits)
    assert space.num_orbitals == orbitals


@pytest.mark.parametrize(
    ("name", "settings", "options"),
    [("target_error", {}, {"target_error": 2e-4}), ("shots", {"shots": 10**6}, {})],
)
def test_what_exceeds_the_cap_is_refused_with_what_would_fit(name, settings, options):
    device = RuntimeDevice(fez(), max_minutes=1, **settings)
    with pytest.raises(ShotBudgetError) as refusal:
        solve(molecule("h2"), estimator=device.estimator, **options)
    assert device.usage.jobs == 0
    fitting = {name: float(str(refusal.value).split(f"{name}=")[-1].split()[0].replace(",", ""))}
    settings, options = (fitting, {}) if settings else ({}, fitting)
    _, device = by_default(molecule("h2"), settings=settings | {"max_minutes": 1}, **options)
    assert 30 < device.cost.seconds <= 60


def test_a_run_that_would_give_only_noise_is_refused(no_job):
    with pytest.raises(ShotBudgetError, match="noise"):
        by_default(
            load_problem(chain(3, 1.5)), 2, very_noisy(), {"mitigation": "none"}, method="adapt-vqd"
        )


def test_training_that_would_exceed_the_cap_is_refused(no_job):
    with pytest.raises(ShotBudgetError, match='train="simulator"'):
        by_default(molecule("h2"), settings={"max_minutes": 2}, train="device")


def test_training_that_fits_the_cap_is_not_changed_by_its_rehearsal():
    options = {"train": "device", "method": "qeom"}
    capped, _ = by_default(molecule("h2"), settings={"max_minutes": 10}, **options)
    assert capped.states == by_default(molecule("h2"), **options)[0].states


@pytest.mark.parametrize(
    ("method", "refit", "gates"), [("vqd", None, 1), ("ssvqe", None, 1), ("vqd", True, 0)]
)
def test_a_users_ansatz_is_sent_as_it_is(method, refit, gates):
    options = {"method": method, "ansatz": efficient_su2(2, reps=1), "target_error": 2e-3}
    spectrum, device = by_default(OPERATOR, 1, refit=refit, **options)
    (sent,) = spectrum.result.submitted
    assert (sent.circuit.num_qubits, sent.is_refitted) == (1 + gates, bool(refit))
    assert sent.transpiled.count_ops().get("cz", 0) == device.usage.two_qubit_depth == gates
    assert_covered(spectrum, np.linalg.eigvalsh(OPERATOR.to_matrix())[:1])


def test_our_own_circuits_can_be_sent_as_they_are_and_replayed(tmp_path):
    options = {"settings": {"journal": tmp_path / "j"}, "refit": False, "target_error": 3e-3}
    spectrum, _ = by_default(molecule("h2"), **options)
    assert [each.circuit.num_qubits for each in spectrum.result.submitted] == [4]
    assert_covered(spectrum, exact("h2", 4))
    again, device = by_default(molecule("h2"), **options)
    assert (again.states, device.usage.jobs_replayed) == (spectrum.states, device.usage.jobs)


def test_a_users_ansatz_that_is_too_wide_is_refused(no_job):
    operator = SparsePauliOp(["Z" + "I" * 10, "I" * 10 + "X"])
    with pytest.raises(InputError, match="refit=True"):
        by_default(operator, 1, method="vqd", ansatz=real_amplitudes(11, reps=0))


def test_the_submitted_circuits_give_the_energies_and_can_be_exported():
    spectrum, device = by_default(water(), target_error=2e-3)
    (sent,) = pickle.loads(pickle.dumps(spectrum.result)).submitted
    assert set(sent.layout) == set(device.usage.physical_qubits)
    assert set(sent.transpiled.count_ops()) <= set(fez().operation_names)
    state, exact_values = Statevector(sent.circuit), solve(water()).result.eigenvalues
    assert [state.expectation_value(each).real for each in sent.observables] == pytest.approx(
        exact_values, abs=5e-4
    )
    noiseless = np.array([state.expectation_value(each).real for each in sent.paulis])
    np.testing.assert_array_less(np.abs(sent.values - noiseless), 5 * sent.stds + 0.01)
    file = io.BytesIO()
    qpy.dump(sent.transpiled, file)
    assert qpy.load(io.BytesIO(file.getvalue())) == [sent.transpiled]
    assert f"[{sent.layout[0]}]" in qasm3.dumps(sent.transpiled)


def h2_strength():
    mean_field = scf.RHF(gto.M(atom=chain(2, 0.735), verbose=0)).run()
    solver, orbitals = fci.FCI(mean_field), mean_field.mo_coeff
    energies, vectors = solver.kernel(nroots=3)
    position = orbitals.T @ mean_field.mol.intor("int1e_r")[2] @ orbitals
    dipole = np.sum(solver.trans_rdm1(vectors[0], vectors[2], 2, 2) * position)
    return 2 / 3 * (energies[2] - energies[0]) * dipole**2


@pytest.mark.filterwarnings("ignore::qiskit_excited.ExcitedStatesWarning")
@pytest.mark.parametrize("mitigation", ["none", "zne"])
def test_a_strength_is_measured_with_its_bias(mitigation, tmp_path):
    spectrum, _ = by_default(molecule("h2"), 3, "fake_manila", {"mitigation": mitigation})
    bright = spectrum.states[2]
    error = abs(bright.oscillator_strength - h2_strength())
    assert error < 3.5 * bright.oscillator_strength_std + bright.oscillator_strength_bias
    assert mitigation == "zne" or error > 0.3 * bright.oscillator_strength_bias > 0
    assert bright.transition_dipole_std[2] > 0
    assert "dipole" in bright.simulated
    assert "oscillator_strength" not in bright.simulated
    spectrum.save(tmp_path / "h2.json")
    assert Spectrum.load(tmp_path / "h2.json").states == spectrum.states


def test_a_strength_that_was_not_measured_is_marked_and_has_no_error_bar(tmp_path):
    spectrum, _ = by_default(molecule("h2"), 3, method="adapt-vqd")
    bright = spectrum.states[2]
    assert bright.oscillator_strength_std is None
    assert f"{bright.oscillator_strength:.4f}*" in str(spectrum)
    spectrum.save(tmp_path / "h2.json")
    saved = json.loads((tmp_path / "h2.json").read_text())["states"][2]
    assert {"oscillator_strength", "transition_dipole"} <= set(saved["simulated"])


def test_a_state_whose_circuit_is_too_shallow_is_not_converged():
    terms = [("ZZ", [i, i + 1], -1) for i in range(3)] + [("X", [i], -1.5) for i in range(4)]
    ising = SparsePauliOp.from_sparse_list(terms, 4)
    with reports("inaccurate-circuit", among_others=True):
        spectrum, _ = by_default(ising, 2, with_errors(cx=0.4), target_error=0.02)
    error = spectrum.energies[0] - np.linalg.eigvalsh(ising.to_matrix())[0]
    assert error == pytest.approx(spectrum.states[0].circuit_error, abs=0.1)
    assert error > 0.1
    assert not spectrum.states[0].converged
