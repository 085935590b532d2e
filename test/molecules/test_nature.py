"""The adapters to qiskit-nature, and the pickles of problems."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.problems import ElectronicBasis
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer, FreezeCoreTransformer

from qiskit_excited import MoleculeDriver, load_pickle, load_problem, load_problems
from qiskit_excited.molecules.nature import problem_of, space_of

H3, LIH = "H 0 0 0; H 0 0 1; H 0 0 2.2", "Li 0 0 0; H 0 0 1.6"


def assert_same_operators(first, second):
    (one, others), (two, theirs) = first.second_q_ops(), second.second_q_ops()
    assert one.equiv(two)
    assert others.keys() == theirs.keys()
    assert all(others[name].equiv(theirs[name]) for name in others)
    assert first.hamiltonian.constants == second.hamiltonian.constants


@pytest.mark.parametrize("method", [MethodType.ROHF, MethodType.UHF])
def test_another_drivers_problem_goes_there_and_back(method):
    problem = PySCFDriver(H3, spin=1, method=method).run()
    space = space_of(problem)
    assert space.integrals.is_restricted == (method == MethodType.ROHF)
    assert_same_operators(problem_of(pickle.loads(pickle.dumps(space))), problem)


def test_a_pickle_keeps_what_a_user_has_changed():
    problem = load_problem(LIH, active_space=(2, 2))
    problem.hamiltonian.electronic_integrals.alpha["+-"][0, 0] += 0.1
    problem.hamiltonian.constants["field"], problem.num_particles = 0.5, (2, 0)
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(problem))))
    assert_same_operators(again, problem)
    assert (again.num_particles, again.molecule) == ((2, 0), problem.molecule)
    assert again.orbital_info.atoms == problem.orbital_info.atoms


def test_a_problem_in_the_atomic_basis_can_be_pickled():
    driver = MoleculeDriver(H3)
    driver.run_pyscf()
    problem = driver.to_problem(basis=ElectronicBasis.AO)
    assert_same_operators(pickle.loads(pickle.dumps(problem)), problem)


@pytest.mark.parametrize("transformer", [ActiveSpaceTransformer(2, 2), FreezeCoreTransformer()])
def test_the_pickle_of_a_transformers_problem_opens(transformer, write):
    problem = transformer.transform(load_problem(LIH))
    again = load_pickle(write(pickle.dumps(problem)))
    assert_same_operators(again, problem)
    assert (again.num_particles, again.molecule) == (problem.num_particles, problem.molecule)


def test_a_pickle_names_no_module_of_ours():
    frames = load_problems("H; H 1 1", stretch=(1, 2, 0.7, 0.8, 2), active_space="auto", states=2)
    data = pickle.dumps(frames)
    assert not re.search(rb"qiskit_excited\.", data)
    ours, theirs = (each[0].problem.orbital_info for each in (frames, pickle.loads(data)))
    np.testing.assert_array_equal(ours.screened[0].holes, theirs.screened[0].holes)


def test_orbitals_and_active_spaces_need_no_qiskit_nature():
    script = (
        "import sys; from qiskit_excited import list_orbitals;"
        "from qiskit_excited.molecules.frames import MoleculeOptions, load_frames;"
        "list_orbitals('H; H 1 1'); load_frames('H; H 1 1', MoleculeOptions());"
        "sys.exit('qiskit_nature' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
