"""Our side of the gradient benchmarks: the functions that VQD hands to an optimiser."""

import numpy as np
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import VQD, SectorEstimator
from qiskit_excited.fermions.system import ElectronicSystem


class Handed(Exception):
    """Carries the functions out of the optimiser."""


def energy_and_gradient(ansatz, operator):
    def take(fun, x0, jac, bounds):
        raise Handed(fun, jac)

    try:
        VQD(SectorEstimator(), None, ansatz, take, k=1).compute_eigenvalues(operator)
    except Handed as handed:
        fun, jac = handed.args
    return lambda point: (fun(point), jac(point))


def uccsd(problem):
    """qiskit-nature's UCCSD, a random point, and our function of it."""
    shape = problem.num_spatial_orbitals, problem.num_particles, JordanWignerMapper()
    ansatz = UCCSD(*shape, initial_state=HartreeFock(*shape))
    point = np.random.default_rng(0).normal(0, 0.05, ansatz.num_parameters)
    operator = ElectronicSystem(problem).hamiltonian.to_qiskit()
    return ansatz, point, energy_and_gradient(ansatz, operator)
