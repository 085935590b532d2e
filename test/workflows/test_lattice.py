"""Lattice models through `solve`, against matrices that are built here from their definitions."""

import json
import pickle
from functools import reduce

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import Statevector
from qiskit_aer.primitives import EstimatorV2
from qiskit_nature.second_q.hamiltonians import FermiHubbardModel, HeisenbergModel, IsingModel
from qiskit_nature.second_q.hamiltonians.lattices import Lattice, LineLattice
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.problems import LatticeModelProblem

from qiskit_excited import InputError, Spectrum, scan, solve
from qiskit_excited.solvers.registry import METHODS
from test.diagnostics import reports
from test.helpers import MEASURING, molecule

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
LOWER = np.array([[0, 1], [0, 0]])
VARIATIONAL = [name for name in METHODS if name not in ("qeom", "qse")]
EACH_BUT_THE_DEFAULT_SLOW = [
    pytest.param(name, marks=[pytest.mark.slow] if i else []) for i, name in enumerate(VARIATIONAL)
]


def product(width, factors):
    """The matrix with these factors on their qubits, of which 0 is the lowest bit."""
    return reduce(np.kron, [factors.get(i, np.eye(2)) for i in reversed(range(width))])


def annihilators(num_sites):
    """For each site, the up and the down electron's."""
    width = 2 * num_sites
    modes = [product(width, dict.fromkeys(range(i), Z) | {i: LOWER}) for i in range(width)]
    return list(zip(modes[::2], modes[1::2], strict=True))


def hopping(num_sites, *, flux=None, potential=0.0):
    """An open chain with t = 1, or a ring whose bonds have this phase."""
    matrix = -np.eye(num_sites, k=1)
    if flux is not None:
        matrix = -np.roll(np.eye(num_sites), 1, axis=1) * np.exp(1j * flux)
    return matrix + matrix.conj().T + potential * np.eye(num_sites)


def hubbard(hops, repulsion):
    """The problem and its matrix."""
    sites = annihilators(len(hops))
    matrix = sum(repulsion * up.T @ up @ down.T @ down for up, down in sites)
    for (i, j), t in np.ndenumerate(hops):
        matrix = matrix + t * sum(a.T @ b for a, b in zip(sites[i], sites[j], strict=True))
    return LatticeModelProblem(
        FermiHubbardModel(Lattice.from_adjacency_matrix(hops), repulsion)
    ), matrix


def filled(matrix, particles):
    counts = [((i & 0x55).bit_count(), (i & 0xAA).bit_count()) for i in range(len(matrix))]
    kept = [i for i, count in enumerate(counts) if count == particles]
    return matrix[np.ix_(kept, kept)]


def lowest(matrix, k):
    return np.linalg.eigvalsh(matrix)[:k]


def spin_chain(num_sites, couplings, field):
    """``sum J_a S^a_i S^a_(i+1) + sum h_a S^a_i``, with spins of 1/2."""
    matrix = 0
    for pauli, coupling, h in zip((X, Y, Z), couplings, field, strict=True):
        for i in range(num_sites):
            matrix = matrix + h / 2 * product(num_sites, {i: pauli})
            if i:
                matrix = matrix + coupling / 4 * product(num_sites, {i - 1: pauli, i: pauli})
    return matrix


def ising(num_sites=3):
    model = IsingModel(LineLattice(num_sites, edge_parameter=-1.0, onsite_parameter=0.7))
    return LatticeModelProblem(model), spin_chain(num_sites, (0, 0, -1), (0.7, 0, 0))


def heisenberg(num_sites=3, couplings=(1.0, 0.5, 0.3), field=(0.2, 0.4, 0.0)):
    model = HeisenbergModel(LineLattice(num_sites, onsite_parameter=1.0), couplings, field)
    return LatticeModelProblem(model), spin_chain(num_sites, couplings, field)


def check(spectrum, matrix, k, unit=1):
    np.testing.assert_allclose(spectrum.energies, lowest(matrix, k), atol=1e-6 * unit, rtol=0)
    assert all(state.converged and state.checked for state in spectrum.states)


