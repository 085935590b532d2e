"""`density_matrices` against PySCF's FCI."""

import pickle
from functools import cache

import numpy as np
import pytest
from pyscf import ao2mo, fci
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2
from qiskit_algorithms.optimizers import COBYLA
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_excited import (
    VQD,
    AdaptVQD,
    ExcitedStatesError,
    ExcitedStatesResult,
    InputError,
    RuntimeDevice,
    solve,
)
from qiskit_excited.solvers.result import SolverOutput, output_of
from qiskit_excited.solvers.states import KetStates
from test.helpers import MAPPERS, MEASURING, Recording, constant_energy, molecule

FCI = fci.direct_spin1
each_estimator = pytest.mark.parametrize("estimator", [None, EstimatorV2()], ids=["exact", "aer"])


def integrals(problem):
    tensors, size = problem.hamiltonian.electronic_integrals.alpha, problem.num_spatial_orbitals
    return np.asarray(tensors["+-"].array), ao2mo.restore(1, np.array(tensors["++--"].array), size)


@cache
def fci_states(name):
    """Every total energy and CI vector, in the problem's own orbitals."""
    problem = molecule(name)
    shape = problem.num_spatial_orbitals, problem.num_particles
    order, matrix = FCI.pspace(*integrals(problem), *shape, np=10_000)
    energies, vectors = np.linalg.eigh(matrix)
    return energies + constant_energy(problem), vectors[np.argsort(order)].T.copy()


def expected(name, spectrum, bra, ket, function=FCI.trans_rdm12):
    energies, vectors = fci_states(name)
    roots = [np.abs(energies - spectrum.energies[index]).argmin() for index in (bra, ket)]
    shape = molecule(name).num_spatial_orbitals, molecule(name).num_particles
    return [np.array(matrix) for matrix in function(*vectors[roots], *shape)]


def with_sign_of(found, reference):
    """A pair's matrices share a sign that no convention fixes."""
    return [np.sign(np.vdot(found.two_body, reference[1])) * matrix for matrix in reference]


def assert_match(name, spectrum, pairs, atol):
    for bra, ket in pairs:
        for by_spin, function in ((False, FCI.trans_rdm12), (True, FCI.trans_rdm12s)):
            found = spectrum.result.density_matrices(bra, ket, by_spin=by_spin)
            reference = expected(name, spectrum, bra, ket, function)
            reference = reference if bra == ket else with_sign_of(found, reference)
            for ours, theirs in zip(found, reference, strict=True):
                assert (ours.shape, ours.dtype) == (theirs.shape, float)
                np.testing.assert_allclose(ours, theirs, atol=atol)
            assert not found.one_body_std.any()
            assert not found.two_body_std.any()


@pytest.mark.allows("states-removed-by-tapering")
@pytest.mark.parametrize(
    "estimator", [None, pytest.param(EstimatorV2(), marks=pytest.mark.slow)], ids=["exact", "aer"]
)
@pytest.mark.parametrize("mapper", MAPPERS)
def test_every_mapper(mapper, estimator):
    problem = molecule("h3")
    options = {"mapper": MAPPERS[mapper](problem), "estimator": estimator, "tolerance": 1e-13}
    assert_match("h3", solve(problem, 2, **options), [(0, 0), (1, 1), (0, 1), (1, 0)], 2e-6)


@each_estimator
@pytest.mark.parametrize("method", MEASURING)
def test_every_method(method, estimator):
    spectrum = solve(molecule("h2"), 4, method=method, estimator=estimator)
    assert_match("h2", spectrum, [(0, 0), (1, 1), (3, 3), (0, 2), (3, 0), (2, 3)], 1e-4)


@each_estimator
def test_qeom_reaches_the_symmetries_that_tapering_removes(estimator):
    spectrum = solve(molecule("h2"), 4, method="qeom", mapper="tapered", estimator=estimator)
    assert_match("h2", spectrum, [(1, 1), (0, 2), (2, 3)], 1e-6)


