"""Problems from geometries, held against PySCF and qiskit-nature."""

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.fci.direct_spin1 import pspace
from qiskit_algorithms import NumPyMinimumEigensolver
from qiskit_nature.second_q.algorithms import GroundStateEigensolver
from qiskit_nature.second_q.drivers import InitialGuess, MethodType, PySCFDriver
from qiskit_nature.second_q.formats.molecule_info import MoleculeInfo
from qiskit_nature.second_q.mappers import ParityMapper
from qiskit_nature.second_q.problems import ElectronicBasis
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer, FreezeCoreTransformer
from qiskit_nature.units import DistanceUnit

from qiskit_excited import (
    InputError,
    MoleculeDriver,
    ProblemTooLargeError,
    SCFError,
    load_problem,
)
from qiskit_excited.molecules.frames import load_problems
from test.diagnostics import reports

H2 = "H 0 0 0; H 0 0 0.735"
LIH = "Li 0.1 0.2 0.3; H 1.0 1.1 1.2"
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
SQUARE = "H 0 0 0; H 1 0 0; H 1 1 0; H 0 1 0"
TUTORIAL_FILES = sorted((Path(__file__).parents[2] / "tutorials" / "molecules").glob("*.xyz"))


def pyscf_scf(atom, **options):
    method = scf.RHF(gto.M(atom=atom, verbose=0, **{"basis": "sto-3g", **options}))
    return method.run(conv_tol=1e-12)


@pytest.mark.parametrize(
    ("atom", "options", "size"),
    [
        ("H 0 0 0", {"spin": 1}, (1, 1)),
        (H2, {"charge": 1, "spin": 1, "basis": "6-31g"}, (1, 4)),
        (H2, {"charge": -1, "spin": 1}, (3, 2)),
        (H2, {"spin": 2}, (2, 2)),
        (H2, {"unit": "bohr"}, (2, 2)),
        ("He 0 0 0; He 0 0 1", {}, (4, 2)),
        (LIH, {}, (4, 6)),
        (WATER, {"basis": "6-31G(d,p)"}, (4, 4)),
        ("O 0 0 0; H 0 0 0.97", {"spin": 1}, (7, 5)),
        ("O 0 0 0; O 0 0 1.21", {"spin": 2, "symmetry": True}, (8, 6)),
        ("N 0 0 0; N 0 0 1.8", {"symmetry": True}, (6, 6)),
        ("N 0 0 0; N 0 0 2.5", {"symmetry": True}, (6, 6)),
        ("I 0 0 0; H 0 0 1.6", {"basis": "lanl2dz", "ecp": {"I": "lanl2dz"}}, (6, 4)),
    ],
)
def test_energies_equal_pyscf(atom, options, size, spectrum):
    ours = {key: options[key] for key in options if key not in ("symmetry", "ecp")}
    problem = load_problem(atom, active_space=size, **ours)
    method = pyscf_scf(atom, **options)
    assert problem.reference_energy == pytest.approx(method.e_tot, abs=1e-9)
    casci = mcscf.CASCI(method, size[1], size[0])
    one_body, core = casci.get_h1eff()
    matrix = pspace(one_body, casci.get_h2eff(), size[1], casci.nelecas)[1]
    np.testing.assert_allclose(spectrum(problem), np.linalg.eigvalsh(matrix)[:4] + core, atol=1e-6)
    assert problem.num_particles == tuple(casci.nelecas)
    assert problem.hamiltonian.electronic_integrals.beta.is_empty()


def test_square_h4_takes_the_solution_of_two_bonds():
    # PySCF's own start ends 66 mHa higher, on the rhombus solution.
    bonds = np.array([[1, 1, 1, 1], [1, 1, -1, -1]]).T
    method = pyscf_scf(SQUARE)
    orbitals = bonds / np.sqrt(np.diag(bonds.T @ method.get_ovlp() @ bonds))
    lowest = method.energy_tot(2 * orbitals @ orbitals.T)
    assert load_problem(SQUARE).reference_energy == pytest.approx(lowest, abs=1e-10)