@pytest.mark.parametrize("method", EACH_BUT_THE_DEFAULT_SLOW)
def test_the_half_filled_chain(method):
    problem, matrix = hubbard(hopping(4), 8)
    spectrum = solve(problem, 2, method=method, num_particles=4)
    np.testing.assert_allclose(spectrum.energies, [-1.117172, -0.806533], atol=2e-6)
    check(spectrum, filled(matrix, (2, 2)), 2)
    assert [state.multiplicity for state in spectrum.states] == [1, 3]


@pytest.mark.parametrize(("num_sites", "repulsion"), [(2, 1), (2, -4), (2, 8), (4, 8)])
def test_response_methods_in_the_site_basis(num_sites, repulsion):
    problem, matrix = hubbard(hopping(num_sites), repulsion)
    block = filled(matrix, (num_sites // 2,) * 2)
    check(solve(problem, 2, method="qse", num_particles=num_sites), block, 2)
    with reports("singular-metric"):
        check(solve(problem, 2, method="qeom", num_particles=num_sites), block, 2)


@pytest.mark.allows("singular-metric")
@pytest.mark.parametrize("method", MEASURING)
def test_complex_hoppings(method):
    problem, matrix = hubbard(hopping(3, flux=0.4), 8)
    check(solve(problem, 3, method=method, num_particles=3), filled(matrix, (2, 1)), 3)


@pytest.mark.parametrize("up", range(4))
def test_every_filling(up):
    problem, matrix = hubbard(hopping(3) + np.diag([0.3, 0, -0.5]), -2)
    for down in range(4):
        block = filled(matrix, (up, down))
        k = min(len(block), 4)
        check(solve(problem, k, num_particles=(up, down)), block, k)


@pytest.mark.parametrize("multiplicity", [1, 3, 5])
def test_every_spin(multiplicity):
    problem, matrix = hubbard(hopping(4), 4)
    raising = sum(up.T @ down for up, down in annihilators(4))
    values, vectors = np.linalg.eigh(filled(raising.T @ raising, (2, 2)))  # S^2, since M = 0
    basis = vectors[:, np.isclose(values, (multiplicity**2 - 1) / 4)]
    k = min(basis.shape[1], 2)
    spectrum = solve(problem, k, num_particles=4, multiplicity=multiplicity)
    check(spectrum, basis.T @ filled(matrix, (2, 2)) @ basis, k)
    assert {state.multiplicity for state in spectrum.states} == {multiplicity}


def test_the_filling_may_be_an_attribute_of_the_problem():
    problem, matrix = hubbard(hopping(2), 4)
    problem.num_particles = (1, 1)
    check(solve(problem, 4), filled(matrix, (1, 1)), 4)
    check(solve(problem, 2, num_particles=1), filled(matrix, (1, 0)), 2)


@pytest.mark.parametrize("method", VARIATIONAL)
def test_without_a_filling_the_states_have_any_number_of_electrons(method):
    problem, matrix = hubbard(hopping(2, potential=-1), 4)
    spectrum = solve(problem, 7, method=method)
    check(spectrum, matrix, 7)
    labels = [(state.num_electrons, state.multiplicity) for state in spectrum.states]
    assert labels[0] == (2, 1)
    assert sorted(labels[1:6]) == [(1, 2)] * 2 + [(2, 3)] * 3  # all at -2


@pytest.mark.parametrize("method", VARIATIONAL)
@pytest.mark.parametrize("model", [ising, heisenberg])
def test_spin_models(model, method):
    problem, matrix = model()
    spectrum = solve(problem, 3, method=method)
    check(spectrum, matrix, 3)
    if method == "sqd":
        return  # its states have no circuits
    states = [Statevector(circuit).data for circuit in spectrum.result.circuits]
    found = [np.vdot(state, matrix @ state) for state in states]
    np.testing.assert_allclose(found, spectrum.energies, atol=1e-8)


def test_each_component_of_a_ferromagnets_multiplet_is_found():
    problem, matrix = heisenberg(4, (-1.0, -1.0, -1.0), (0, 0, 0))
    check(solve(problem, 6), matrix, 6)


@pytest.mark.parametrize("filling", [None, 3])
def test_circuits_lie_on_the_qubits_of_the_models_own_operator(filling):
    problem, matrix = hubbard(hopping(3, flux=0.4, potential=-2), 4)
    spectrum = solve(problem, 2, num_particles=filling)
    for circuit, energy in zip(spectrum.result.circuits, spectrum.energies, strict=True):
        state = Statevector(circuit).data
        np.testing.assert_allclose(matrix @ state, energy * state, atol=1e-3)


@pytest.mark.parametrize("mapper", ["parity", "bravyi-kitaev", ParityMapper()])
@pytest.mark.parametrize("filling", [None, (1, 1)])
def test_other_mappers(mapper, filling):
    problem, matrix = hubbard(hopping(2), 4)
    spectrum = solve(problem, 4, num_particles=filling, mapper=mapper)
    check(spectrum, filled(matrix, filling) if filling else matrix, 4)


def test_an_own_ansatz_on_aer():
    problem, matrix = ising(2)
    options = {"ansatz": real_amplitudes(2, reps=2), "estimator": EstimatorV2()}
    spectrum = solve(problem, 2, method="ssvqe", **options)
    np.testing.assert_allclose(spectrum.energies, lowest(matrix, 2), atol=1e-6)


class WithExtraTerms(FermiHubbardModel):
    def __init__(self, hops, terms):
        super().__init__(Lattice.from_adjacency_matrix(hops), 4)
        self.terms = terms

    def second_q_op(self):
        return super().second_q_op() + FermionicOp(self.terms, self.register_length)


@pytest.mark.parametrize(
    ("terms", "keeps_filling"),
    [
        ({"+_0 -_0": 0.6, "+_1 -_1": -0.6, "": 2.5}, True),  # a field on one site, and a constant
        ({"+_0 -_0 +_2 -_2": 1.5, "+_1 -_1 +_2 -_2": 0.7}, True),  # repulsion between sites
        ({"+_0 -_1": 0.5, "+_1 -_0": 0.5}, False),  # a spin flip
        ({"+_0 +_1": 0.5, "-_1 -_0": 0.5}, False),  # pairing
    ],
)
def test_a_users_own_model(terms, keeps_filling):
    problem = LatticeModelProblem(WithExtraTerms(hopping(2), terms))
    matrix = JordanWignerMapper().map(problem.hamiltonian.second_q_op()).to_matrix()
    check(solve(problem, 5), matrix, 5)
    if keeps_filling:
        check(solve(problem, 4, num_particles=2), filled(matrix, (1, 1)), 4)
    else:
        with pytest.raises(InputError, match="keep each spin's electron count"):
            solve(problem, 2, num_particles=2)


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_any_unit_goes_in_and_comes_out(unit):
    problem, matrix = hubbard(unit * hopping(2), 4 * unit)
    block, costs = filled(matrix, (1, 1)), []
    spectrum = solve(
        problem, 3, method="vqd", num_particles=2, betas=[20 * unit] * 2, tolerance=1e-8 * unit**2,
        callback=lambda count, point, cost, metadata, step: costs.append(cost),
    )  # fmt: skip
    check(spectrum, block, 3, unit)
    for energies in (spectrum.result.eigenvalues, spectrum.result.optimal_values):
        np.testing.assert_allclose(energies, lowest(block, 3), atol=1e-6 * unit)
    assert min(costs) == pytest.approx(lowest(block, 1)[0], abs=1e-6 * unit)
    assert f"{lowest(block, 1)[0] / unit:.4f}"[-4:] in str(spectrum).replace(".", "")


def test_gaps_and_matrices_of_a_result_are_in_the_models_unit():
    problem, matrix = hubbard(100 * (hopping(2) + np.diag([-3, 3])), 100)
    result = solve(problem, 4, method="qeom", num_particles=2).result
    energies = lowest(filled(matrix, (1, 1)), 4)
    np.testing.assert_allclose(result.excitation_energies, energies[1:] - energies[0], atol=1e-3)
    roots = np.linalg.eigvals(np.linalg.solve(result.s_matrix, result.h_matrix))
    np.testing.assert_allclose(np.sort(roots.real)[3:], result.excitation_energies, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "filling", "columns"),
    [
        (lambda: hubbard(hopping(2), 4), 2, ["Term", "Energy"]),
        (lambda: hubbard(hopping(2), 4), None, ["Term", "Energy", "Electrons"]),
        (ising, None, ["Energy"]),
    ],
)
def test_tables_plots_and_files_keep_the_models_unit(model, filling, columns, tmp_path):
    problem, matrix = model()
    spectrum = solve(problem, 3, num_particles=filling)
    check(spectrum, matrix if filling is None else filled(matrix, (1, 1)), 3)
    spectrum.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["energy_unit"] == "model"
    for copy in (Spectrum.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(spectrum))):
        assert copy == spectrum
        text = str(copy)
        assert [name for name in ("Term", "Energy", "Electrons") if name in text] == columns
        assert f"{spectrum.energies[0]:.6f}" in text
        assert not any(word in text + copy._repr_html_() for word in ("Ha)", "eV", "Osc."))
    (axes,) = spectrum.plot(tmp_path / "model.svg").axes
    heights = sorted(each.get_segments()[0][0, 1] for each in axes.collections)
    np.testing.assert_allclose(heights, spectrum.energies - spectrum.energies[0], atol=1e-12)
    assert "model's unit" in axes.get_ylabel()
    with pytest.raises(InputError, match="own unit"):
        spectrum.plot(unit="nm")
    stored = pickle.loads(pickle.dumps(spectrum.result))
    np.testing.assert_allclose(stored.eigenvalues, spectrum.energies)


