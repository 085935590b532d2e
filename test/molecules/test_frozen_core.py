"""qiskit-nature's ``FreezeCoreTransformer`` on our problems, held against PySCF's CASCI."""

import copyreg
import inspect
import pickle

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer, FreezeCoreTransformer

from qiskit_excited import InputError, MoleculeDriver, solve

NAH, LIH = "Na 0 0 0; H 0 0 1.9", "Li 0 0 0; H 0 0 1.6"


def ground_energy(problem):
    return solve(problem, 1).states[0].energy


@pytest.mark.parametrize("options", [{}, {"freeze_core": True}, {"method": MethodType.UHF}])
def test_a_core_that_a_potential_replaces_is_not_frozen_again(options):
    problem = pickle.loads(pickle.dumps(MoleculeDriver(NAH, basis="lanl2dz", **options).run()))
    reduced = FreezeCoreTransformer().transform(problem)
    assert ground_energy(reduced) == pytest.approx(-0.729862, abs=1e-6)
    assert list(reduced.molecule.symbols) == ["Na", "H"]


@pytest.mark.parametrize(
    ("atom", "basis", "spin", "frozen", "size"),
    [
        ("K 0 0 0; H 0 0 2.2", "lanl2dz", 0, 4, (2, 2)),  # 3s and 3p are outside the potential
        ("Li 0 0 0; Na 0 0 2.9", "lanl2dz", 0, 1, (2, 2)),  # only sodium has one
        ("I 0 0 0; H 0 0 1.6", "lanl2dz", 0, 0, (6, 4)),  # it takes in the 4d shell too
        ("Rb 0 0 0; H 0 0 2.4", "def2-svp", 0, 4, (2, 2)),
        ("O 0 0 0; O 0 0 1.2", "sto-3g", 2, 2, (8, 6)),
        ("N", "sto-3g", 3, 1, (5, 4)),
    ],
)
def test_what_is_left_of_the_core_is_frozen(atom, basis, spin, frozen, size):
    problem = MoleculeDriver(atom, basis=basis, spin=spin).run()
    reduced = FreezeCoreTransformer().transform(problem)
    assert reduced.num_spatial_orbitals == problem.num_spatial_orbitals - frozen
    assert reduced.num_particles == tuple(np.array(problem.num_particles) - frozen)
    potential = {} if basis == "sto-3g" else basis
    method = scf.RHF(gto.M(atom=atom, basis=basis, ecp=potential, spin=spin, verbose=0))
    casci = mcscf.CASCI(method.run(conv_tol=1e-12), size[1], size[0]).run()
    active = ActiveSpaceTransformer(tuple(map(int, casci.nelecas)), size[1]).transform(reduced)
    assert ground_energy(active) == pytest.approx(casci.e_tot, abs=1e-6)


def test_a_core_that_is_already_inactive_is_not_frozen_again():
    expected = ground_energy(FreezeCoreTransformer().transform(PySCFDriver(LIH).run()))
    for problem in (
        MoleculeDriver(LIH, freeze_core=True).run(),
        MoleculeDriver(LIH, active_space=(2, 5)).run(),
        ActiveSpaceTransformer(2, 5).transform(MoleculeDriver(LIH).run()),
    ):
        reduced = FreezeCoreTransformer().transform(problem)
        assert ground_energy(reduced) == pytest.approx(expected, abs=1e-6)


def test_orbitals_can_still_be_removed_and_a_core_must_be_full():
    transformer = FreezeCoreTransformer(freeze_core=False, remove_orbitals=[3, 4])
    reduced = transformer.transform(MoleculeDriver(LIH).run())
    assert (reduced.num_spatial_orbitals, reduced.num_particles) == (4, (2, 2))
    with pytest.raises(InputError, match="1 doubly occupied orbitals"):
        FreezeCoreTransformer().transform(MoleculeDriver("Li", spin=3).run())


def test_every_other_reader_gets_the_true_molecule():
    problem = MoleculeDriver("O 0 0 0; O 0 0 1.2", spin=2, freeze_core=True).run()
    molecule = FreezeCoreTransformer().transform(problem).molecule
    assert (molecule.symbols, molecule.charge, molecule.multiplicity) == (["O", "O"], 0, 3)


def test_no_class_of_qiskit_nature_is_changed():
    MoleculeDriver(LIH).run()
    methods = filter(inspect.isfunction, vars(FreezeCoreTransformer).values())
    assert all(method.__module__.startswith("qiskit_nature.") for method in methods)
    assert not [kind for kind in copyreg.dispatch_table if "qiskit_nature" in kind.__module__]
