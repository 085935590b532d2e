"""How ``more.pickle`` and ``device.json`` were written, by release 0.1.0 and by release 0.2.0."""

import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from pyscf import gto, scf
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.algorithms import ExcitedStatesEigensolver
from qiskit_nature.second_q.hamiltonians import HeisenbergModel
from qiskit_nature.second_q.hamiltonians.lattices import LineLattice
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper
from qiskit_nature.second_q.problems import LatticeModelProblem

import qiskit_excited
from qiskit_excited import SSVQE, AdaptVQD, RuntimeDevice, load_problem, load_problems, solve

H2 = "H 0 0 0; H 0 0 0.735"
LIH = "Li 0 0 0; H 0 0 1.6"
OPERATOR = SparsePauliOp(["ZZ", "XI", "IX"])


def on_device(method, **options):
    with tempfile.TemporaryDirectory() as folder:
        journal = Path(folder, "journal")
        with RuntimeDevice("fake_manila", shots=2000, seed=1, journal=journal) as device:
            primitives = {"estimator": device.estimator, "sampler": device.sampler}
            return solve(load_problem(H2), 2, method=method, **primitives, **options)


def of_both_releases():
    used = solve(load_problem(H2), 4, method="vqd").result
    ansatz = SSVQE(None, efficient_su2(2, reps=1), None, k=2, seed=1)
    adapt = AdaptVQD.from_problem(load_problem(H2), JordanWignerMapper(), k=2)
    return {
        "used": (used, used.circuits, used.optimal_parameters),
        "ansatz": ansatz.compute_eigenvalues(OPERATOR, {"z": SparsePauliOp("ZI")}),
        "nature": ExcitedStatesEigensolver(JordanWignerMapper(), adapt).solve(load_problem(H2)),
        "device": on_device("qeom").result,
        "frames": load_problems(H2, stretch=(1, 2, 0.7, 0.8, 2)),
        "states": solve(load_problem(H2), 2).states,
    }


def of_release_0_2():
    methods = "qeom", "qse", "adapt-vqd", "vqd", "ssvqe", "projected", "cqe", "sqd"
    lih = load_problem(LIH, active_space=(2, 3))
    spins = LatticeModelProblem(HeisenbergModel(LineLattice(3)))
    stretched = load_problem("H 0 0 0; H 0 0 0.8", basis="6-31g", active_space=(2, 2))
    planned = on_device("adapt-vqd", train="simulator", target_error=0.01)
    sqd = solve(lih, 3, method="sqd", mapper=ParityMapper()).result
    return {
        "results": {name: solve(load_problem(H2), 4, method=name).result for name in methods},
        "planned": (planned, planned.result),
        "sqd": (sqd, sqd.density_matrices(0, 2), sqd.counts),
        "sqd_spins": solve(spins, 2, method="sqd").result,
        "search": qiskit_excited.optimize_geometry(
            stretched, 0, optimize_orbitals=True, correction="nevpt2"
        ),
        "pyscf": load_problem(scf.RHF(gto.M(atom=H2, basis="6-31g", verbose=0)).run()),
    }


def write(folder):
    stored = of_both_releases()
    if qiskit_excited.__version__ == "0.2.0":
        stored |= of_release_0_2()
    (folder / "more.pickle").write_bytes(pickle.dumps(stored))
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.735\n")
        flags = ["--states", "2", "--backend", "fake_manila", "--seed", "1", "--method", "qeom"]
        command = [sys.executable, "-m", "qiskit_excited", "solve", "h2.xyz", *flags]
        subprocess.run([*command, "--json", folder.resolve() / "device.json"], cwd=scratch)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