@pytest.mark.parametrize("unit", [1.0, 1e-10])
def test_a_heisenberg_model_keeps_its_field_weights_and_small_couplings(unit):
    edges, couplings, field = [(0, 1, 1.0), (1, 2, 0.4)], np.array([1, 1, 0.5]), (0.2, 0, 0.3)

    def spin(matrix, site):
        return reduce(np.kron, [matrix / 2 if each == site else np.eye(2) for each in range(3)])

    matrix = sum(
        sum(weight * coupling * spin(axis, i) @ spin(axis, j) for i, j, weight in edges)
        + sum(along * spin(axis, site) for site in range(3))
        for axis, coupling, along in zip((X, Y, Z), couplings, field, strict=True)
    )
    lattice = Lattice.from_nodes_and_edges(3, edges)
    model = HeisenbergModel(lattice, tuple(unit * couplings), tuple(unit * np.array(field)))
    energies = solve(LatticeModelProblem(model), 3).energies / unit
    np.testing.assert_allclose(energies, np.linalg.eigvalsh(matrix)[:3], atol=1e-6)


def test_a_model_that_is_zero():
    problem = LatticeModelProblem(IsingModel(LineLattice(2, edge_parameter=0.0)))
    check(solve(problem, 4), np.zeros((4, 4)), 4)