def test_a_poor_start_still_ends_on_the_lowest_occupation():
    nitrogen = "N 0 0 0; N 0 0 1.098"
    problem = MoleculeDriver(nitrogen, init_guess=InitialGuess.HCORE).run()
    assert problem.reference_energy == pytest.approx(pyscf_scf(nitrogen).e_tot, abs=1e-9)


def test_a_saddle_point_is_left():
    atom = "H 0 0 0; H 1.5 0 0; H 3 0 0; H 4.5 0 0; H 2.25 1.5 0; H 2.25 -1.5 0.3"
    rng = np.random.default_rng(0)
    method = pyscf_scf(atom).newton()
    starts = (method.mo_coeff @ np.linalg.qr(rng.normal(size=(6, 6)))[0] for _ in range(6))
    lowest = min(method.kernel(start, method.mo_occ) for start in starts)
    assert load_problem(atom).reference_energy == pytest.approx(lowest, abs=1e-8)


def test_an_instability_is_followed():
    # Every other step ends on a saddle point at -2.132 hartree.
    atom = "H 3.4 0.5 1.7; H 3.1 1.5 2.1; H 0.1 2.4 3.2; H 2.9 3.1 2.3; H 0.9 2.7 0.7"
    problem = load_problem(atom)
    assert problem.reference_energy < -2.17
    method = scf.ROHF(gto.M(atom=atom, spin=1, verbose=0))
    method.mo_coeff, method.mo_occ = problem.orbital_info.coefficients, np.array([2.0, 2, 1, 0, 0])
    assert method.stability(return_status=True)[2]


# The energies are PySCF's, from its second-order solver or a level shift, whichever ends lower.
# DIIS alone ends 0.07 to 1.8 hartree higher, and its CASCI up to 0.3.
@pytest.mark.parametrize(
    ("atom", "basis", "electrons", "scf_energy", "casci_energy", "pi_level"),
    [
        ("C 0 0 0; O 0 0 2.5", "sto-3g", 6, -110.7668868, -111.0126755, 2),
        ("C 0 0 0; O 0 0 3", "sto-3g", 6, -110.7552717, -111.0043591, 3),
        ("C 0 0 0; O 0 0 6", "6-31g", 6, -112.2441643, -112.3964213, 0),
        ("C 0 0 0; F 0 0 1.8", "sto-3g", 7, -135.1648831, -135.2568682, 0),
    ],
)
def test_a_stretched_bond_ends_on_the_lowest_symmetric_solution(
    atom, basis, electrons, scf_energy, casci_energy, pi_level, spectrum
):
    problem = load_problem(atom, basis=basis, active_space=(electrons, 6))
    energies = spectrum(problem, 5)
    assert problem.reference_energy == pytest.approx(scf_energy, abs=1e-7)
    assert energies[0] == pytest.approx(casci_energy, abs=1e-6)
    assert energies[pi_level + 1] - energies[pi_level] < 1e-8


def test_the_second_order_solver_takes_over_and_then_it_is_an_error():
    problem = MoleculeDriver(WATER, max_cycle=1).run()
    assert problem.reference_energy == pytest.approx(pyscf_scf(WATER).e_tot, abs=1e-9)
    with pytest.raises(SCFError, match="second-order"):
        MoleculeDriver(H2, basis="6-31g", conv_tol=0.0, max_cycle=1).run()


def ground_state(problem):
    solver = NumPyMinimumEigensolver(filter_criterion=problem.get_default_filter_criterion())
    return GroundStateEigensolver(ParityMapper(problem.num_particles), solver).solve(problem)


