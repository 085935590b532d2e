"""The parts of a planned measurement, each against dense algebra."""

from itertools import islice, pairwise

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector, random_hermitian

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import walsh
from qiskit_excited.evaluation.allocation import (
    Tomography,
    best_shares,
    largest_error,
    whole_blocks,
)
from qiskit_excited.evaluation.density import Frame, MeasuredDensity
from qiskit_excited.evaluation.protocol import Applied
from qiskit_excited.evaluation.shallow import Amplitudes, Tapering, closer_circuits
from qiskit_excited.sampling.counts import Counted, Tally
from qiskit_excited.sampling.estimation import Pool


def random_vector(size, rng, is_real=True):
    vector = rng.normal(size=size) + (0 if is_real else 1j * rng.normal(size=size))
    return vector / np.linalg.norm(vector)


def random_operator(width, rng, is_real):
    matrix = rng.normal(size=(2**width,) * 2) + (
        0 if is_real else 1j * rng.normal(size=(2**width,) * 2)
    )
    return matrix, PauliSum.from_qiskit(SparsePauliOp.from_operator(matrix))


def whole_frame(width, is_real=True):
    tapering = Tapering(0, tuple(1 << qubit for qubit in range(width)))
    return Frame(tapering, np.ones(2**width, dtype=bool), is_real)


@pytest.mark.parametrize("seed", range(3))
def test_tapering_keeps_the_whole_state_on_the_fewest_qubits(seed):
    rng = np.random.default_rng(seed)
    sector = Tapering(int(rng.integers(256)), (0b11, 0b1010100, 0b10001000)).states
    state = Amplitudes.of(sector, random_vector(8, rng, is_real=bool(seed)))
    tapering = Tapering.of(state, 8).for_a_line(state, rng)
    assert (tapering.width, set(tapering.states)) == (3, set(sector))
    amplitudes = dict(zip(tapering.states, tapering.vector(state), strict=True))
    assert [amplitudes[bits] for bits in state.states] == pytest.approx(state.values, abs=1e-5)
    assert Tapering.of(state, 2).states[:2].tolist() == state.states[:2].tolist()


@pytest.mark.parametrize("is_real", [True, False])
def test_circuits_keep_to_the_couplings_and_end_at_the_state(is_real):
    rng = np.random.default_rng(1)
    target, line = random_vector(8, rng, is_real), list(pairwise(range(3)))
    circuits = list(islice(closer_circuits(target, line, rng), 8))
    assert [len(each.links) for each in circuits] == list(range(len(circuits)))
    assert len(circuits) <= 5  # three CX make any state of three qubits, and four on a line
    for each in circuits:
        assert {tuple(sorted(link)) for link in each.links} <= set(line)
        assert Statevector(each.circuit).data == pytest.approx(each.vector, abs=1e-12)
    assert abs(np.vdot(target, circuits[-1].vector)) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("is_real", [True, False])
def test_matrix_elements_are_those_of_the_mixed_states_checked_part(is_real):
    rng = np.random.default_rng(2)
    frame = Frame(Tapering(0b001, (0b011, 0b110)), np.array([True, True, False, True]), is_real)
    vectors = [random_vector(4, rng, is_real) for _ in range(2)]
    values = np.mean([frame.values_of(vector) for vector in vectors], axis=0)
    rho = np.zeros((8, 8), dtype=complex)
    rho[np.ix_(*[frame.tapering.states] * 2)] = sum(
        np.outer(v * frame.is_kept, (v * frame.is_kept).conj()) for v in vectors
    )
    rho /= rho.trace()
    (h, _), (e, excitation), (f, other) = (random_operator(3, rng, is_real) for _ in range(3))
    h = h + h.conj().T
    hamiltonian = PauliSum.from_qiskit(SparsePauliOp.from_operator(h))
    density = MeasuredDensity(frame, values[None])

    def bracket(a, b):
        return a @ b - b @ a

    def means(function, basis):
        return np.array([[np.trace(rho @ function(a.conj().T, b)) for b in basis] for a in basis])

    basis = [e, f, e.conj().T, f.conj().T]
    (pair,) = density.commutators(None, hamiltonian, [[excitation, other]])
    double = means(lambda a, b: (bracket(bracket(a, h), b) + bracket(a, bracket(h, b))) / 2, basis)
    assert pair.values == pytest.approx(np.array([double, means(bracket, basis)]), abs=1e-10)
    kets = [Applied(excitation, None), Applied(other, None)]
    sandwiches = density.transitions(kets, [hamiltonian]).values[0]
    assert sandwiches == pytest.approx(means(lambda a, b: a @ h @ b, [e, f]), abs=1e-10)


