"""Time qiskit-excited beside its peers, on the same work and threads, and check the answers agree.

    python benchmarks/peers.py [gradients] [mapping] [command] [qeom] [vqd] [--cap SECONDS]

TenCirChem-NG and PennyLane are installed into an environment of their own, and only timed.
"""

import argparse
import json
import statistics
import subprocess
import sys
import venv
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import qiskit_side
from common import (
    H4,
    N2,
    WATER,
    chain,
    check,
    duration,
    full_ci,
    header,
    in_process,
    integrals,
    median_seconds,
    row,
)
from gradients import energy_and_gradient, uccsd
from qiskit.circuit.library import efficient_su2
from qiskit_aer.primitives import EstimatorV2
from qiskit_nature.second_q.mappers import InterleavedQubitMapper, JordanWignerMapper

from qiskit_excited import QEOM, VQD, SectorEstimator, load_problem
from qiskit_excited.fermions.system import ElectronicSystem

HERE = Path(__file__).parent
PEERS = ["tencirchem-ng", "pennylane", "pennylane-lightning"]
PYSCF_SCRIPT = f"""
from pyscf import gto, mcscf, scf
casci = mcscf.CASCI(scf.RHF(gto.M(atom="{N2}", basis="sto-3g", verbose=0)).run(), 8, 10)
casci.fcisolver.nroots = 6
print(casci.kernel()[0].tolist())
"""


def report(work, peer, ours, theirs, bound=""):
    ratio = theirs / ours
    shown = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2f}"
    row(work, peer, duration(ours), bound + duration(theirs), bound + shown)


def peer_python(folder):
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-qqq", *PEERS], check=True, stdout=sys.stderr)
    return python


def beside(python, peer, work, function, point, job):
    ours, (value, gradient) = median_seconds(lambda: function(point))
    job["point"] = point.tolist()
    (theirs, their_value, their_gradient), _, _ = in_process(
        [python, HERE / "peer_side.py", peer], job
    )
    check(work, max(abs(value - their_value), np.abs(gradient - their_gradient).max()), 1e-5)
    report(
        work,
        {"tencirchem": "TenCirChem-NG", "pennylane": "PennyLane lightning"}[peer],
        ours,
        theirs,
    )


def pennylane_job(operator, gates):
    labels, coeffs = operator.paulis.to_labels(), operator.coeffs.real.tolist()
    return {"qubits": operator.num_qubits, "labels": labels, "coeffs": coeffs, "gates": gates}


