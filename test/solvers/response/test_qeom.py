import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendEstimatorV2
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2
from qiskit_algorithms import VQE, NumPyMinimumEigensolver
from qiskit_algorithms.optimizers import SLSQP
from qiskit_nature.second_q import algorithms as nature
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.hamiltonians import VibrationalEnergy
from qiskit_nature.second_q.mappers import DirectMapper, JordanWignerMapper
from qiskit_nature.second_q.problems import HarmonicBasis, VibrationalStructureProblem

from qiskit_excited import (
    QEOM,
    QSE,
    ConvergenceWarning,
    InputError,
    SectorEstimator,
    load_problem,
    solve,
)
from qiskit_excited.solvers.result import output_of
from test.diagnostics import reports
from test.helpers import MAPPERS, Recording, chain, exact, full_ci, molecule, rectangle

H2_GAPS = full_ci(chain(2, 0.75), 4)[0][1:] - full_ci(chain(2, 0.75), 1)[0]
JW = JordanWignerMapper()
may_be_flagged = pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")


@pytest.fixture(scope="module")
def h2():
    return load_problem(chain(2, 0.75))


def uccsd(problem, mapper=JW):
    shape = problem.num_spatial_orbitals, problem.num_particles, mapper
    return UCCSD(*shape, initial_state=HartreeFock(*shape))


def vqe_solver(problem, mapper=JW, **options):
    ansatz = uccsd(problem, mapper)
    start = np.zeros(ansatz.num_parameters)
    optimizer = SLSQP(**{"ftol": 1e-14, **options})
    return nature.GroundStateEigensolver(
        mapper, VQE(SectorEstimator(), ansatz, optimizer, initial_point=start)
    )


def gaps(solver, problem):
    return solver.solve(problem).raw_result.excitation_energies


@pytest.mark.parametrize("estimator", [SectorEstimator(), EstimatorV2()])
@pytest.mark.parametrize("name", MAPPERS)
def test_h2_is_exact_under_every_mapper(h2, name, estimator):
    mapper = MAPPERS[name](h2)
    np.testing.assert_allclose(
        gaps(QEOM(vqe_solver(h2, mapper), estimator), h2), H2_GAPS, atol=1e-6
    )


@pytest.mark.parametrize("estimator", [None, EstimatorV2()])
@pytest.mark.parametrize("name", ["h2", "h2-", pytest.param("h3", marks=pytest.mark.slow)])
def test_every_form_is_exact_where_the_excitations_span_all_states(name, estimator):
    size = len(exact(name, 9))
    for options in ({}, {"variant": "self-consistent"}, {"method": "qse"}):
        spectrum = solve(molecule(name), size, estimator=estimator, **{"method": "qeom", **options})
        np.testing.assert_allclose(spectrum.energies, exact(name, 9), atol=2e-6)


@may_be_flagged
def test_on_a_determinant_tda_is_configuration_interaction_singles():
    from pyscf import gto, scf, tdscf

    mean_field = scf.RHF(gto.M(atom=rectangle(1.5), verbose=0)).run(conv_tol=1e-12)
    expected = {"tda": [], "standard": []}
    for variant, kind in (("tda", tdscf.TDA), ("standard", tdscf.TDHF)):
        for singlet in (True, False):
            expected[variant] += list(kind(mean_field).run(singlet=singlet, nstates=4).e)
        solver = QEOM(HartreeFock(4, (2, 2), JW), None, "s", variant=variant, tolerance=1)
        np.testing.assert_allclose(
            gaps(solver, molecule("h4")), sorted(expected[variant]), atol=1e-5
        )


@may_be_flagged
@pytest.mark.slow
def test_the_raw_result_equals_qiskit_natures_for_the_same_poor_ground_state():
    problem, rule = molecule("h3"), {"ZDipole": [(0, 1), (0, 2), (2, 2)]}
    ground = vqe_solver(problem, maxiter=1)
    theirs, ours = (
        kind(ground, SectorEstimator(), "sd", rule).solve(problem, {})
        for kind in (nature.QEOM, QEOM)
    )
    np.testing.assert_allclose(ours.total_energies, theirs.total_energies, atol=1e-6)
    theirs, ours = theirs.raw_result, ours.raw_result
    for name in ("h_matrix", "s_matrix", "m_matrix", "q_matrix", "v_matrix", "w_matrix"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)
    np.testing.assert_allclose(ours.gamma_square, theirs.gamma_square, atol=1e-5)
    np.testing.assert_allclose(
        np.abs(ours.expansion_coefficients), np.abs(theirs.expansion_coefficients), atol=1e-4
    )
    assert all(hasattr(ours, name) for name in dir(theirs) if not name.startswith("_"))
    for pair in ((0, 1), (0, 2)):
        values = [
            abs(result.transition_amplitudes[pair]["ZDipole"][0]) for result in (ours, theirs)
        ]
        assert values[0] == pytest.approx(values[1], rel=0.05, abs=1e-3)
    assert np.isnan(ours.transition_amplitudes[1, 2]["ZDipole"][0])


