"""The history of each growing circuit, and its plot."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from qiskit.quantum_info import Statevector
from qiskit_nature.second_q.hamiltonians import IsingModel
from qiskit_nature.second_q.hamiltonians.lattices import LineLattice
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.problems import LatticeModelProblem

from qiskit_excited import ConvergenceWarning, InputError, PySCFSolver, Spectrum, solve
from qiskit_excited.search.deflation import Deflation
from qiskit_excited.solvers.result import states_of
from qiskit_excited.workflows.reference import with_exact
from test.helpers import MOLECULES, chain, constant_energy, exact, molecule, unrolled_cx


@pytest.fixture(scope="module")
def h3():
    return solve(molecule("h3"), 3)


def curves(figure):
    return [line for line in figure.axes[0].lines if line.get_label().startswith("#")]


@pytest.mark.parametrize("method", ["adapt-vqd", "cqe"])
def test_the_history_ends_at_the_state(method):
    spectrum = solve(molecule("h3"), 3, method=method)
    for state, energy in zip(spectrum.states, exact("h3", 3), strict=True):
        first, last = state.growth[0], state.growth[-1]
        assert (first.num_parameters, last.num_parameters) == (0, state.num_parameters)
        assert last.num_two_qubit_gates == state.num_two_qubit_gates
        assert last.energy == pytest.approx(energy, abs=1e-5)


def test_the_history_begins_at_the_start():
    spectrum = solve(molecule("h3"), 1, method="cqe", prescreen=False, starts="determinant")
    mol = gto.M(atom=MOLECULES["h3"][0], spin=1, verbose=0)
    first = spectrum.states[0].growth[0]
    assert first.energy == pytest.approx(scf.ROHF(mol).kernel(), abs=1e-6)
    assert first.num_two_qubit_gates == 0


def test_max_gates_gives_a_shallower_circuit_with_its_own_history():
    problem = molecule("h4")
    with pytest.warns(ConvergenceWarning):
        spectrum = solve(problem, 1, max_gates=3)
    (circuit,), last = spectrum.result.circuits, spectrum.states[0].growth[-1]
    hamiltonian = JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    energy = Statevector(circuit).expectation_value(hamiltonian).real + constant_energy(problem)
    assert last.energy == pytest.approx(energy)
    assert (last.num_parameters, last.num_two_qubit_gates) == (3, unrolled_cx(circuit))


def test_a_descent_that_begins_again_forgets_its_first_try(monkeypatch):
    strengthened, tries = Deflation.strengthened, []

    def weak(task, target, start):
        return Deflation.up_to(target.found, max([s.eigenvalue for s in target.found], default=0))

    def counted(*arguments):
        tries.append(strengthened(*arguments))
        return tries[-1]

    monkeypatch.setattr(Deflation, "for_start", weak)
    monkeypatch.setattr(Deflation, "strengthened", counted)
    spectrum = solve(molecule("h2"), 2, irrep="Ag")
    assert any(tries)
    assert [step.num_parameters for step in spectrum.states[1].growth].count(0) == 1


def test_a_resumed_circuit_has_no_energy_of_an_earlier_hamiltonian():
    casscf = mcscf.CASSCF(scf.RHF(gto.M(atom=chain(2, 1.5), basis="6-31g", verbose=0)).run(), 2, 2)
    casscf.fcisolver = PySCFSolver()
    casscf.kernel()
    result = casscf.fcisolver.result
    (milestone,) = states_of(result).summaries[0].history
    assert milestone.energy == pytest.approx(result.eigenvalues[0])


def test_the_plot_measures_from_fci_where_that_is_known(h3, tmp_path):
    own = h3.plot_growth(tmp_path / "own.svg")
    against_fci = with_exact(h3, molecule("h3")).plot_growth(tmp_path / "fci.svg")
    assert "final energy" in own.axes[0].get_ylabel()
    assert "FCI" in against_fci.axes[0].get_ylabel()
    for figure in own, against_fci:
        (axes,) = figure.axes
        assert axes.get_yscale() == "log"
        assert "chemical accuracy" in [text.get_text() for text in figure.legends[0].texts]
        for line, state, energy in zip(curves(figure), h3.states, exact("h3", 3), strict=True):
            errors = np.array([abs(step.energy - energy) for step in state.growth])
            assert line.get_ydata()[:-1] == pytest.approx(errors[:-1], abs=1e-6)
            assert list(line.get_xdata()) == [step.num_two_qubit_gates for step in state.growth]
            assert min(line.get_ydata()) >= axes.get_ylim()[0] > 0


def test_a_state_that_needs_no_gate_is_drawn(tmp_path):
    spectrum = solve(molecule("h2"), 1, multiplicity=3)
    assert len(curves(spectrum.plot_growth(tmp_path / "triplet.svg"))) == 1


def test_a_models_history_is_in_its_own_unit(tmp_path):
    lattice = LineLattice(3).uniform_parameters(-4e-15, 3e-15)
    spectrum = solve(LatticeModelProblem(IsingModel(lattice)), 1)
    assert spectrum.states[0].growth[-1].energy / spectrum.energies[0] == pytest.approx(1)
    figure = spectrum.plot_growth(tmp_path / "model.svg")
    assert figure.axes[0].get_ylim()[1] < 1e-12
    assert "chemical accuracy" not in [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize("method", ["vqd", "qeom"])
def test_a_method_that_grows_no_circuit_is_refused(method):
    spectrum = solve(molecule("h2"), 2, method=method)
    assert [state.growth for state in spectrum.states] == [None, None]
    with pytest.raises(InputError, match=f"{method} grows no circuit"):
        spectrum.plot_growth()


def test_a_file_without_a_history_or_with_a_damaged_one(h3, tmp_path):
    path = tmp_path / "h3.json"
    replace(h3, states=tuple(replace(state, growth=None) for state in h3.states)).save(path)
    with pytest.raises(InputError, match="does not record"):
        Spectrum.load(path).plot_growth()
    document = json.loads(path.read_text())
    document["states"][0]["growth"] = [{"num_parameters": 1, "num_two_qubit_gates": "2"}]
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="num_two_qubit_gates"):
        Spectrum.load(path)
