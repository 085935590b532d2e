"""Fixtures that hold problems against PySCF."""

import numpy as np
import pytest
from pyscf import fci


@pytest.fixture
def spectrum():
    """A function from a problem to its lowest total energies, by dense diagonalisation."""

    def lowest(problem, k=4):
        integrals = problem.hamiltonian.electronic_integrals.alpha
        one_body, two_body = np.asarray(integrals["+-"]), integrals["++--"].array
        _, matrix = fci.direct_spin1.pspace(
            one_body, two_body, problem.num_spatial_orbitals, problem.num_particles, np=2000
        )
        return np.linalg.eigvalsh(matrix)[:k] + sum(problem.hamiltonian.constants.values())

    return lowest


@pytest.fixture
def write(tmp_path):
    """A function from text or bytes to the path of a file that holds them."""

    def to_file(content, name="input"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return to_file


@pytest.fixture
def no_scf(monkeypatch):
    """Fails the test if an SCF starts."""
    monkeypatch.setattr("pyscf.scf.hf.kernel", lambda *_, **__: pytest.fail("an SCF was started"))
