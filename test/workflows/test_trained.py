"""States found on the simulator and measured on a device, against PySCF and dense algebra."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2
from qiskit_nature.second_q.hamiltonians import IsingModel
from qiskit_nature.second_q.hamiltonians.lattices import LineLattice
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.problems import LatticeModelProblem

from qiskit_excited import (
    ExcitedStatesWarning,
    InputError,
    RuntimeDevice,
    ShotBudgetError,
    Spectrum,
    load_problem,
    scan,
    solve,
)
from qiskit_excited.core.diagnostics import Severity
from qiskit_excited.runtime.bias import Forecast
from qiskit_excited.runtime.service import programs
from test.diagnostics import reports
from test.helpers import MEASURING, WATER, chain, exact, full_ci, molecule
from test.runtime.examples import noisy_backend

fez = cache(FakeFez)


@cache
def water():
    return load_problem(WATER, active_space=(4, 4))


def trained(problem, k=4, backend=None, settings=None, **options):
    with RuntimeDevice(backend or fez(), **{"seed": 1} | (settings or {})) as device:
        options = {"method": "qeom", "train": "simulator", "target_error": 1e-3} | options
        return solve(
            problem, k, estimator=device.estimator, sampler=device.sampler, **options
        ), device


def field(spectrum, name):
    return np.array([getattr(state, name) for state in spectrum.states])


class SeededShots(BackendEstimatorV2):
    """Aer with a new, far seed for each job. One seed would repeat the pilot's shots."""

    def __init__(self):
        super().__init__(backend=AerSimulator())
        self.rng = np.random.default_rng(1)

    def run(self, pubs, *, precision=None):
        self.options.seed_simulator = int(self.rng.integers(2**31))
        return super().run(pubs, precision=precision)


def assert_covered(spectrum, roots, sigmas=3.5):
    for name, expected in (("energy", roots), ("excitation_energy", roots - roots[0])):
        allowed = sigmas * field(spectrum, f"{name}_std") + 1e-4
        allowed += np.nan_to_num(field(spectrum, f"{name}_bias").astype(float))
        np.testing.assert_array_less(np.abs(field(spectrum, name) - expected), allowed)


def roots_of(problem, k=4):
    """Dense algebra on qiskit-nature's own matrix, among the problem's electrons."""
    size, (up, down) = problem.num_spatial_orbitals, problem.num_particles
    matrix = JordanWignerMapper().map(problem.hamiltonian.second_q_op()).to_matrix(sparse=True)
    high, low = np.divmod(np.arange(4**size), 2**size)
    kept = np.flatnonzero((np.bitwise_count(low) == up) & (np.bitwise_count(high) == down))
    roots = np.linalg.eigvalsh(matrix.tocsr()[kept][:, kept].toarray())[:k]
    return roots + sum(problem.hamiltonian.constants.values())


def test_water_reaches_chemical_accuracy_in_a_few_jobs_and_says_what_was_measured(tmp_path):
    spectrum, device = trained(water(), settings={"max_minutes": 10}, target_error=4e-4)
    roots = roots_of(water())
    assert field(spectrum, "excitation_energy") == pytest.approx(roots - roots[0], abs=1.6e-3)
    assert_covered(spectrum, roots)
    assert 3e-4 < field(spectrum, "excitation_energy_std").max() < 4.4e-4
    assert (device.usage.jobs, len(device.usage.physical_qubits)) == (3, 4)
    assert device.usage.two_qubit_depth <= 4
    assert device.cost.seconds < 360
    assert abs(spectrum.states[0].unmitigated_energy - roots[0]) > 0.02
    assert [(s.multiplicity, s.irrep) for s in spectrum.states] == [
        (1, "A1"),
        (3, "B1"),
        (1, "B1"),
        (3, "A2"),
    ]
    assert np.abs(field(spectrum, "circuit_error")).max() < 2e-4
    assert spectrum.result.h_matrix_std.min() > 0
    assert spectrum.run["measurement"]["shots"] == device.usage.shots

    text = " ".join(spectrum.report(verbose=True).split())
    for words in (
        "measured on fake_fez",
        "found on this computer's simulator",
        "bias (mHa)",
        "Circuit",
    ):
        assert words in text
    spectrum.save(tmp_path / "water.json")
    assert Spectrum.load(tmp_path / "water.json") == spectrum
    assert pickle.loads(pickle.dumps(spectrum.result)).eigenvalues == pytest.approx(
        spectrum.result.eigenvalues
    )
    levels = spectrum.plot(tmp_path / "water.svg").axes[0]
    assert "bias" in [each.get_text() for each in levels.get_legend().get_texts()]