def test_the_matrices_of_water_are_pyscfs_and_give_back_the_energy():
    problem = molecule("water")
    spectrum, (core, repulsion) = solve(problem, 3, tolerance=1e-12), integrals(problem)
    assert_match("water", spectrum, [(0, 2)], 1e-5)
    for index, energy in enumerate(spectrum.energies):
        one_body, two_body = spectrum.result.density_matrices(index)
        electronic = np.vdot(core, one_body) + np.vdot(repulsion, two_body) / 2
        assert electronic + constant_energy(problem) == pytest.approx(energy, abs=1e-10)
    reference = FCI.make_rdm12s(fci_states("water")[1][1], 6, (4, 4))
    found = spectrum.result.density_matrices(1, by_spin=True)
    for ours, theirs in zip(found, reference, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
@each_estimator
def test_complex_states_that_mix_electron_counts(estimator):
    problem, mapper = molecule("h2"), JordanWignerMapper()
    options = {"ansatz": efficient_su2(4, reps=0), "optimizer": COBYLA(maxiter=10), "seed": 1}
    solver = VQD.from_problem(problem, k=2, estimator=estimator, restarts=0, **options)
    result = solver.compute_eigenvalues(mapper.map(problem.hamiltonian.second_q_op()))
    bra, ket = (Statevector(circuit).data for circuit in result.circuits)

    def element(label):
        return bra.conj() @ mapper.map(FermionicOp({label: 1}, 4)).to_matrix() @ ket

    one_body, two_body = result.density_matrices(0, 1, by_spin=True)
    assert np.abs(one_body.imag).max() > 0.01
    for a, b, p, q, r, s in np.ndindex(*[2] * 6):
        p_a, q_a, r_b, s_b = p + 2 * a, q + 2 * a, r + 2 * b, s + 2 * b
        assert one_body[a, p, q] == pytest.approx(element(f"+_{q_a} -_{p_a}"), abs=1e-10)
        pair = element(f"+_{p_a} +_{r_b} -_{s_b} -_{q_a}")
        assert two_body[2 * a + b, p, q, r, s] == pytest.approx(pair, abs=1e-10)


@pytest.mark.parametrize("method", ["adapt-vqd", "qeom"])
@pytest.mark.parametrize("pair", [(0, 0), (0, 2)])
@pytest.mark.slow
def test_on_a_device_the_elements_lie_within_their_errors(method, pair):
    with RuntimeDevice("fake_fez", shots=100_000, seed=1) as device:
        primitives = {"estimator": device.estimator, "sampler": device.sampler}
        spectrum = solve(molecule("h2"), 4, method=method, train="device", **primitives)
        found = spectrum.result.density_matrices(*pair)
    reference = with_sign_of(found, expected("h2", spectrum, *pair))
    stds = found.one_body_std, found.two_body_std
    for ours, theirs, std in zip(found, reference, stds, strict=True):
        assert (np.abs(ours - theirs) < 4 * std + 0.02).all()  # the device leaves a bias
        assert 1e-4 < std.max() < 0.02


class FreshShots(BackendEstimatorV2):
    """Draws new shots for each job, repeatably."""

    def __init__(self, seed):
        super().__init__(backend=AerSimulator())
        self._seeds = np.random.default_rng(seed)

    def run(self, pubs, **options):
        self.options.seed_simulator = int(self._seeds.integers(2**31))
        return super().run(pubs, **options)


@pytest.mark.parametrize("method", ["adapt-vqd", "ssvqe", "qeom"])
@pytest.mark.parametrize("pair", [(0, 0), (0, 2), (0, 3)])
@pytest.mark.slow
def test_the_standard_errors_are_the_spread_of_repeated_measurements(method, pair):
    problem, runs = molecule("h2"), []
    noiseless = output_of(solve(problem, 4, method=method).result)
    kets, known = [solution.ket for solution in noiseless.solutions], noiseless.states
    operator = JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    for seed in range(30):
        solver = AdaptVQD.from_problem(problem, k=4, estimator=FreshShots(seed), seed=seed)
        task = solver._prepare(operator)
        states = KetStates(task, kets, known.energies, known.summaries, can_measure=True)
        runs.append(ExcitedStatesResult(SolverOutput(states)).density_matrices(*pair))
    for name in ("one_body", "two_body"):
        spread = np.std([getattr(run, name) for run in runs], axis=0)
        stated = np.mean([getattr(run, f"{name}_std") for run in runs], axis=0)
        assert spread.max() > 1e-3
        np.testing.assert_allclose(stated, spread, rtol=0.45, atol=1e-9)


@pytest.mark.slow
def test_the_one_body_matrix_alone_takes_fewer_measurements():
    estimator = Recording.estimator(EstimatorV2())
    result = solve(molecule("h3"), 1, estimator=estimator).result
    one_only, both = (result.density_matrices(two_body=wanted) for wanted in (False, True))
    assert (one_only.two_body, one_only.two_body_std) == (None, None)
    np.testing.assert_allclose(one_only.one_body, both.one_body, atol=1e-12)
    assert 3 * len(estimator.jobs[-2][0][1]) < len(estimator.jobs[-1][0][1])


def test_what_cannot_be_answered_is_refused_with_the_cause():
    result = solve(molecule("h2"), 2).result
    for arguments in ((2,), (0, -3), (0.5,), (True,)):
        with pytest.raises(InputError, match="must be the index of a state, from 0 to 1"):
            result.density_matrices(*arguments)
    with pytest.raises(InputError, match="from_problem"):
        AdaptVQD(k=1).compute_eigenvalues(SparsePauliOp("ZZ")).density_matrices()
    with pytest.raises(ExcitedStatesError, match="unpickled"):
        pickle.loads(pickle.dumps(result)).density_matrices()