def test_natures_solver_and_transformers_give_what_its_own_driver_gives():
    def reduce(problem):
        return ActiveSpaceTransformer(2, 2).transform(problem)

    expected = ground_state(reduce(PySCFDriver(LIH, conv_tol=1e-12).run()))
    for problem in (
        pickle.loads(pickle.dumps(load_problem(LIH, active_space=(2, 2)))),
        reduce(load_problem(LIH, freeze_core=True)),
        reduce(FreezeCoreTransformer().transform(load_problem(LIH))),
    ):
        result = ground_state(problem)
        assert result.total_energies[0] == pytest.approx(expected.total_energies[0], abs=1e-7)
        assert result.hartree_fock_energy == pytest.approx(expected.hartree_fock_energy, abs=1e-9)
        assert result.nuclear_repulsion_energy == pytest.approx(expected.nuclear_repulsion_energy)
        np.testing.assert_allclose(result.dipole_moment, expected.dipole_moment, atol=1e-5)
        assert result.num_particles[0] == pytest.approx(2)


def test_the_driver_takes_its_parents_arguments():
    info = MoleculeInfo(["H", "H"], [(0, 0, 0), (0, 0, 1.4)], units=DistanceUnit.BOHR)
    expected = PySCFDriver.from_molecule(info).run()
    rows = ["H 0 0 0", "H 0 0 1.4"]
    for driver in (
        MoleculeDriver.from_molecule(info),
        MoleculeDriver(rows, unit=DistanceUnit.BOHR, method=MethodType.ROHF, max_memory=500),
        MoleculeDriver(rows, unit=DistanceUnit.BOHR, method=MethodType.UHF),
    ):
        problem = driver.run()
        assert problem.reference_energy == pytest.approx(expected.reference_energy, abs=1e-9)
        np.testing.assert_allclose(problem.orbital_energies, expected.orbital_energies, atol=1e-7)
        assert driver.to_problem(basis=ElectronicBasis.AO).basis == ElectronicBasis.AO
    with pytest.raises(InputError, match="RHF or ROHF"):
        MoleculeDriver(LIH, method=MethodType.UHF, freeze_core=True).run()


def test_the_drivers_options_can_be_set_between_runs():
    driver = MoleculeDriver(LIH, freeze_core=True)
    assert (driver.freeze_core, driver.run().num_spatial_orbitals) == (True, 5)
    driver.active_space, driver.point_group = (2, 2), "C1"
    problem = driver.run()
    assert (problem.num_spatial_orbitals, problem.orbital_info.point_group) == (2, "C1")
    driver.active_space = (2, 0)
    with pytest.raises(InputError, match="one orbital"):
        driver.run()


@pytest.mark.parametrize("path", TUTORIAL_FILES, ids=lambda path: path.name)
def test_the_source_builds_the_problem_again(path):
    problem = load_problems(path, freeze_core=True)[0].problem
    source = json.loads(json.dumps(problem.orbital_info.source))
    assert (source.pop("file"), source.pop("frame")) == (str(path), 1)
    again = load_problem(source.pop("geometry"), **source)
    assert again.reference_energy == pytest.approx(problem.reference_energy, abs=1e-10)


def test_a_charge_in_the_file_applies_unless_another_is_given(write):
    path = write("2\ncharge=1\nH 0 0 0\nH 0 0 1\n")
    assert load_problem(path).num_particles == (1, 0)
    with reports("input-outranked"):
        assert load_problem(path, charge=-1).num_particles == (2, 1)