@pytest.mark.parametrize("method", MEASURING)
def test_every_method_gives_states_of_every_symmetry(method):
    spectrum, device = trained(molecule("h2"), method=method, target_error=2e-3)
    assert_covered(spectrum, exact("h2", 4))
    assert [s.irrep for s in spectrum.states] == ["Ag", "B1u", "B1u", "Ag"]
    assert 1e-3 < field(spectrum, "excitation_energy_std").max() < 2.2e-3
    assert (field(spectrum, "energy_bias") < 1e-4).all()
    assert device.usage.jobs <= 3


def test_a_circuits_own_error_is_kept_apart_from_the_noise():
    problem = load_problem(chain(3, 1.0))
    with reports(among_others=True):
        spectrum, _ = trained(
            problem,
            2,
            with_errors(cx=0.4),
            {"dry_run": True},
            method="adapt-vqd",
            target_error=2e-4,
        )
    errors = field(spectrum, "circuit_error")
    assert errors.max() > 2e-3
    assert spectrum.energies - errors == pytest.approx(exact("h3", 2), abs=3e-3 / 2)


@pytest.mark.parametrize("settings", [{"max_shots": 60_000}, {"max_minutes": 0.5}])
def test_a_short_budget_is_filled_and_kept(settings):
    spectrum, device = trained(molecule("h2"), settings=settings, target_error=None)
    used = device.usage.shots / 60_000 if "max_shots" in settings else device.cost.seconds / 30
    assert 0.85 < used <= 1
    assert_covered(spectrum, exact("h2", 4))


def test_a_budget_too_small_for_every_basis_sends_nothing(monkeypatch):
    monkeypatch.setattr(programs, "submit", lambda *_: pytest.fail("A job was sent."))
    with pytest.raises(ShotBudgetError, match="needs at least"):
        trained(molecule("h2"), settings={"max_shots": 20})


def test_without_a_target_the_shots_decide():
    _, device = trained(molecule("h2"), settings={"shots": 2000}, target_error=None)
    assert device.usage.shots == pytest.approx(4 * 2000 * 2, rel=0.02)


def recalibrated():
    backend = FakeManilaV2()
    for link, gate in backend.target["cx"].items():
        backend.target.update_instruction_properties(
            "cx", link, InstructionProperties(gate.duration, 1.0)
        )
    return backend


