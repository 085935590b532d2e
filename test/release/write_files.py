"""How the files in ``data`` were written. Run it only with commit 9bdbc1a, release 0.1.0.

The files stand for what users have stored, so they are never written again by later code.
"""

import json
import pickle
import sys
from pathlib import Path

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited import QEOM, SSVQE, VQD, RuntimeDevice, load_problem, scan, solve

H2 = "H 0 0 0; H 0 0 0.735"
LIH = "Li 0 0 0; H 0 0 1.6"
SCAN_LENGTHS = (0.6, 0.8, 1.0)


def hydrogen(method):
    def run(device):
        primitives = {"estimator": device.estimator, "sampler": device.sampler}
        return solve(load_problem(H2), 4, method=method, **primitives).energies

    return run


def bell_inputs(device):
    inputs = [QuantumCircuit(2), QuantumCircuit(2)]
    inputs[1].x(0)
    for circuit in inputs:
        circuit.h(0)
        circuit.cx(0, 1)
    ansatz = real_amplitudes(2, reps=1)
    solver = SSVQE(device.estimator, ansatz, None, initial_states=inputs, tolerance=9, seed=1)
    return solver.compute_eigenvalues(SparsePauliOp(["ZI", "IZ"], [1, 0.5])).eigenvalues


def scaled_angle(device):
    ansatz = QuantumCircuit(1)
    ansatz.ry(0.9 * Parameter("t"), 0)
    solver = SSVQE(device.estimator, ansatz, None, k=1, tolerance=9, seed=1)
    return solver.compute_eigenvalues(SparsePauliOp("Z")).eigenvalues


METHODS = ("qeom", "qse", "adapt-vqd", "vqd", "ssvqe", "projected", "cqe")
RUNS = {f"h2_{method}": hydrogen(method) for method in METHODS}
RUNS |= {"bell_inputs": bell_inputs, "scaled_angle": scaled_angle}


def on_device(name, journal):
    with RuntimeDevice("fake_fez", shots=20_000, seed=1, journal=journal) as device:
        return RUNS[name](device), device.usage


def write(folder):
    stored = {
        "problem": load_problem(LIH, freeze_core=True),
        "spectrum": solve(load_problem(H2), 4),
        "scan": scan([load_problem(f"H 0 0 0; H 0 0 {r}") for r in SCAN_LENGTHS], 3),
    }
    results = {method: solve(load_problem(H2), 4, method=method).result for method in METHODS}
    user_ansatz = VQD(None, None, real_amplitudes(2), None, seed=1)
    results["user_ansatz"] = user_ansatz.compute_eigenvalues(SparsePauliOp(["ZZ", "XI", "IX"]))
    results["nature"] = QEOM(None, None).solve(load_problem(H2))
    stored["results"] = results
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    outcomes = {}
    for name in RUNS:
        energies, usage = on_device(name, folder / f"{name}.journal")
        outcomes[name] = {"jobs": usage.jobs, "energies": energies.tolist()}
    (folder / "journals.json").write_text(json.dumps(outcomes, indent=1) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