def test_one_operator_takes_only_its_own_strings():
    operator = SparsePauliOp(["XXI", "ZIZ", "IYY"], [1, 2, 3])
    whole = whole_frame(3)
    frame = Frame(whole.tapering, whole.is_kept, True, PauliSum.from_qiskit(operator))
    strings = frame.strings
    assert sorted(strings.to_labels()) == ["IYY", "XXI", "ZIZ"]
    vector = random_vector(8, np.random.default_rng(0))
    expected = [Statevector(vector).expectation_value(string).real for string in strings]
    assert frame.values_of(vector) == pytest.approx(expected, abs=1e-12)


def estimated(bases, chances, shots, rng, each=6):
    """The values, and then draws from their error."""
    tallies = [
        Tally.of_histograms(rng.multinomial(count // each, own, size=each))
        for count, own in zip(shots, chances, strict=True)
    ]
    pool = Pool(bases, [Counted(i, tally, bases.supports(i)) for i, tally in enumerate(tallies)])
    return np.vstack((pool.values, pool.draws(rng)))


@pytest.mark.parametrize("max_correlated", [2500, 0])
def test_estimates_are_unbiased_for_another_state_and_their_errors_true(max_correlated):
    rng, frame = np.random.default_rng(3), whole_frame(2, is_real=False)
    expected, actual = (random_vector(4, rng, is_real=False) for _ in range(2))
    plan = Tomography(*frame.masks, expected, max_correlated=max_correlated)
    truth = Tomography(*frame.masks, actual, qubit_fidelity=1)
    shots, chances = 6 * rng.integers(20, 400, len(plan)), (walsh(truth.expected) / 4).clip(0)
    sums = rng.normal(size=(1, 15))
    runs = np.array([estimated(plan.bases, chances, shots, rng) for _ in range(300)]) @ sums[0]
    std = largest_error(truth.costs(plan.bases.gains(shots, sums)), shots)
    assert runs[:, 0].mean() == pytest.approx(
        sums[0] @ frame.values_of(actual), abs=4 * std / 300**0.5
    )
    assert runs[:, 0].std() == pytest.approx(std, rel=0.13)
    assert np.sqrt(runs[:, 1:].var(axis=1).mean()) == pytest.approx(std, rel=0.05)


def test_covariances_make_an_eigenstates_energy_more_precise():
    frame, matrix = whole_frame(3, is_real=False), random_hermitian(8, seed=1).data
    vector = np.linalg.eigh(matrix)[1][:, 0]
    identity, hamiltonian = (
        PauliSum.identity(3),
        PauliSum.from_qiskit(SparsePauliOp.from_operator(matrix)),
    )
    sums = frame.coefficients(frame.sandwiches([identity], hamiltonian).toarray())[:, 1:]

    def error(**options):
        plan, shots = Tomography(*frame.masks, vector, **options), np.ones(27)
        return largest_error(plan.costs(plan.bases.gains(shots, sums)), shots)

    assert error() < 0.9 * error(max_correlated=0)


@pytest.mark.parametrize("seed", range(5))
def test_shares_beat_random_ones_and_blocks_keep_their_total(seed):
    rng = np.random.default_rng(seed)
    costs = rng.exponential(size=(12, 3)) ** 4
    shares = best_shares(costs)
    others = [largest_error(costs, rng.dirichlet(200 * shares + 1)) for _ in range(200)]
    assert shares.sum() == pytest.approx(1)
    assert (
        largest_error(costs, shares)
        < 1.03 * min(others)
        < largest_error(costs, np.full(12, 1 / 12))
    )
    least = rng.integers(2, size=12)
    blocks = np.array(whole_blocks(shares, 100, least))
    assert blocks.sum() == 100
    assert (blocks >= least).all()
    assert blocks == pytest.approx(100 * shares, abs=3)
