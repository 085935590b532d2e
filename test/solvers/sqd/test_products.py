"""The kernels on products of strings, against dense algebra on the qubits and against PySCF."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import fci
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.problems import ElectronicBasis, ElectronicStructureProblem
from qiskit_nature.second_q.properties import AngularMomentum

from qiskit_excited import load_problem
from qiskit_excited.core.bits import bit_table
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.sqd.determinants import ProductSpace, ProductSubspace, repaired_strings
from qiskit_excited.solvers.sqd.products import densities
from qiskit_excited.solvers.sqd.roots import Wanted, lowest_roots
from test.helpers import chain, molecule

CASES = [((2, 2), False), ((3, 1), False), ((1, 2), False), ((2, 0), False), ((2, 2), True)]
SIZE = 4


@cache
def dense_case(particles, is_unrestricted):
    """H4, whose orbitals have two labels, with its matrices on all 256 basis states."""
    whole = ElectronicSystem(load_problem(chain(SIZE, 1.2))).integrals
    one, two = whole.one_body[0], whole.two_body[0]
    # Another sign of one down orbital makes the integrals of the two spins differ.
    s = np.array([1, 1, -1 if is_unrestricted else 1, 1])
    mixed = np.einsum("pqrs,p,q->pqrs", two, s, s)
    energy = ElectronicEnergy.from_raw_integrals(
        one, two, one * np.outer(s, s), mixed * np.outer(s, s), mixed, validate=False
    )
    problem = ElectronicStructureProblem(energy)
    problem.basis, problem.num_particles = ElectronicBasis.MO, particles
    problem.num_spatial_orbitals = SIZE
    problem.properties.angular_momentum = spin = AngularMomentum(SIZE, np.diag(s * 1.0))
    system = ElectronicSystem(problem)
    operators = (
        system.hamiltonian.to_qiskit(),
        JordanWignerMapper().map(spin.second_q_ops()["AngularMomentum"]),
    )
    return system, *(each.to_matrix().real for each in operators)


def random_subspace(system, rng, share=0.7):
    space, lists = ProductSpace(system, system.blocks, 0.0), []
    for count in system.particles[: len(space.totals)]:
        every = fci.cistring.make_strings(range(system.num_orbitals), count).astype(np.uint64)
        lists.append(rng.permutation(every)[: max(1, round(share * len(every)))])
    return space, space.subspace(tuple(lists))


def on_qubits(vector):
    whole, known = np.zeros(4**SIZE), vector.ci_vector()
    whole[known.determinants.astype(int)] = known.amplitudes.real
    return whole


@pytest.fixture(params=[(case, seed) for case in CASES for seed in range(2)], ids=str)
def case(request):
    system, hamiltonian, spin = dense_case(*request.param[0])
    rng = np.random.default_rng(request.param[1])
    space, subspace = random_subspace(system, rng)
    up, down = subspace.product.up.strings, subspace.product.down.strings
    inside = np.isin(np.arange(4**SIZE), up[:, None] | down << np.uint64(SIZE))
    return SimpleNamespace(**locals())


def test_one_application_serves_a_vector_of_every_sector(case):
    subspace = case.subspace
    vectors = {s: case.rng.normal(size=size) for s, size in subspace.dimensions.items()}
    assert sum(subspace.dimensions.values()) == case.inside.sum()
    for apply, matrix in (subspace.apply, case.hamiltonian), (subspace.apply_spin, case.spin):
        for sector, image in apply(vectors).items():
            ket = on_qubits(subspace.vector(sector, vectors[sector]))
            assert np.linalg.norm(ket) == pytest.approx(np.linalg.norm(vectors[sector]))
            found = on_qubits(subspace.vector(sector, image))
            if apply == subspace.apply or case.system.has_restricted_orbitals:
                np.testing.assert_allclose(found, matrix @ ket * case.inside, atol=1e-12)


def test_the_matrix_among_a_few_amplitudes_is_that_which_is_applied(case):
    for sector, size in case.subspace.dimensions.items():
        whole = np.array([case.subspace.apply({sector: unit})[sector] for unit in np.eye(size)])
        chosen = np.flatnonzero(case.rng.random(size) < 0.8)
        np.testing.assert_allclose(
            case.subspace.matrix(sector, chosen), whole[np.ix_(chosen, chosen)], atol=1e-12
        )


def test_the_second_order_is_the_sum_over_all_outer_determinants(case):
    diagonal = case.hamiltonian.diagonal()
    for root in lowest_roots(Wanted(case.space, 2), case.subspace, [], 1e-9):
        outer = (case.hamiltonian @ on_qubits(root.vector) * ~case.inside) ** 2
        gaps = np.abs(diagonal - root.energy)
        gains = np.sqrt(gaps**2 / 4 + outer) - gaps / 2
        missing = case.subspace.second_order(root, 0.0)
        assert missing.energy == pytest.approx(gains.sum(), abs=1e-9)
        assert missing.variance == pytest.approx(outer.sum(), abs=1e-9)
        shares = sum(each.values.sum() for each in missing.gains) * 2 / len(missing.gains)
        assert shares == pytest.approx(gains.sum(), abs=1e-9)


def test_density_matrices_between_different_subspaces_are_pyscfs(case):
    other = random_subspace(case.system, case.rng)[1]
    bra, ket = (
        each.vector(sector, case.rng.normal(size=each.dimensions[sector]))
        for each in (case.subspace, other)
        for sector in [list(each.dimensions)[case.rng.integers(len(each.dimensions))]]
    )
    particles = case.system.particles
    for pair in (bra, ket), (ket, ket):
        arrays = (np.ascontiguousarray(v.ci_vector().to_pyscf(particles).real) for v in pair)
        expected = fci.direct_spin1.trans_rdm12s(*arrays, SIZE, particles)
        found = densities(*pair, two_body=True).by_spin(is_pair=True)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours.values, theirs, atol=1e-12)


@pytest.mark.parametrize("particles", [(4, 4), (5, 3)])
def test_the_lowest_root_is_that_of_pyscfs_selected_ci_on_any_number_of_threads(
    particles, monkeypatch
):
    problem = load_problem(chain(8, 1.1), spin=particles[0] - particles[1])
    system, found = ElectronicSystem(problem), []
    for threads in (1, 3):
        monkeypatch.setattr("qiskit_excited.core.resources.thread_count", lambda n=threads: n)
        space, subspace = random_subspace(system, np.random.default_rng(3), 0.6)
        wanted, subspace = Wanted(space, 1), ProductSubspace(space, subspace.product, 1)
        found.append(wanted.among(lowest_roots(wanted, subspace, [], 1e-6))[0])
    strings = [np.sort(each.strings).astype(np.int64) for each in vars(subspace.product).values()]
    integrals = system.integrals.one_body[0], system.integrals.two_body[0]
    solver = fci.selected_ci.SelectedCI()
    energies = fci.selected_ci.kernel_fixed_space(
        solver, *integrals, 8, particles, strings, nroots=3
    )[0]
    # Making the spins pure mixes a little of the higher roots in.
    assert 0 <= found[0].energy - energies[0] + 1e-8 < 0.02
    np.testing.assert_array_equal(*(root.vector.amplitudes for root in found))


def test_every_root_of_the_whole_space_is_found_with_its_spin():
    system, hamiltonian, _ = dense_case((2, 2), False)
    space, subspace = random_subspace(system, np.random.default_rng(0), 1)
    roots = Wanted(space, 36).among(lowest_roots(Wanted(space, 36), subspace, [], 1e-9))
    own = np.flatnonzero(
        (bit_table(np.arange(256), 8).reshape(-1, 2, 4).sum(axis=2) == 2).all(axis=1)
    )
    expected = np.linalg.eigvalsh(hamiltonian[np.ix_(own, own)])
    np.testing.assert_allclose([root.energy for root in roots], expected, atol=1e-10)
    assert np.bincount([root.multiplicity for root in roots]).tolist() == [0, 20, 0, 15, 0, 1]


@pytest.mark.parametrize("electrons", range(7))
def test_repair_flips_as_few_bits_as_give_the_right_count(electrons):
    rng = np.random.default_rng(electrons)
    strings = np.arange(64, dtype=np.uint64).repeat(20)
    occupations = (np.arange(6) < electrons) * 1.0
    repaired = repaired_strings(strings, electrons, occupations, rng)
    assert (np.bitwise_count(repaired) == electrons).all()
    assert repaired.max() < 64
    np.testing.assert_array_equal(
        np.bitwise_count(repaired ^ strings),
        np.abs(np.bitwise_count(strings).astype(int) - electrons),
    )


def test_repair_picks_bits_by_the_papers_weights():
    occupations = np.array([0.9, 0.6, 0.25, 0.15, 0.1]) * 1.0
    empty = np.full(200_000, 0b00001, np.uint64)
    added = repaired_strings(empty, 2, occupations, np.random.default_rng(0)) ^ empty
    # 0.01 n / h up to the filling h = 0.4, and from there a straight line to 1.
    weights = np.array([0, 0.01 + 0.99 * 0.2 / 0.6, *(0.01 * occupations[2:] / 0.4)])
    np.testing.assert_allclose(bit_table(added, 5).mean(axis=0), weights / weights.sum(), atol=1e-3)


def test_a_sample_is_up_in_its_low_half():
    system = ElectronicSystem(molecule("h3"))
    up, down = ProductSpace(system, system.blocks, 0.0).split(np.array([0b100_011], np.uint64))
    assert (up.tolist(), down.tolist()) == ([0b011], [0b100])