def test_evaluation_rules_and_a_ground_state_from_diagonalisation(h2):
    ground = nature.GroundStateEigensolver(JW, NumPyMinimumEigensolver())
    result = QEOM(ground, EstimatorV2(), "sd", nature.EvaluationRule.ALL).solve(h2)
    np.testing.assert_allclose(result.total_angular_momentum, [0, 2, 0, 0], atol=1e-8)
    raw, dipole = result.raw_result, h2.second_q_ops()[1]["ZDipole"]
    assert raw.transition_amplitudes[0, 2]["ZDipole"][0] == pytest.approx(
        raw.transition_amplitudes(dipole)[0, 2]
    )
    assert raw.irreps == ["Ag", "B1u", "B1u", "Ag"]
    np.testing.assert_allclose(raw.s_squared(), [0, 2, 0, 0], atol=1e-8)
    assert "EXCITED STATE" in str(QEOM(ground, None).solve(h2))


def test_as_an_eigensolver_with_a_stock_ground_state(h2):
    solver = QEOM(vqe_solver(h2), None, lambda **_: [((0, 2), (1, 3))])
    result = solver.compute_eigenvalues(JW.map(h2.hamiltonian.second_q_op()))
    np.testing.assert_allclose(np.diff(result.eigenvalues), H2_GAPS[-1:], atol=1e-6)


def test_a_vibrational_problem():
    levels = {(0, 0, 0): 0.5, (0, 1, 1): 1.5, (0, 2, 2): 2.4, (0, 0, 1): 0.1, (0, 1, 0): 0.1}
    problem = VibrationalStructureProblem(VibrationalEnergy.from_raw_integrals(levels))
    problem.basis = HarmonicBasis([3])
    expected = np.linalg.eigvalsh([[0.5, 0.1, 0], [0.1, 1.5, 0], [0, 0, 2.4]])
    ground = QuantumCircuit(3)
    ground.initialize(
        np.insert(-np.linalg.eigh([[0.5, 0.1], [0.1, 1.5]])[1][:, 0], [0, 2, 2, 2, 2, 2], 0)
    )
    found = gaps(QEOM(ground, None, mapper=DirectMapper()), problem)
    np.testing.assert_allclose(found, expected[1:] - expected[0], atol=1e-9)


@pytest.mark.parametrize("length", [1.0, 1.6, 2.0, 2.5])
@pytest.mark.parametrize("ansatz", ["adaptive", "uccsd"])
def test_lithium_hydride_along_its_bond(length, ansatz):
    geometry = f"Li 0 0 0; H 0 0 {length}"
    spectrum = solve(load_problem(geometry, freeze_core=True), 4, method="qeom", ansatz=ansatz)
    np.testing.assert_allclose(spectrum.energies, full_ci(geometry, 4, frozen=1)[0], atol=1e-5)


def test_water_is_within_a_millihartree_with_the_right_labels():
    spectrum = solve(molecule("water"), 4, method="qeom")
    np.testing.assert_allclose(spectrum.energies, exact("water", 4), atol=1e-3)
    labels = [(state.multiplicity, state.irrep) for state in spectrum.states]
    assert labels == [(1, "A1"), (3, "B1"), (1, "B1"), (3, "A1")]


def test_the_compact_ansatz_needs_four_qubits_and_measures_no_string_twice():
    problem, estimator = molecule("lih"), Recording.estimator(EstimatorV2())
    ours, expected = (
        QEOM(None, each, ansatz="compact", k=4).solve(problem).raw_result
        for each in (estimator, None)
    )
    assert len(ours.excitation_energies) == 24
    np.testing.assert_allclose(ours.excitation_energies, expected.excitation_energies, atol=1e-7)
    correlation = ours.eigenvalues[0] + sum(problem.hamiltonian.constants.values())
    assert correlation - problem.reference_energy == pytest.approx(-0.014570, abs=1e-6)
    assert {(c.num_qubits, c.num_nonlocal_gates()) for c in estimator.circuits} == {(4, 3)}


