"""SQD on molecules, against PySCF's FCI."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from pyscf import fci, lo, mcscf
from pyscf.tools import fcidump
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import (
    SQD,
    ConvergenceWarning,
    InputError,
    ProblemTooLargeError,
    PySCFSolver,
    Spectrum,
    load_problem,
    solve,
)
from qiskit_excited.evaluation.bit_strings import BitStringSource
from qiskit_excited.fermions import ci_vector
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.sqd import determinants
from qiskit_excited.solvers.sqd.lucj import cluster_amplitudes, lucj_circuits
from qiskit_excited.solvers.sqd.subspace import Sizes
from test.chemistry.pyscf_cases import LIH, hartree_fock
from test.diagnostics import reports
from test.helpers import (
    MAPPERS,
    UNTAPERED,
    WATER,
    Recording,
    chain,
    exact,
    full_ci,
    molecule,
    random_operator,
)

N2 = "N 0 0 0; N 0 0 {}"


def noisy_counts(problem, shots=300, flips=0.1):
    """The first orbitals filled, with each bit flipped now and then."""
    size, (up, down) = problem.num_spatial_orbitals, problem.num_particles
    filled = np.concatenate([np.arange(size) < up, np.arange(size) < down])[::-1]
    return filled ^ (np.random.default_rng(0).random((shots, 2 * size)) < flips)


def sqd(problem, k=4, **options):
    return solve(problem, k, method="sqd", **{"samples": noisy_counts(problem)} | options)


@pytest.fixture
def as_if_large(monkeypatch):
    """Gives a small molecule the treatment of one whose space is beyond reach."""
    sizes = Sizes(sampled=12, cheap=20, exact=0, largest=3000, step=4, guess=30)
    monkeypatch.setattr(determinants, "DEFAULT_SIZES", sizes)


@cache
def nitrogen(length):
    return load_problem(N2.format(length), active_space=(8, 7))


@pytest.mark.parametrize(
    ("geometry", "options", "k"),
    [
        (N2.format(1.1), {"active_space": (6, 6)}, 8),
        (N2.format(3.0), {"active_space": (6, 6)}, 5),
        ("O 0 0 0; O 0 0 1.2", {"spin": 2, "active_space": (8, 6)}, 4),
        ("N 0 0 0; H 0 0.8 0.63; H 0 -0.8 0.63", {"spin": 1}, 4),
        ("; ".join(f"H {0.3 * np.sin(i * i)} {0.25 * np.cos(3 * i)} {i}" for i in range(6)), {}, 5),
    ],
)
def test_growth_finds_every_state_of_fci(geometry, options, k, as_if_large):
    spectrum = sqd(load_problem(geometry, **options), k, tolerance=1e-7)
    energies, multiplicities = full_ci(geometry, k, **options)
    np.testing.assert_allclose(spectrum.energies, energies, atol=2e-6)
    assert [state.multiplicity for state in spectrum.states] == multiplicities
    spins = [state.s_squared for state in spectrum.states]
    np.testing.assert_allclose(spectrum.result.spins_squared, spins, atol=1e-9)
    for state in spectrum.states:
        assert state.s_squared == pytest.approx((state.multiplicity**2 - 1) / 4, abs=1e-3)
        assert state.sampled_energy > state.energy - 1e-9
        assert state.control_energy == pytest.approx(state.energy, abs=1e-4)


@pytest.mark.parametrize("multiplicity", [1, 3, 5, 7])
@pytest.mark.slow
def test_only_the_multiplicity_asked_for_is_given(multiplicity, as_if_large):
    energies, spins = map(np.array, full_ci(N2.format(1.6), 400, active_space=(6, 6)))
    expected = energies[spins == multiplicity][:3]
    problem = load_problem(N2.format(1.6), active_space=(6, 6))
    spectrum = sqd(problem, len(expected), multiplicity=multiplicity, tolerance=1e-7)
    np.testing.assert_allclose(spectrum.energies, expected, atol=2e-6)


@pytest.mark.slow
def test_the_missing_energy_is_estimated_and_decides_convergence(as_if_large):
    with reports("subspace-too-small"):
        spectrum = sqd(nitrogen(1.1), max_strings=24, tolerance=1e-5)
    errors = spectrum.energies - full_ci(N2.format(1.1), 4, active_space=(8, 7))[0]
    assert spectrum.run["sampling"]["strings"] == [24]
    assert errors.min() > 1e-5
    np.testing.assert_allclose([state.method_error for state in spectrum.states], errors, rtol=0.3)
    for state, error in zip(spectrum.states, errors - errors[0], strict=True):
        assert abs(error) <= state.excitation_method_error


def test_without_growth_a_state_that_no_sample_holds_is_noticed():
    problem = load_problem(chain(2, 3.0), basis="6-31g")
    ground = {"00010001": 9, "00100010": 4, "01000100": 1}
    with reports("subspace-too-small"):
        spectrum = sqd(problem, 1, samples={"00010001": 1}, grow=False)
    assert spectrum.states[0].sampled_energy == pytest.approx(spectrum.energies[0], abs=1e-9)
    assert spectrum.energies[0] == pytest.approx(problem.reference_energy, abs=1e-8)
    with reports("subspace-lacks-states", among_others=True):
        assert len(sqd(problem, 12, samples=ground, grow=False).states) == 9


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
@pytest.mark.slow
def test_the_output_says_whether_the_samples_helped(as_if_large, tmp_path):
    problem = nitrogen(2.0)
    integrals = ElectronicSystem(problem).integrals
    vector = fci.direct_spin1.kernel(integrals.one_body[0], integrals.two_body[0], 7, (4, 4))[1]
    strings = fci.cistring.make_strings(range(7), 4)
    ideal = {int(strings[a] | strings[b] << 7): p for (a, b), p in np.ndenumerate(vector**2)}
    useless = {int(strings[-1] | each << 7): 1 for each in strings[-9:]}
    good, bad = (sqd(problem, 1, samples=s, grow=False, max_strings=20) for s in (ideal, useless))
    assert good.states[0].control_energy > good.energies[0]
    assert (good.run["sampling"]["samples_helped"], bad.run["sampling"]["samples_helped"]) == (
        True,
        False,
    )
    assert "The samples helped" in good.report(verbose=True)
    assert "The samples did not help" in bad.report(verbose=True)
    good.save(tmp_path / "n2.json")
    assert Spectrum.load(tmp_path / "n2.json") == good


@pytest.mark.parametrize("name", [*UNTAPERED, "tapered"])
@pytest.mark.allows("states-removed-by-tapering")
def test_any_operator_is_measured_under_every_mapper(name):
    problem = molecule("h3")
    mapper = MAPPERS[name](problem)
    hamiltonian = mapper.map(problem.hamiltonian.second_q_op())
    solver = SQD.from_problem(problem, mapper, k=3, samples=noisy_counts(problem))
    result = solver.compute_eigenvalues(hamiltonian)
    energies = np.linalg.eigvalsh(hamiltonian.to_matrix())
    operator = random_operator(hamiltonian.num_qubits, 200, seed=1, hermitian=False)
    expected = solve(problem, 3, mapper=mapper, tolerance=1e-14).result.transition_amplitudes(
        operator
    )
    # Each state has a sign of its own, which cancels in these products.
    found = pickle.loads(pickle.dumps(result)).transition_amplitudes(operator)
    np.testing.assert_allclose(found * found.T, expected * expected.T, atol=1e-4)
    np.testing.assert_allclose(found.diagonal(), expected.diagonal(), atol=1e-5)
    assert np.abs(energies - result.eigenvalues[:, None]).min(axis=1).max() < 1e-10


@pytest.mark.slow
def test_a_space_too_large_for_whole_vectors_gets_the_same_assignment(monkeypatch):
    whole = sqd(nitrogen(1.1), 7)
    monkeypatch.setattr(ci_vector, "MAX_WHOLE", 0)
    for ours, theirs in zip(sqd(nitrogen(1.1), 7).states, whole.states, strict=True):
        assert (ours.term, ours.character.label) == (theirs.term, theirs.character.label)
        assert ours.term is not None


@pytest.mark.parametrize("is_whole", [True, False])
@pytest.mark.slow
def test_casscf_samples_once_and_ends_where_pyscf_does(is_whole, monkeypatch):
    monkeypatch.setattr(ci_vector, "MAX_WHOLE", ci_vector.MAX_WHOLE * is_whole)
    sampler, energies = Recording.sampler(StatevectorSampler(default_shots=50, seed=1)), []
    for solver in PySCFSolver("sqd", sampler=sampler), None:
        casscf = mcscf.CASSCF(hartree_fock(LIH), 2, 2).set(conv_tol=1e-10)
        casscf.fcisolver = solver or casscf.fcisolver
        energies.append(casscf.state_average_([0.5, 0.5]).run().e_states)
    np.testing.assert_allclose(*energies, atol=1e-6)
    assert len(sampler.jobs) == 1


@pytest.mark.slow
def test_optimised_orbitals_and_a_correction_are_those_of_the_default_method():
    problem = load_problem(WATER, basis="6-31g", active_space=(2, 2))
    ours, theirs = (
        solve(problem, 3, method=m, optimize_orbitals=True, correction="nevpt2")
        for m in ("sqd", "adapt-vqd")
    )
    np.testing.assert_allclose(ours.energies, theirs.energies, atol=1e-5)
    assert "were done classically" in ours.report(verbose=True)


@pytest.mark.parametrize("sampler", [SamplerV2(), BackendSamplerV2(backend=AerSimulator())])
def test_other_samplers_give_all_the_bit_strings(sampler, monkeypatch):
    monkeypatch.delattr("qiskit_excited.evaluation.bit_strings.noiseless_shots")
    spectrum = solve(molecule("h3"), method="sqd", sampler=sampler, shots=30)
    np.testing.assert_allclose(spectrum.energies, exact("h3", 4), atol=1e-9)
    assert spectrum.run["sampling"]["shots"] == 30 * len(spectrum.result.sampled_circuits)
    assert spectrum.run["sampling"]["right_electrons"] == 1


@pytest.mark.slow
def test_workers_change_nothing(as_if_large):
    with ThreadPoolExecutor(2) as executor:
        runs = [sqd(molecule("water"), 2, batches=3, seed=4, executor=e) for e in (None, executor)]
    assert runs[0].states == runs[1].states
    assert sqd(molecule("water"), 2, batches=3, seed=5).states != runs[0].states


@pytest.mark.parametrize("calls", [1, 4])
def test_ctrl_c_returns_the_best_states_so_far(calls, as_if_large):
    costs = []

    def interrupt(count, point, cost, metadata, step):
        costs.append(cost)
        if count == calls:
            raise KeyboardInterrupt

    with pytest.warns(ConvergenceWarning):
        spectrum = sqd(nitrogen(1.1), callback=interrupt, tolerance=1e-9)
    assert spectrum.stopped == "interrupted"
    assert spectrum.result.eigenvalues.mean() == pytest.approx(min(costs))
    assert [state.control_energy for state in spectrum.states] == [None] * 4


def test_the_users_circuits_are_sampled_and_their_counts_can_be_used_again():
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    circuit.h(1)
    circuit.cx(1, 0)
    first = solve(molecule("h2"), method="sqd", circuits=circuit, shots=40, grow=False)
    assert set(first.result.counts) == {"0101", "0110"}
    assert sum(first.result.counts.values()) == 40
    np.testing.assert_allclose(first.energies, exact("h2", 4), atol=1e-9)
    again = solve(molecule("h2"), method="sqd", samples=first.result.counts, grow=False)
    assert again.states == first.states


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"circuits": QuantumCircuit(3)}, InputError, r"circuits\[0\] has 3 qubits.*needs 14"),
        ({"samples": {"01": 1}}, InputError, "has 2 bits"),
        ({"max_strings": 35}, ProblemTooLargeError, "GB of memory.*at most"),
        ({"max_memory": 0.1}, ProblemTooLargeError, "holds no subspace"),
        ({"max_strings": 1}, InputError, "too few for 4 states"),
        ({"correction": "nevpt2"}, ProblemTooLargeError, "NEVPT2 needs a whole CI vector"),
    ],
)
def test_what_can_be_known_beforehand_costs_no_shot(options, error, message, monkeypatch):
    monkeypatch.setattr("qiskit_excited.solvers.sqd.plan.memory_limit", lambda: 9 * 10**8 + 50_000)
    monkeypatch.setattr(ci_vector, "MAX_WHOLE", 0)
    sampler = Recording.sampler(StatevectorSampler())
    with pytest.raises(error, match=message):
        solve(nitrogen(1.1), method="sqd", sampler=sampler, **options)
    assert not sampler.jobs


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
def test_bit_strings_count_an_fcidumps_orbitals_as_the_file_does(tmp_path):
    mean_field, path = hartree_fock(chain(4, 1.0)), str(tmp_path / "h4.fcidump")
    fcidump.from_mo(mean_field.mol, path, mean_field.mo_coeff[:, [2, 0, 3, 1]])
    spectrum = sqd(load_problem(path), 1, samples={"10101010": 9}, grow=False)
    assert spectrum.energies[0] == pytest.approx(mean_field.e_tot, abs=1e-8)
    assert spectrum.result.counts == {"10101010": 9}


def test_bit_strings_keep_an_fcidumps_orbitals_that_loading_would_replace(tmp_path):
    mean_field, path = hartree_fock(chain(4, 1.0)), str(tmp_path / "h4.fcidump")
    sites = lo.orth_ao(mean_field.mol, "lowdin")
    fcidump.from_mo(mean_field.mol, path, sites)
    problem, samples = load_problem(path), {"01010101": 9}
    determinant = mean_field.energy_tot(2 * sites[:, [0, 2]] @ sites[:, [0, 2]].T)
    spectrum = sqd(problem, 1, samples=samples, grow=False, tolerance=9)
    assert spectrum.energies[0] == pytest.approx(determinant, abs=1e-8)
    grown = sqd(problem, 3, samples=samples)
    np.testing.assert_allclose(grown.energies, full_ci(chain(4, 1.0), 3)[0], atol=1e-7)
    with pytest.raises(InputError, match="replaced them"):
        sqd(load_problem(path, active_space=(2, 2)), 1, samples={"0101": 9})


def test_samples_without_the_right_electrons_are_repaired_with_a_warning():
    with reports("samples-with-wrong-electrons"):
        spectrum = sqd(molecule("h3"), samples={"011001": 5})
    np.testing.assert_allclose(spectrum.energies, exact("h3", 4), atol=1e-9)


def test_a_missing_ffsim_is_named_with_its_remedy(monkeypatch):
    monkeypatch.setattr("qiskit_excited.core.checks.find_spec", lambda _: None)
    with pytest.raises(InputError, match=r'pip install "\.\[sqd\]"'):
        solve(molecule("h2"), method="sqd")


def test_another_operator_than_the_problems_is_refused():
    problem = molecule("h2")
    operator = 2 * JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    with pytest.raises(InputError, match="not the problem's Hamiltonian"):
        SQD.from_problem(problem, k=2).compute_eigenvalues(operator)


def test_the_amplitudes_are_ccsds_or_a_warning_names_the_fallback():
    system = ElectronicSystem(molecule("h2"))
    vector = fci.direct_spin1.kernel(
        system.integrals.one_body[0], system.integrals.two_body[0], 2, 2
    )[1]
    found = cluster_amplitudes(system, 0b0101)
    assert found.doubles[1].item() == pytest.approx(vector[1, 1] / vector[0, 0], abs=1e-3)
    with reports("ccsd-not-converged"):
        assert cluster_amplitudes(system, 0b0101, cycles=1).source == "perturbation theory"


@pytest.mark.slow
@pytest.mark.parametrize("spin", [0, 1])
def test_the_circuits_keep_the_electrons_and_leave_their_references(spin):
    system = ElectronicSystem(load_problem(chain(5, 1.3), charge=1 - spin, spin=spin))
    lowest = 0b00011_00011 + 0b100 * spin
    references = np.array([lowest, lowest ^ 0b10001], np.uint64)
    source = BitStringSource(None, None, np.random.default_rng(0))
    circuits, _ = lucj_circuits(system, references, source)
    for circuit, reference in zip(circuits, references.tolist(), strict=True):
        probabilities = Statevector(circuit).probabilities()
        seen = np.flatnonzero(probabilities > 1e-12)
        assert {(int(s % 32).bit_count(), int(s // 32).bit_count()) for s in seen} == {
            system.particles
        }
        assert probabilities.argmax() == reference
        assert probabilities[reference] < 0.99