def test_a_journal_keeps_the_plan_whatever_the_calibration_and_the_budget(tmp_path, monkeypatch):
    settings = {"journal": tmp_path / "h3.journal", "mitigation": "readout"}
    options = {"k": 2, "target_error": 3e-3}
    first, _ = trained(molecule("h3"), backend=FakeManilaV2(), settings=settings, **options)
    lines = settings["journal"].read_text().splitlines(keepends=True)
    settings["journal"].write_text("".join(lines[:4]))
    assert json.loads(lines[3])["record"] == "result"
    resumed, device = trained(molecule("h3"), backend=FakeManilaV2(), settings=settings, **options)
    assert (resumed.states, device.usage.jobs_replayed) == (first.states, 1)

    monkeypatch.setattr(programs, "submit", lambda *_: pytest.fail("A job was sent."))
    settings["max_minutes"] = 0.1
    again, _ = trained(molecule("h3"), backend=recalibrated(), settings=settings, **options)
    assert again.states == first.states
    for problem, change in ((molecule("h3"), {"target_error": 1e-3}), (molecule("h2"), {})):
        with pytest.raises(InputError, match="different run"):
            trained(problem, backend=FakeManilaV2(), settings=settings, **options | change)


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
@pytest.mark.parametrize("depolarizing", [0.004, 0.06])
def test_the_bias_follows_noise_that_no_calibration_states(depolarizing):
    settings, options = {"mitigation": "none", "shots": 400_000}, {"target_error": None}
    spectrum, _ = trained(
        molecule("h2"),
        1,
        noisy_backend(depolarizing),
        settings,
        method="qse",
        ansatz="compact",
        train="device",
        **options,
    )
    error = abs(spectrum.energies[0] - exact("h2", 1)[0])
    assert 0.8 * error < spectrum.states[0].energy_bias < 3 * error


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
@pytest.mark.parametrize("can_simulate", [True, False])
@pytest.mark.parametrize("mitigation", ["none", "readout"])
def test_on_the_device_the_bias_follows_the_real_error(mitigation, can_simulate, monkeypatch):
    if not can_simulate:
        monkeypatch.setattr(Forecast, "can_simulate", False)
    settings = {"mitigation": mitigation, "shots": 10**6}
    spectrum, _ = trained(
        molecule("h2"),
        1,
        FakeManilaV2(),
        settings,
        method="qse",
        ansatz="compact",
        train="device",
        target_error=None,
    )
    error = abs(spectrum.energies[0] - exact("h2", 1)[0])
    assert error > 4 * spectrum.states[0].energy_std
    assert 0.9 * error < spectrum.states[0].energy_bias < 3 * error


def test_a_result_that_is_only_noise_is_forecast_and_not_converged(monkeypatch):
    submit, warned_before = programs.submit, []
    with reports("noise-forecast", among_others=True) as caught:
        monkeypatch.setattr(
            programs, "submit", lambda *a: warned_before.append(len(caught)) or submit(*a)
        )
        stretched = load_problem(chain(3, 1.5))
        spectrum, _ = trained(
            stretched,
            2,
            very_noisy(),
            {"mitigation": "none"},
            method="adapt-vqd",
            target_error=5e-3,
        )
    assert "noise-forecast" in {each.code for each in caught[: warned_before[0]]}
    assert not spectrum.states[1].converged
    assert any(each.severity is Severity.UNCONVERGED for each in caught)


def test_qeom_on_a_stretched_bond_is_warned_of_before_any_shot(monkeypatch):
    monkeypatch.setattr(programs, "submit", lambda *_: pytest.fail("A job was sent."))
    with pytest.raises(ExcitedStatesWarning) as warning:
        trained(load_problem(chain(2, 2.5)))
    assert warning.value.diagnostic.code == "weak-metric"


def very_noisy():
    return with_errors(cx=0.2, measure=0.15)


def with_errors(**errors):
    backend = FakeManilaV2()
    for name, error in errors.items():
        for on, entry in backend.target[name].items():
            backend.target.update_instruction_properties(
                name, on, InstructionProperties(entry.duration, error)
            )
    return backend


@pytest.mark.slow
def test_excitations_are_added_until_the_method_is_accurate():
    problem, roots = molecule("h4"), exact("h4", 4)
    options = {"method": "qeom", "train": "simulator", "estimator": StatevectorEstimator()}
    assert solve(problem, 4, **options).energies == pytest.approx(roots, abs=3e-4)
    assert np.abs(solve(problem, 4, excitations="sd", **options).energies - roots).max() > 2e-3


