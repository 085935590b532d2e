"""The Molden files, as PySCF reads them."""

import pickle

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from pyscf.tools import molden
from qiskit.primitives import StatevectorEstimator

from qiskit_excited import InputError, load_problem, solve
from test.helpers import WATER, chain, molecule


def casci(mol, coefficients, active_space, k):
    solver = mcscf.CASCI(scf.RHF(mol), active_space[1], active_space[0])
    solver.fcisolver.nroots, solver.verbose, solver.canonicalization = k, 0, False
    solver.kernel(coefficients)
    return solver


@pytest.mark.parametrize(("charge", "active_space"), [(0, (4, 4)), (1, (3, 3))])
def test_orbitals_and_transitions_are_those_of_casci(tmp_path, charge, active_space):
    problem = load_problem(WATER, basis="6-31g*", charge=charge, active_space=active_space)
    spectrum = solve(problem, 3, tolerance=1e-12)
    main, *transitions = spectrum.save_molden(tmp_path / "water.molden")
    assert [path.name for path in transitions] == ["water.nto1.molden", "water.nto2.molden"]
    read, _, coefficients, occupations, _, _ = molden.load(str(main))
    mol = gto.M(atom=WATER, basis="6-31g*", charge=charge, spin=charge, verbose=0)
    overlap = mol.intor("int1e_ovlp")
    np.testing.assert_allclose(read.intor("int1e_ovlp"), overlap, atol=1e-8)
    np.testing.assert_allclose(coefficients.T @ overlap @ coefficients, np.eye(mol.nao), atol=1e-8)
    assert occupations.sum() == pytest.approx(10 - charge, abs=1e-4)
    expected = casci(mol, coefficients, active_space, 3)
    assert spectrum.energies == pytest.approx(expected.e_tot, abs=1e-7)
    active = coefficients[:, expected.ncore :][:, : expected.ncas]
    for path, vector in zip(transitions, expected.ci[1:], strict=True):
        densities = fci.direct_spin1.trans_rdm1s(
            vector, expected.ci[0], expected.ncas, expected.nelecas
        )
        _, _, orbitals, weights, _, _ = molden.load(str(path))
        by_spin = zip(orbitals, weights, strict=True) if charge else [(orbitals, weights / 2)] * 2
        for density, (pairs, pair_weights) in zip(densities, by_spin, strict=True):
            hole, particle = (active.T @ overlap @ pairs[:, :2]).T
            largest = np.linalg.norm(density, 2)
            assert abs(hole @ density @ particle) == pytest.approx(largest, abs=1e-4)
            assert pair_weights[0] == pytest.approx(largest**2, abs=1e-4)


def test_primitives_measure_what_the_simulator_knows(tmp_path):
    occupations = []
    for estimator in (None, StatevectorEstimator()):
        spectrum = solve(molecule("h2"), 3, method="qeom", estimator=estimator)
        paths = spectrum.save_molden(tmp_path / "h2.molden")
        occupations.append(np.concatenate([molden.load(str(path))[3] for path in paths]))
    np.testing.assert_allclose(*occupations, atol=1e-3)


def test_triplets_alone_each_have_a_transition(tmp_path):
    spectrum = solve(molecule("h2"), 1, multiplicity=3)
    _, path = spectrum.save_molden(tmp_path / "h2")
    assert path.name == "h2.nto0"
    mean_field = scf.RHF(gto.M(atom=chain(2, 0.735), verbose=0)).run()
    weights = np.diag(fci.FCI(mean_field).kernel()[1]) ** 2
    assert molden.load(str(path))[3] == pytest.approx(np.repeat(weights, 2), abs=1e-4)


def test_refusals(tmp_path):
    spectrum = solve(load_problem(chain(2, 0.7)), 2)
    with pytest.raises(InputError, match="call solve again"):
        pickle.loads(pickle.dumps(spectrum)).save_molden(tmp_path / "h2.molden")
    (tmp_path / "h2.nto1.molden").mkdir()
    with pytest.raises(InputError, match=r"nto1\.molden: it is a directory"):
        spectrum.save_molden(tmp_path / "h2.molden")
    assert not (tmp_path / "h2.molden").exists()
