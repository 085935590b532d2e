"""What every result does beside holding its states: pickle, report and change its unit."""

import copy
import pickle

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_excited import QEOM, AdaptVQD, ExcitedStatesError
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.registry import METHODS
from qiskit_excited.solvers.result import CircuitsResult, rescale
from test.diagnostics import reports
from test.helpers import molecule


@pytest.mark.parametrize("method", list(METHODS))
def test_a_pickle_keeps_the_fields_and_names_no_private_module(method):
    system = ElectronicSystem(molecule("h2"))
    result = METHODS[method].load().find_states(system, k=3, seed=0)
    stored = pickle.dumps(result)
    assert b"qiskit_excited." not in stored
    loaded = pickle.loads(stored)
    assert type(loaded) is type(result)
    assert loaded.doubts == result.doubts
    np.testing.assert_array_equal(loaded.eigenvalues, result.eigenvalues)
    np.testing.assert_array_equal(loaded.num_two_qubit_gates, result.num_two_qubit_gates)
    if isinstance(result, CircuitsResult):
        assert Statevector(loaded.circuits[2]) == Statevector(result.circuits[2])
    assert copy.copy(result).density_matrices().one_body.trace() == pytest.approx(2)
    if METHODS[method].only_samples:
        assert loaded.density_matrices().one_body.trace() == pytest.approx(2)
    else:
        with pytest.raises(ExcitedStatesError, match="unpickled"):
            loaded.transition_amplitudes(system.hamiltonian.to_qiskit())


def test_only_the_public_method_reports_the_diagnostics_that_a_result_holds():
    operator, options = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"]), {"k": 1, "max_gates": 1}
    with reports():
        silent = AdaptVQD.find_states(operator, seed=0, **options)
    with reports("high-variance") as reported:
        AdaptVQD(seed=0, **options).compute_eigenvalues(operator)
    assert tuple(reported) == silent.diagnostics == pickle.loads(pickle.dumps(silent)).diagnostics
    assert (reported[0].state, reported[0].text) == (0, silent.doubts[0])


def test_rescaling_changes_the_energies_and_nothing_else():
    result = QEOM.find_states(ElectronicSystem(molecule("h2")), k=2)
    before = copy.copy(result)
    rescale(result, 3)
    for name, factor in {"eigenvalues": 3, "m_matrix": 3, "variances": 9, "s_matrix": 1}.items():
        np.testing.assert_array_equal(getattr(result, name), factor * getattr(before, name))


def test_an_amplitude_that_was_not_asked_for_is_not_listed_and_reads_as_nan():
    solver = QEOM(None, None, aux_eval_rules={"ZDipole": [(0, 2)]})
    table = solver.solve(molecule("h2")).raw_result.transition_amplitudes
    assert list(table[0, 2]) == ["ZDipole"]
    assert abs(table[0, 2]["ZDipole"][0]) > 1
    assert np.isnan(table[0, 2]["XDipole"][0])
