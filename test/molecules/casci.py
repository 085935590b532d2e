"""The energies of a problem, and those that PySCF gives in the same orbitals."""

import numpy as np
from pyscf import ao2mo, fci, mcscf, scf

from qiskit_excited.molecules.basis import molecule_of


def _spectrum(one_body, two_body, particles):
    size = len(one_body)
    return np.linalg.eigvalsh(
        fci.direct_spin1.pspace(one_body, two_body, size, particles, np=500)[1]
    )


def energies(problem):
    """All the states of a small problem."""
    integrals = problem.hamiltonian.electronic_integrals.alpha
    two_body = ao2mo.restore(1, integrals["++--"].array, problem.num_spatial_orbitals)
    electronic = _spectrum(np.asarray(integrals["+-"]), two_body, problem.num_particles)
    return electronic + sum(problem.hamiltonian.constants.values())


def casci_energies(casci, orbitals=None):
    """All the states of a PySCF CASCI or CASSCF, in its own orbitals or in others."""
    orbitals = casci.mo_coeff if orbitals is None else orbitals
    one_body, core = casci.get_h1eff(orbitals)
    return _spectrum(one_body, casci.get_h2eff(orbitals), casci.nelecas) + core


def assert_is_casci(problem, casci, orbitals=None, tolerance=1e-8):
    np.testing.assert_allclose(energies(problem), casci_energies(casci, orbitals), 0, tolerance)


def assert_can_be_rebuilt(problem, tolerance=1e-8):
    """The orbital information alone gives the problem again, and has all the orbitals."""
    info = problem.orbital_info
    molecule = molecule_of(info)
    orbitals = np.hstack([info.core_coefficients, info.coefficients, info.virtual_coefficients])
    overlap = orbitals.T @ molecule.intor("int1e_ovlp") @ orbitals
    np.testing.assert_allclose(overlap, np.eye(molecule.nao), atol=1e-9)
    assert len(info.core_irreps + info.irreps + info.virtual_irreps) == molecule.nao
    casci = mcscf.CASCI(scf.RHF(molecule), problem.num_spatial_orbitals, problem.num_particles)
    assert_is_casci(problem, casci, orbitals, tolerance)
