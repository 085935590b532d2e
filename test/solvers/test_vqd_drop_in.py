"""What a program written for qiskit-algorithms' VQD sees of ours, beyond the result."""

import logging

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp, Statevector, state_fidelity
from qiskit_algorithms import AlgorithmError
from qiskit_algorithms.optimizers import COBYLA, SLSQP

from qiskit_excited import VQD, SectorEstimator

OPERATOR = SparsePauliOp(["II", "ZI", "IZ", "XX"], [-1.0, 0.5, -0.3, 0.2])

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")


def run(optimizer, **options):
    solver = VQD(SectorEstimator(), None, real_amplitudes(2, reps=1), optimizer, seed=3, **options)
    return solver.compute_eigenvalues(OPERATOR)


def squared_overlap(result):
    return state_fidelity(*map(Statevector, result.circuits))


@pytest.mark.parametrize(
    "listener", [None, "qiskit_excited", "qiskit_algorithms", "qiskit_algorithms.eigensolvers.vqd"]
)
def test_the_automatic_beta_is_logged_once_where_the_program_listens(listener, caplog):
    with caplog.at_level(logging.INFO, listener):
        result = run(COBYLA(maxiter=6))
    (record,) = (each for each in caplog.records if "beta autoevaluated" in each.getMessage())
    assert record.levelno == logging.INFO
    assert record.name.startswith(listener or "qiskit_excited")
    # The optimiser was cut short, so the states overlap and the penalty shows the beta in use.
    penalty = (result.optimal_values - result.eigenvalues).sum()
    beta = float(record.getMessage().split()[-1])
    assert beta == pytest.approx(penalty / squared_overlap(result), rel=1e-8)


@pytest.mark.parametrize("options", [{"betas": [3]}, {"deflation": "projection"}, {"k": 1}])
def test_no_beta_is_logged_where_none_is_chosen(options, caplog):
    with caplog.at_level(logging.INFO):
        run(SLSQP(), **options)
    assert "beta" not in caplog.text


def test_convergence_threshold_raises_exactly_when_the_weighted_overlap_exceeds_it():
    result = run(COBYLA(maxiter=6), betas=[3], convergence_threshold=np.inf)
    weighted = 3 * squared_overlap(result)
    run(COBYLA(maxiter=6), betas=[3], convergence_threshold=1.001 * weighted)
    with pytest.raises(AlgorithmError, match="convergence_threshold"):
        run(COBYLA(maxiter=6), betas=[3], convergence_threshold=0.999 * weighted)


def test_eigenvalues_are_of_complex_type_and_a_dict_leaves_out_none():
    solver = VQD(SectorEstimator(), None, real_amplitudes(2, reps=1), SLSQP(), seed=3)
    result = solver.compute_eigenvalues(OPERATOR, {"none": None, "zero": 0})
    assert result.eigenvalues.dtype == np.complex128
    assert not result.eigenvalues.imag.any()
    assert result.aux_operators_evaluated == [{"zero": (0.0, {"std": 0.0})}] * 2
