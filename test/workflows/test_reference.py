from dataclasses import replace

import numpy as np
import pytest
from pyscf import fci, gto, scf

from qiskit_excited import load_problem, solve
from qiskit_excited.workflows.reference import exact_energies, with_exact
from test.helpers import MOLECULES, WATER, chain, exact, full_ci, molecule, rectangle


@pytest.mark.parametrize("name", MOLECULES)
def test_equals_the_whole_matrix(name):
    assert exact_energies(molecule(name), 8) == pytest.approx(exact(name, 8), abs=1e-7)


@pytest.mark.parametrize("multiplicity", [1, 3, 5])
def test_multiplicity(multiplicity):
    energies, spins = full_ci(rectangle(1.5), 36)
    expected = energies[np.array(spins) == multiplicity][:5]
    assert exact_energies(molecule("h4"), 5, multiplicity) == pytest.approx(expected, abs=1e-7)


def test_separates_spins_that_are_degenerate():
    atom = scf.RHF(gto.M(atom="H", basis="sto-3g", spin=1, verbose=0)).kernel()
    singlets = exact_energies(load_problem(chain(4, 7.0)), 3, multiplicity=1)
    assert singlets[:2] == pytest.approx([4 * atom] * 2, abs=1e-7)
    assert singlets[2] > 4 * atom + 0.1


@pytest.mark.parametrize("irrep", ["A1", "B1", "a2"])
def test_irrep(irrep):
    molecule = gto.M(atom=WATER, basis="sto-3g", symmetry=True, verbose=0)
    solver = fci.FCI(scf.RHF(molecule).run())
    expected = solver.kernel(nroots=6, wfnsym=irrep.upper())[0][:3]
    assert exact_energies(load_problem(WATER), 3, irrep=irrep) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("geometry", "multiplicity"), [(chain(6, 2.5), None), (chain(6, 1.0), 1), ("Be 0 0 0", None)]
)
def test_iterative_path_skips_no_root(geometry, multiplicity):
    energies, spins = full_ci(geometry, 40)
    expected = [e for e, spin in zip(energies, spins, strict=True) if multiplicity in (None, spin)]
    found = exact_energies(load_problem(geometry), 10, multiplicity, max_dense=0)
    assert found == pytest.approx(expected[:10], abs=1e-7)


def test_a_skipped_state_shows_as_an_error():
    spectrum = solve(molecule("h2"), 3)
    skipping = with_exact(replace(spectrum, states=spectrum.states[::2]), molecule("h2"))
    roots = exact("h2", 3)
    assert [s.error for s in skipping.states] == pytest.approx([0, roots[2] - roots[1]], abs=1e-7)
