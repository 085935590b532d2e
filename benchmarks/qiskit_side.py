"""One solve by our solver or by Qiskit's, in a fresh process. Prints its time and answer as JSON.

python benchmarks/qiskit_side.py {qeom-water,qeom-h4,vqd} {stock,aer,sector}
"""

import json
import sys
import warnings
from functools import partial

import numpy as np
import qiskit_algorithms
from common import H4, WATER, chain, timed
from qiskit import transpile
from qiskit.circuit.library import real_amplitudes
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from qiskit_algorithms.optimizers import L_BFGS_B, NFT
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_nature.second_q import algorithms as nature
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper

from qiskit_excited import QEOM, VQD, SectorEstimator, load_problem


def answer(energies, converged):
    return {"energies": np.real(energies).tolist(), "flagged": not np.all(converged)}


def qeom(problem, side):
    """UCCSD's ground state, and every root of the single and double excitations."""
    if side != "stock":
        estimator = EstimatorV2() if side == "aer" else SectorEstimator()
        result = QEOM(None, estimator, ansatz="uccsd").solve(problem)
        return answer(result.total_energies, result.raw_result.converged)
    mapper = JordanWignerMapper()
    shape = problem.num_spatial_orbitals, problem.num_particles, mapper
    ansatz = transpile(
        UCCSD(*shape, initial_state=HartreeFock(*shape)),
        basis_gates=["cx", "rx", "ry", "rz", "h", "x"],
        optimization_level=1,
    )
    start = np.zeros(ansatz.num_parameters)
    vqe = qiskit_algorithms.VQE(EstimatorV2(), ansatz, L_BFGS_B(), initial_point=start)
    solver = nature.QEOM(nature.GroundStateEigensolver(mapper, vqe), EstimatorV2())
    return answer(solver.solve(problem).total_energies, True)


def vqd(problem, side):
    """Three states from each of three starts.

    Aer's sampler has no exact mode, so the optimiser is one that bears shot noise. With COBYLA
    the stock solver can end over 2 mHa off, even at 10,000 shots.
    """
    operator = ParityMapper(problem.num_particles).map(problem.hamiltonian.second_q_op())
    solver = qiskit_algorithms.VQD if side == "stock" else partial(VQD, seed=0)
    results = []
    for seed in range(3):
        fidelity = ComputeUncompute(SamplerV2(seed=1))
        primitives = (SectorEstimator(), None) if side == "sector" else (EstimatorV2(), fidelity)
        start = np.random.default_rng(seed).uniform(-3, 3, (3, 4))
        options = {"k": 3, "betas": [3.0, 3.0], "initial_point": start}
        method = solver(*primitives, real_amplitudes(2, reps=1), NFT(maxiter=60), **options)
        results.append(method.compute_eigenvalues(operator))
    converged = side == "stock" or [result.converged for result in results]
    return answer([result.eigenvalues for result in results], converged)


CASES = {
    "qeom-water": (qeom, WATER, (4, 3)),
    "qeom-h4": (qeom, H4, None),
    "vqd": (vqd, chain(2, 0.735), None),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work, geometry, active_space = CASES[sys.argv[1]]
    loaded = load_problem(geometry, active_space=active_space)
    print(json.dumps(timed(lambda: work(loaded, sys.argv[2]))))