@pytest.mark.slow
def test_orbitals_are_the_same_in_a_process_with_other_threads():
    cases = [
        ("O 0 0 0; H 0.3 0.4 0.8", "6-31g"),
        ("Ne", "cc-pvdz"),
        (SQUARE, "6-31g"),
        ("N; H 1 1; H 1 1 2 107; H 1 1 2 107 3 114.40423", "sto-3g"),
    ]
    script = (
        "import pickle, sys; from qiskit_excited import load_problem;"
        f"sys.stdout.buffer.write(pickle.dumps([load_problem(a, basis=b) for a, b in {cases}]))"
    )
    environment = {**os.environ, "OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment)
    for (atom, basis), theirs in zip(cases, pickle.loads(output), strict=True):
        ours = load_problem(atom, basis=basis).orbital_info
        assert ours.irreps == theirs.orbital_info.irreps
        np.testing.assert_allclose(ours.coefficients, theirs.orbital_info.coefficients, atol=1e-6)


def test_cutting_a_degenerate_shell_warns():
    with reports("split-shell"):
        load_problem(LIH, active_space=(2, 3))


@pytest.mark.parametrize(
    ("atom", "options", "cause"),
    [
        (H2, {"basis": "nonsense"}, "unknown basis 'nonsense'"),
        (H2, {"basis": {"H": 3}}, "must be a name"),
        (H2, {"basis": "H S\n 1.0 1.0"}, "unknown basis"),
        ("U", {}, "no functions for U"),
        (H2, {"basis": "gth-szv"}, "core potential"),
        ("O", {"basis": "paw-l1-contracted"}, "core potential for O"),
        (H2, {"unit": "furlong"}, "unknown unit"),
        (H2, {"spin": 1}, "charge 0 and spin 1 do not fit"),
        (H2, {"spin": -2}, "do not fit"),
        (H2, {"charge": 2}, "no electrons"),
        (H2, {"charge": -3}, "need 3 orbitals"),
        (H2, {"charge": 0.5}, "whole number"),
        ("H 0 0 0; H 0 0 0", {}, r"atoms 1 \(H\) and 2 \(H\) are on top"),
        ("H 0 0 0; H 0 0 1e300", {}, "out of range"),
        ("H 0 0 0; H 0 0 2*0.4", {}, "atom 2: '2\\*0.4' is not a finite number"),
        ("", {}, "no atoms"),
        (None, {}, "path or a geometry"),
        ("1\n\nH 0 0 0\n1\n\nH 0 0 1\n", {}, "2 frames; use scan"),
        (LIH, {"active_space": (6, 6)}, "only 4 electrons"),
        (LIH, {"active_space": (4, 4), "freeze_core": True}, "outside the frozen core"),
        (LIH, {"active_space": (3, 3)}, "odd number"),
        (LIH, {"active_space": (4, 1)}, "at least 2 orbitals"),
        (LIH, {"active_space": (2, 6)}, "only 5 orbitals"),
        (LIH, {"active_space": (2, 3), "spin": 4}, "unpaired"),
        (LIH, {"active_space": (0, 2)}, "at least one electron"),
        (LIH, {"active_space": "2,2"}, "must be"),
        ("Li", {"charge": 1, "freeze_core": True}, "an electron outside"),
        ("Li", {"charge": 2, "freeze_core": True}, "doubly occupied"),
    ],
)
def test_bad_input_gets_one_line_with_its_cause(atom, options, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load_problem(atom, **options)
    assert "\n" not in str(caught.value)


def test_too_large_a_problem_is_refused_before_the_scf(no_scf):
    with pytest.raises(ProblemTooLargeError, match=r"115 orbitals .*active_space.*--active-space"):
        load_problem(WATER, basis="cc-pvqz")
    with pytest.raises(ProblemTooLargeError, match="1100 basis functions"):
        load_problem(";".join(f"C 0 0 {n}" for n in range(20)), basis="cc-pvqz")


def test_user_text_is_neither_evaluated_nor_opened(tmp_path, monkeypatch):
    expected = pyscf_scf(H2, basis="3-21g").e_tot
    monkeypatch.chdir(tmp_path)
    for name in ("3-21g", "321g", "ano", "mine"):
        Path(name).write_text("H S\n 1.0 1.0\n")
    assert MoleculeDriver(H2, basis="3-21g").run().reference_energy == pytest.approx(expected)
    Path("h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 1\n")
    for method in (MethodType.RHF, MethodType.UHF):
        for options in (
            {"basis": "mine"},
            {"atom": "h2.xyz"},
            {"atom": "H2"},
            {"atom": "H 0 0 0; H 0 0 1+1"},
            {"atom": "H; H 1 1+1"},
        ):
            with pytest.raises(InputError):
                MoleculeDriver(method=method, **options).run()
