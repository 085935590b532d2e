import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Operator, Statevector
from qiskit_nature.second_q.circuit.library import UCC
from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.mappers import BravyiKitaevSuperFastMapper, JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.transformers import FreezeCoreTransformer
from scipy.linalg import expm

from qiskit_excited import InputError, load_problem
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.synthesis import RotationGate
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.symmetry import generalised_excitations, reference_excitations
from qiskit_excited.fermions.system import ElectronicSystem
from test.helpers import MAPPERS, chain, molecule


def assert_same(ours, theirs):
    assert np.abs((ours.to_qiskit() - theirs).simplify(atol=0).coeffs).max() < 1e-7


@pytest.mark.parametrize("name", MAPPERS)
@pytest.mark.parametrize("case", ["h4", "h3"])
def test_operators_equal_qiskit_natures(case, name):
    problem = molecule(case)
    mapper = MAPPERS[name](problem)
    system = ElectronicSystem(problem, mapper)
    hamiltonian, others = problem.second_q_ops()
    assert_same(system.hamiltonian, mapper.map(hamiltonian))
    assert_same(system.spin_squared, mapper.map(others["AngularMomentum"]))


@pytest.mark.parametrize("method", [MethodType.ROHF, MethodType.UHF])
def test_problems_from_natures_driver_and_transformer(method):
    problem = PySCFDriver("Be 0 0 0; H 0 0 1.3", spin=1, method=method).run()
    problem = FreezeCoreTransformer().transform(problem)
    hamiltonian, others = problem.second_q_ops()
    system = ElectronicSystem(problem)
    assert_same(system.hamiltonian, JordanWignerMapper().map(hamiltonian))
    if method == MethodType.ROHF:  # qiskit-nature's S^2 is too low with an unrestricted core
        assert_same(system.spin_squared, JordanWignerMapper().map(others["AngularMomentum"]))
    assert sum(block.dimension for block in system.blocks) == 10 * 5


@pytest.mark.parametrize("name", MAPPERS)
def test_excitation_gates_are_the_exponentials_of_the_mapped_generators(name):
    problem = molecule("h3")
    mapper = MAPPERS[name](problem)
    system = ElectronicSystem(problem, mapper)
    width = system.encoding.num_qubits
    for emptied, filled in list(generalised_excitations(system.labels, (2, 1)))[::3]:
        label = " ".join([f"+_{m}" for m in filled] + [f"-_{m}" for m in emptied])
        term = FermionicOp({label: 1}, num_spin_orbitals=6)
        expected = expm(0.3 * mapper.map(term - term.adjoint()).to_matrix())
        rotation = system.encoding.excitation(filled, emptied)
        actual = Operator(RotationGate(width, rotation, 0.3)).data if rotation else np.eye(2**width)
        np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_excitation_gates_are_short():
    encoding = Encoding.named("jordan-wigner", 4)
    for modes, count in ((([1], [0]), 4), (([1, 3], [0, 2]), 14)):
        circuit = QuantumCircuit(4)
        circuit.append(RotationGate(4, encoding.excitation(*modes), 0.3), range(4))
        basic = transpile(circuit, basis_gates=["cx", "u"], optimization_level=0)
        assert basic.count_ops()["cx"] == count


def test_the_pool_has_spin_exchange():
    assert set(generalised_excitations([0, 1], (1, 1))) == {((0, 2), (1, 3)), ((0, 3), (1, 2))}


def test_reference_excitations_come_in_natures_order():
    expected = UCC(4, (2, 1), "sd", JordanWignerMapper()).excitation_list
    assert [e for r in (1, 2) for e in reference_excitations([0, 1, 4], 4, r)] == expected


@pytest.mark.parametrize("name", ["jordan-wigner", "parity-reduced", "bravyi-kitaev", "tapered"])
@pytest.mark.parametrize("case", ["h4", "h3"])
def test_starts_are_orthonormal_spin_states_with_the_stated_energies(case, name):
    problem = molecule(case)
    mapper = MAPPERS[name](problem)
    system = ElectronicSystem(problem, mapper)
    hamiltonian, others = problem.second_q_ops()
    energy, spin = (mapper.map(o).to_matrix() for o in (hamiltonian, others["AngularMomentum"]))
    vectors = []
    for block in system.blocks:
        assert len(block.starts) == block.dimension
        for start in block.starts:
            program = Program.of_rotations(system.encoding.num_qubits, start.state)
            vector = Statevector(State(program, np.zeros(0)).circuit()).data
            expected = (block.multiplicity**2 - 1) / 4 * vector
            np.testing.assert_allclose(spin @ vector, expected, atol=1e-12)
            assert np.vdot(vector, energy @ vector) == pytest.approx(start.energy, abs=1e-7)
            vectors.append(vector)
    np.testing.assert_allclose(
        np.conj(vectors) @ np.transpose(vectors), np.eye(len(vectors)), atol=1e-12
    )


def test_a_mapper_that_is_not_linear_is_refused():
    with pytest.raises(InputError, match="mapper must"):
        ElectronicSystem(molecule("h2"), BravyiKitaevSuperFastMapper())


@pytest.mark.parametrize("name", ["jordan-wigner", "parity", "bravyi-kitaev", "tapered"])
def test_new_integrals_are_mapped_as_by_a_new_system(name):
    first, second = (ElectronicSystem(load_problem(chain(4, r)), name) for r in (1.0, 1.3))
    moved = first.with_integrals(second.active_space)
    assert_same(moved.hamiltonian, second.hamiltonian.to_qiskit())
    assert type(moved.mapper).__name__ == moved.mapper_class
