"""An FCIDUMP's problem in the file's own orbitals, in which bit strings from elsewhere count."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.operators.symmetric_two_body import S1Integrals
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.core.orbitals import orbital_info
from qiskit_excited.fermions.integrals import Integrals


def in_orbitals_of_samples(
    problem: ElectronicStructureProblem, options: Mapping[str, Any]
) -> ElectronicStructureProblem:
    """Undo the change to Hartree-Fock orbitals, if SQD's options bring samples or circuits."""
    c, info = vars(problem).get("orbitals_in_file"), orbital_info(problem)
    if c is None or info is None or all(options.get(n) is None for n in ("samples", "circuits")):
        return problem
    integrals = Integrals.of(problem.hamiltonian.electronic_integrals)
    one_body = c @ integrals.one_body[0] @ c.T
    two_body = np.einsum("pi,qj,rk,sl,ijkl->pqrs", c, c, c, c, integrals.two_body[0], optimize=True)
    hamiltonian = ElectronicEnergy.from_raw_integrals(one_body, S1Integrals(two_body))
    hamiltonian.constants = dict(problem.hamiltonian.constants)
    irreps = tuple(info.irreps[i] for i in np.abs(c).argmax(axis=1))
    own = ElectronicStructureProblem(hamiltonian)
    own.num_particles, own.num_spatial_orbitals = problem.num_particles, len(c)
    own.properties = copy(problem.properties)
    vars(own)["orbital_info"] = replace(info, irreps=irreps, file_order=tuple(range(len(c))))
    return own