@pytest.mark.parametrize(
    "estimator",
    [
        SeededShots(),
        StatevectorEstimator(default_precision=0.01, seed=np.random.default_rng(1)),
    ],
    ids=["shots", "added noise"],
)
def test_another_librarys_estimator_measures_too(estimator):
    options = {"method": "qeom", "train": "simulator", "target_error": 4e-3}
    with reports(among_others=True) as found:
        spectrum = solve(molecule("h2"), 4, estimator=estimator, **options)
    assert {each.code for each in found if each.severity is Severity.WARNING} <= {"target-missed"}
    assert_covered(spectrum, exact("h2", 4))
    assert 1.5e-3 < field(spectrum, "excitation_energy_std").max() < 8e-3
    assert spectrum.states[0].energy_bias is None


def test_a_target_after_training_on_the_device():
    settings = {"shots": 2000, "mitigation": "readout"}
    spectrum, _ = trained(molecule("h2"), 2, settings=settings, method="adapt-vqd", train="device")
    assert 5e-4 < spectrum.states[1].excitation_energy_std < 1.1e-3
    assert spectrum.energies == pytest.approx(exact("h2", 2), abs=6e-3)
    assert field(spectrum, "circuit_error") == pytest.approx(0, abs=1e-6)
    assert "found on this computer" not in str(spectrum)


def test_orbitals_and_corrections_are_the_simulators_and_cost_no_job():
    problem = load_problem(chain(2, 0.735), basis="6-31g", active_space=(2, 2))
    options = {"method": "adapt-vqd", "optimize_orbitals": True, "correction": "nevpt2"}
    spectrum, device = trained(problem, 2, **options)
    noiseless = solve(problem, 2, **options)
    assert_covered(spectrum, noiseless.energies)
    corrections = [
        each.energies - field(each, "uncorrected_energy") for each in (spectrum, noiseless)
    ]
    assert corrections[0] == pytest.approx(corrections[1], abs=1e-7)
    assert device.usage.jobs <= 3
    assert "The uncorrected energies were measured" in " ".join(spectrum.run["notes"])


def test_a_lattice_model_keeps_its_own_unit():
    model = IsingModel(LineLattice(2).uniform_parameters(-100.0, 70.0))
    spectrum, _ = trained(LatticeModelProblem(model), 2, method="adapt-vqd", target_error=1.0)
    assert_covered(spectrum, np.array([-np.hypot(100 / 4, 70), -100 / 4]))  # spins of 1/2
    assert 0.5 < spectrum.states[1].excitation_energy_std < 1.1


def test_a_scan_shares_its_budget_and_lists_its_biases(tmp_path):
    lengths = (0.7, 0.9)
    with RuntimeDevice(fez(), mitigation="none", max_shots=50_000, seed=1) as device:
        result = scan(
            [load_problem(chain(2, length)) for length in lengths], 2, method="qeom",
            estimator=device.estimator,
        )  # fmt: skip
    for point, length in zip(result.points, lengths, strict=True):
        assert point.run["measurement"]["shots"] == pytest.approx(25_000, rel=0.02)
        assert_covered(point, full_ci(chain(2, length), 2)[0])
    result.save_csv(tmp_path / "h2.csv")
    assert repr(result.points[0].states[1].energy_bias) in (tmp_path / "h2.csv").read_text()
    assert "Bias" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"train": "laptop"}, "train must be"), ({"target_error": -1}, "target_error must be")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(molecule("h2"), 2, **options)


def test_without_a_device_the_options_change_nothing():
    with reports("unused-option"):
        spectrum = solve(molecule("h2"), 2, train="simulator", target_error=1e-3)
    assert spectrum.states == solve(molecule("h2"), 2).states


@pytest.mark.slow
def test_the_hydrogen_chain_within_ten_minutes():
    spectrum, device = trained(
        load_problem(chain(4, 1.0)), settings={"max_minutes": 10}, target_error=None
    )
    roots = full_ci(chain(4, 1.0), 4)[0]
    assert field(spectrum, "excitation_energy") == pytest.approx(roots - roots[0], abs=3e-3)
    assert_covered(spectrum, roots)
    assert device.cost.seconds <= 600