@may_be_flagged
def test_each_string_is_measured_once_and_none_that_symmetry_makes_zero():
    problem, estimator = molecule("h3"), Recording.estimator(EstimatorV2())
    ground = uccsd(problem).assign_parameters(np.linspace(0.02, 0.1, 8))
    QEOM(ground, estimator).solve(problem)
    pubs = [EstimatorPub.coerce(pub) for job in estimator.jobs for pub in job]
    sent = [label for pub in pubs for terms in pub.observables.ravel().tolist() for label in terms]
    assert len(sent) == len(set(sent)) > 50
    for label in sent:
        flips = [letter in "XY" for letter in label]
        assert label.count("Y") % 2 == sum(flips[:3]) % 2 == sum(flips[3:]) % 2 == 0


@pytest.mark.parametrize("name", ["jordan-wigner", "tapered"])
@pytest.mark.parametrize("estimator", [None, EstimatorV2()])
def test_a_permuted_and_wider_layout_gives_the_same_gaps(h2, estimator, name):
    mapper = MAPPERS[name](h2)
    circuit, point = vqe_solver(h2, mapper).solve(h2).groundstate
    line = [[i, j] for i in range(7) for j in range(7) if abs(i - j) == 1]
    backend = GenericBackendV2(7, coupling_map=line, noise_info=False)
    layout = [5, 1, 6, 3][: circuit.num_qubits]
    placed = transpile(circuit, backend, initial_layout=layout, seed_transpiler=1)
    np.testing.assert_allclose(
        gaps(QEOM((placed, point), estimator, mapper=mapper), h2), H2_GAPS, atol=1e-6
    )


def test_stretched_h2_stays_exact_and_square_h4_is_flagged():
    spectrum = solve(load_problem(chain(2, 4.0)), 4, method="qeom")
    np.testing.assert_allclose(spectrum.energies, full_ci(chain(2, 4.0), 4)[0], atol=1e-6)
    with pytest.warns(ConvergenceWarning):
        spectrum = solve(load_problem(rectangle(1.0)), 4, method="qeom")
    assert not any(state.converged for state in spectrum.states[1:])


def test_complex_and_negative_roots_are_reported_as_such():
    stretched = load_problem(chain(2, 2.5))
    with reports("complex-root", "roots-lost", among_others=True):
        raw = QEOM(HartreeFock(2, (1, 1), JW), None).solve(stretched).raw_result
    assert len(raw.complex_roots) == 1
    assert len(raw.excitation_energies) == 2
    with reports("negative-root"):
        raw = QEOM(HartreeFock(2, (1, 1), JW), None, variant="tda").solve(stretched).raw_result
    assert raw.excitation_energies[0] < -0.1


@may_be_flagged
def test_gaps_suffer_less_than_the_ground_energy_from_wrong_angles(h2):
    """The paper's supplement, section I."""
    circuit, point = vqe_solver(h2).solve(h2).groundstate
    best, wrong = (QEOM((circuit, point + error), None).solve(h2).raw_result for error in (0, 0.1))
    assert (
        0
        < np.abs(wrong.excitation_energies - H2_GAPS).min()
        < wrong.eigenvalues[0] - best.eigenvalues[0]
    )
    np.testing.assert_allclose(gaps(QSE((circuit, point + 0.1), None), h2), H2_GAPS, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ansatz"), [("h2", "uccsd"), ("lih", "compact"), ("h3", "uccsd")])
def test_error_bars_are_honest_over_40_seeds(name, ansatz):
    problem = molecule(name)
    noiseless = QEOM(None, None, ansatz=ansatz, k=1).solve(problem).raw_result
    ground = output_of(noiseless).solutions[0].ket.circuit()
    runs = []
    for seed in range(40):
        estimator = BackendEstimatorV2(backend=AerSimulator(seed_simulator=1_000_003 * (seed + 1)))
        runs.append(QEOM(ground, estimator, k=1, seed=seed).solve(problem).raw_result)
    errors = np.array([run.excitation_energies for run in runs]) - noiseless.excitation_energies
    stds = np.array([run.excitation_energy_stds for run in runs])
    assert (np.abs(errors) < 2 * stds).mean() >= 0.85
    ratios = stds.mean(axis=0) / errors.std(axis=0)
    assert ((ratios > 0.5) & (ratios < 2)).all()
    low, high = runs[0].excitation_energy_quartiles
    np.testing.assert_allclose((high - low) / stds[0], 1.35, rtol=0.3)


def test_bad_arguments_are_named(h2):
    for solver, message in (
        (QEOM(uccsd(h2), None), "3 parameters"),
        (QEOM(QuantumCircuit(3), None), "3 qubits"),
        (QEOM(None, None, "x"), "excitations must be"),
        (QEOM(None, None, "d", k=3), "reach only 2"),
        (QEOM(None, None, "sd", {"Other": [(0, 0)]}), "aux_eval_rules names"),
        (QEOM(None, None, ansatz="other"), "ansatz must be one of"),
    ):
        with pytest.raises(InputError, match=message):
            solver.solve(h2)