def pennylane_uccsd(problem, excitations):
    """The same gates on interleaved spins, which PennyLane's excitation templates need."""
    size = problem.num_spatial_orbitals
    gates = [("PauliX", wire, None, None) for wire in range(sum(problem.num_particles))]
    for place, excitation in enumerate(excitations):
        sides = [[2 * (mode % size) + mode // size for mode in side] for side in excitation]
        swaps = sum(a > b for side in sides for a, b in combinations(side, 2))
        if len(sides[0]) == 1:
            wires = list(range(sides[0][0], sides[1][0] + 1))
            gates.append(("FermionicSingleExcitation", wires, place, -2.0))
        else:
            wires = [list(range(min(side), max(side) + 1)) for side in sides]
            gates.append(("FermionicDoubleExcitation", wires, place, -2.0 * (-1) ** swaps))
    mapper = InterleavedQubitMapper(JordanWignerMapper())
    return pennylane_job(ElectronicSystem(problem, mapper).hamiltonian.to_qiskit(), gates)


def gradients(options):
    python, water = peer_python(options.venv), load_problem(WATER, freeze_core=True)
    for problem in (water, load_problem(chain(8)), load_problem(chain(10))):
        ansatz, point, function = uccsd(problem)
        work = f"UCCSD energy and gradient, {ansatz.num_qubits} qubits"
        one_body, two_body = integrals(problem)
        job = {
            "one_body": one_body.tolist(),
            "two_body": two_body.tolist(),
            "electrons": sum(problem.num_particles),
            "excitations": ansatz.excitation_list,
        }
        beside(python, "tencirchem", work, function, point, job)
        if ansatz.num_qubits <= 16:
            job = pennylane_uccsd(problem, ansatz.excitation_list)
            beside(python, "pennylane", work, function, point, job)
    circuit, operator = efficient_su2(12), ElectronicSystem(water).hamiltonian.to_qiskit()
    names = {"ry": "RY", "rz": "RZ", "cx": "CNOT"}
    gates = [
        (
            names[item.name],
            [circuit.find_bit(qubit).index for qubit in item.qubits],
            item.params[0].index if item.params else None,
            1.0,
        )
        for item in circuit.data
    ]
    point = np.random.default_rng(0).normal(size=circuit.num_parameters)
    function, job = energy_and_gradient(circuit, operator), pennylane_job(operator, gates)
    beside(
        python, "pennylane", "`efficient_su2` energy and gradient, 12 qubits", function, point, job
    )


def mapping(_options):
    problem = load_problem(N2, freeze_core=True)
    ours, found = median_seconds(lambda: ElectronicSystem(problem).hamiltonian.to_qiskit())
    theirs, expected = median_seconds(
        lambda: JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    )
    check("mapping", np.abs((found - expected).simplify(atol=0).coeffs).max(), 1e-7)
    report("Mapping frozen-core N2, 16 qubits", "qiskit-nature", ours, theirs)


def command(_options):
    path = HERE.parent / "tutorials" / "molecules" / "n2.xyz"
    ours = [
        sys.executable,
        "-m",
        "qiskit_excited",
        "solve",
        path,
        "--freeze-core",
        "--states",
        6,
        "--json",
        "-",
    ]
    runs = [(in_process(ours), in_process([sys.executable, "-c", PYSCF_SCRIPT])) for _ in range(6)]
    (spectrum, _, memory), (expected, _, _) = runs[-1]
    found = np.array([state["energy"] for state in spectrum["states"]])
    check("command", np.abs(found - expected).max(), 2e-4)
    times = (statistics.median(run[side][1] for run in runs[1:]) for side in (0, 1))
    work = f"The whole command, frozen-core N2, 6 states ({memory / 1e9:.2f} GB)"
    report(work, "a PySCF FCI script", *times)


def stock(name, cap):
    """The stock solver's time and energies; the cap and None if it did not finish."""
    try:
        command = [sys.executable, HERE / "qiskit_side.py", name]
        return json.loads(
            subprocess.run(command, stdout=subprocess.PIPE, timeout=cap, check=True).stdout
        )
    except subprocess.TimeoutExpired:
        return cap - 10, None  # less its start-up


def qeom(options):
    problem = load_problem(H4)
    theirs, expected = stock("qeom", options.cap)
    for name, estimator in (("`SectorEstimator`", SectorEstimator), ("Aer", EstimatorV2)):
        ours, result = median_seconds(
            lambda estimator=estimator: QEOM(None, estimator(), ansatz="uccsd").solve(problem)
        )
        if expected is not None:
            check("qEOM", np.abs(result.total_energies - expected).max(), 1e-4)
        work = f"qEOM with UCCSD, H4, ground state included, on {name}"
        report(work, "qiskit-nature on Aer", ours, theirs, "" if expected else "over ")


def vqd(options):
    problem = load_problem(H4)
    operator = JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    ansatz = qiskit_side.ansatz()
    ours, result = median_seconds(
        lambda: VQD(
            SectorEstimator(), None, ansatz, seed=0, **qiskit_side.vqd_options()
        ).compute_eigenvalues(operator)
    )
    ground = full_ci(problem, 1)[0] - problem.nuclear_repulsion_energy
    check("VQD", abs(result.eigenvalues[0] - ground), 1e-3)
    theirs, expected = stock("vqd", options.cap)
    if expected is not None:
        check("VQD", abs(result.eigenvalues[0] - min(expected)), 1e-4)
    work, peer = "VQD with UCCSD and L-BFGS-B, H4, 4 states", "qiskit-algorithms on Aer"
    report(work, peer, ours, theirs, "" if expected else "over ")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = {case.__name__: case for case in (gradients, mapping, command, qeom, vqd)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; all by default")
    parser.add_argument("--cap", type=float, default=1200, help="seconds allowed a stock solver")
    parser.add_argument("--venv", type=Path, default=HERE.parent / ".venv-peers")
    given = parser.parse_args()
    header("Work", "Peer", "Ours", "Peer's", "Peer's / ours")
    for name in given.cases or cases:
        cases[name](given)
