"""The stock Qiskit solvers on H4, each in a process that can be stopped. Prints JSON."""

import json
import sys
import time
import warnings

import numpy as np
import qiskit_algorithms
from common import H4
from qiskit import transpile
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from qiskit_algorithms.optimizers import L_BFGS_B
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_nature.second_q import algorithms as nature
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import load_problem

MAPPER = JordanWignerMapper()


def ansatz():
    return UCCSD(4, (2, 2), MAPPER, initial_state=HartreeFock(4, (2, 2), MAPPER))


def for_aer(circuit):
    return transpile(circuit, basis_gates=["cx", "rx", "ry", "rz", "h", "x"], optimization_level=1)


def vqd_options():
    start = np.random.default_rng(0).normal(0, 0.1, (4, 26))
    return {"optimizer": L_BFGS_B(), "k": 4, "betas": [3.0] * 3, "initial_point": start}


def stock_vqd(problem):
    fidelity = ComputeUncompute(SamplerV2())
    solver = qiskit_algorithms.VQD(EstimatorV2(), fidelity, for_aer(ansatz()), **vqd_options())
    return solver.compute_eigenvalues(MAPPER.map(problem.hamiltonian.second_q_op())).eigenvalues


def stock_qeom(problem):
    vqe = qiskit_algorithms.VQE(
        EstimatorV2(), for_aer(ansatz()), L_BFGS_B(), initial_point=np.zeros(26)
    )
    solver = nature.QEOM(nature.GroundStateEigensolver(MAPPER, vqe), EstimatorV2())
    return solver.solve(problem).total_energies


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    h4, began = load_problem(H4), time.perf_counter()
    energies = {"vqd": stock_vqd, "qeom": stock_qeom}[sys.argv[1]](h4)
    print(json.dumps([time.perf_counter() - began, np.real(energies).tolist()]))