def dimer(repulsion=4):
    return LatticeModelProblem(FermiHubbardModel(LineLattice(2), repulsion))


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (dimer(), {"num_particles": 5}, "do not fit on 2 sites"),
        (dimer(), {"num_particles": (1, 1, 1)}, "num_particles must be"),
        (dimer(), {"num_particles": 1.5}, "num_particles must be"),
        (dimer(), {"num_particles": 2, "k": 5}, "k"),
        (dimer(), {"k": 17}, "k"),
        (dimer(), {"irrep": "A1"}, "irrep"),
        (dimer(), {"multiplicity": 1}, "give num_particles"),
        (dimer(), {"method": "qeom"}, "give num_particles"),
        (dimer(), {"mapper": "tapered"}, "removes qubits"),
        (dimer(), {"mapper": ParityMapper((1, 1))}, "removes qubits"),
        (dimer(np.nan), {}, "NaN"),
        (dimer(4j), {}, "Hermitian"),
        (dimer(Parameter("U")), {}, "unbound"),
        (ising()[0], {"num_particles": 2}, "one of spins"),
        (ising()[0], {"method": "qse"}, "IsingModel lacks"),
        (ising()[0], {"mapper": "parity"}, "LogarithmicMapper"),
        (ising()[0], {"method": "vqd", "ansatz": "uccsd"}, "ansatz must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(problem, options, message):
    with pytest.raises(InputError, match=message):
        solve(problem, **{"k": 2} | options)


def test_a_molecule_takes_no_filling_and_a_scan_no_model():
    with pytest.raises(InputError, match="num_particles is for lattice models"):
        solve(molecule("h2"), 2, num_particles=2)
    with pytest.raises(InputError, match="solve for each lattice model"):
        scan([dimer()], 2)
