"""One set of orbitals from the two of an unrestricted determinant."""

from typing import Any

import numpy as np

from qiskit_excited.molecules.orbitals.canonical import canonical_orbitals
from qiskit_excited.molecules.orbitals.determinants import aufbau
from qiskit_excited.molecules.orbitals.scf import fock_matrix, make_method, threads_for

UNRESTRICTED_NOTE = (
    "the orbitals are unrestricted, so the natural orbitals of their density are used, made "
    "canonical among the filled, the open and the empty ones"
)


def quasi_restricted(molecule: Any, density: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The quasi-restricted orbitals of a density, within orthonormal orbitals that span it."""
    method = make_method(molecule, "C1", {0: np.eye(molecule.nao)})
    dual = method.get_ovlp() @ span
    natural = span @ np.linalg.eigh(-dual.T @ density @ dual)[1]
    occupations = aufbau(span.shape[1], molecule.nelec)
    with threads_for(molecule):
        fock = fock_matrix(method, natural, occupations)
    return canonical_orbitals(fock, natural, occupations, np.zeros_like(occupations)).coefficients
