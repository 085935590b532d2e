"""Time qiskit-excited beside its peers, on the same work and one thread each.

    python benchmarks/peers.py [CASE ...] [--cap SECONDS]

A row is printed only if both sides finish, their answers agree, and we flag no state. Any other is
listed at the end with its cause, and the exit status is 1. TenCirChem-NG and PennyLane are
installed into an environment of their own.
"""

import argparse
import json
import subprocess
import sys
import venv
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import (
    N2,
    WATER,
    Timing,
    chain,
    duration,
    header,
    in_process,
    integrals,
    median_of,
    median_timing,
    median_timing_near,
    on_one_thread,
    row,
)
from gradients import energy_and_gradient, uccsd
from qiskit.circuit.library import efficient_su2
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import load_problem
from qiskit_excited.fermions.system import ElectronicSystem

HERE = Path(__file__).parent
PEERS = ["tencirchem-ng", "pennylane", "pennylane-lightning"]
# In hartree. It is the limit for the command, whose tolerance loosens with size.
CHEMICAL_ACCURACY = 1.6e-3
TURNS = 3
# What our command must import, whatever it does.
LIBRARIES = "import numba, pyscf.scf, qiskit_nature.second_q.problems"
PYSCF_SCRIPT = """
from pyscf import gto, mcscf, scf
molecule = gto.M(atom="{geometry}", basis="sto-3g", verbose=0)
casci = mcscf.CASCI(scf.RHF(molecule).run(), {orbitals}, {electrons})
casci.fcisolver.nroots = {k}
print(casci.kernel()[0].tolist())
"""

SAME_ESTIMATOR = "Both solvers on Aer"
SAME_INPUT = "The same input and output"
SIMULATORS = "Our simulator beside other simulators"
OWN_SIMULATOR = "Our solver on our own simulator, beside the peer on Aer: not like with like"


class Comparison(NamedTuple):
    """One row. ``difference`` is the largest between the two answers, and ``limit`` its bound."""

    table: str
    work: str
    peer: str
    ours: Timing
    theirs: Timing
    difference: float | None
    limit: float
    flagged: bool = False

    @property
    def fault(self):
        if self.flagged:
            return "we flag a state"
        if self.difference is not None and not self.difference < self.limit:
            return f"the answers differ by {self.difference:.2g}, more than {self.limit:.2g}"
        return None

    @property
    def cells(self):
        ours, theirs = Timing(*self.ours), Timing(*self.theirs)
        ratio = max(theirs.cpu / ours.cpu, ours.cpu / theirs.cpu)
        shown = f"{float(f'{ratio:.2g}'):,.0f}" if ratio >= 10 else f"{ratio:.1f}"
        verdict = f"{shown} times {'faster' if ours.cpu < theirs.cpu else 'slower'}"
        times = (f"{duration(side.cpu)} ({duration(side.wall)})" for side in (ours, theirs))
        difference = "" if self.difference is None else f"{self.difference:.0e}"
        return self.work, self.peer, *times, verdict, difference


def largest_difference(found, expected):
    if np.shape(found) != np.shape(expected):
        return np.inf
    return np.abs(np.subtract(found, expected)).max()


def peer_python(folder):
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-qqq", *PEERS], check=True, stdout=sys.stderr)
    return python


def beside_simulator(python, peer, work, function, point, job):
    """The two sides take turns, since a shared machine changes its pace. The best times count."""
    command, turns = [python, HERE / "peer_side.py", peer], []
    for _ in range(TURNS):
        ours, (value, gradient) = median_timing_near(function, point)
        (theirs, their_value, their_gradient), _, _ = in_process(
            command, {**job, "point": point.tolist()}
        )
        turns.append((ours, Timing(*theirs)))
    ours, theirs = map(min, zip(*turns, strict=True))
    difference = largest_difference([value, *gradient], [their_value, *their_gradient])
    name = {"tencirchem": "TenCirChem-NG", "pennylane": "PennyLane lightning"}[peer]
    return Comparison(SIMULATORS, work, name, ours, theirs, difference, 1e-5)


def gradients(options):
    """Each peer on the kind of circuit that it was made for."""
    python, water = peer_python(options.venv), load_problem(WATER, freeze_core=True)
    for problem in (water, load_problem(chain(8)), load_problem(chain(10))):
        ansatz, point, function = uccsd(problem)
        one_body, two_body = integrals(problem)
        job = {
            "one_body": one_body.tolist(),
            "two_body": two_body.tolist(),
            "electrons": sum(problem.num_particles),
            "excitations": ansatz.excitation_list,
        }
        work = f"UCCSD energy and gradient, {ansatz.num_qubits} qubits"
        yield beside_simulator(python, "tencirchem", work, function, point, job)
    circuit, operator = efficient_su2(12), ElectronicSystem(water).hamiltonian.to_qiskit()
    gates = [
        (
            {"ry": "RY", "rz": "RZ", "cx": "CNOT"}[item.name],
            [circuit.find_bit(qubit).index for qubit in item.qubits],
            item.params[0].index if item.params else None,
        )
        for item in circuit.data
    ]
    labels, coeffs = operator.paulis.to_labels(), operator.coeffs.real.tolist()
    job = {"qubits": operator.num_qubits, "labels": labels, "coeffs": coeffs, "gates": gates}
    point = np.random.default_rng(0).normal(size=circuit.num_parameters)
    work = "`efficient_su2` energy and gradient, 12 qubits"
    yield beside_simulator(
        python, "pennylane", work, energy_and_gradient(circuit, operator), point, job
    )


def mapping(_options):
    problem = load_problem(N2, freeze_core=True)
    ours, found = median_timing(lambda: ElectronicSystem(problem).hamiltonian.to_qiskit())
    theirs, expected = median_timing(
        lambda: JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    )
    difference = np.abs((found - expected).simplify(atol=0).coeffs).max()
    work = "Mapping frozen-core N₂, 16 qubits"
    yield Comparison(SAME_INPUT, work, "qiskit-nature", ours, theirs, difference, 1e-7)


def command(name, geometry, electrons, orbitals, k, repeats, _options):
    """From the geometry to the energies, with Python's start and the imports on both sides."""

    def our_command(atoms, *flags):
        line = ["solve", atoms, "--basis", "sto-3g", *flags, "--json", "-"]
        return [sys.executable, "-m", "qiskit_excited", *line]

    ours = our_command(geometry, "--active-space", f"{electrons},{orbitals}", "--states", k)
    script = PYSCF_SCRIPT.format(geometry=geometry, orbitals=orbitals, electrons=electrons, k=k)
    in_process(our_command(chain(6)))  # compiles the kernels, if this is their first use
    runs = [(in_process(ours), in_process([sys.executable, "-c", script])) for _ in range(repeats)]
    (spectrum, _, _), (expected, _, _) = runs[-1]
    yield Comparison(
        SAME_INPUT,
        f"The whole command, {name}, {2 * orbitals} qubits, {k} states",
        "PySCF's FCI",
        *(median_of(run[side][1] for run in runs) for side in (0, 1)),
        largest_difference([state["energy"] for state in spectrum["states"]], expected),
        CHEMICAL_ACCURACY,
        not all(state["converged"] for state in spectrum["states"]),
    )


def libraries(_options):
    """How much of the whole command on N2 goes to loading other people's libraries."""
    script = PYSCF_SCRIPT.format(geometry=N2, orbitals=8, electrons=10, k=6)
    loading = f"import gc; gc.disable(); {LIBRARIES}; gc.freeze(); print(0)"
    runs = [[in_process([sys.executable, "-c", s])[1] for s in (loading, script)] for _ in range(5)]
    work = "Only importing qiskit-nature, PySCF and numba"
    yield Comparison(
        SAME_INPUT, work, "The N₂ script", *map(median_of, zip(*runs, strict=True)), None, 0
    )


def solver(case, work, peer, limit, options):
    """Each side runs in a fresh process, and only its solve is timed."""

    def run(side):
        arguments = [sys.executable, HERE / "qiskit_side.py", case, side]
        done = subprocess.run(arguments, stdout=subprocess.PIPE, timeout=options.cap, check=True)
        return json.loads(done.stdout)

    run("sector")  # compiles the kernels, if this is their first use
    theirs, expected = run("stock")
    for table, side in ((SAME_ESTIMATOR, "aer"), (OWN_SIMULATOR, "sector")):
        ours, found = run(side)
        difference = largest_difference(found["energies"], expected["energies"])
        yield Comparison(table, work, peer, ours, theirs, difference, limit, found["flagged"])


CASES = {
    "vqd": partial(solver, "vqd", "VQD, H₂, 2 qubits, 3 states", "qiskit-algorithms", 1e-4),
    "qeom-water": partial(
        solver, "qeom-water", "qEOM, water (4e,3o), 6 qubits", "qiskit-nature", 1e-4
    ),
    "qeom-h4": partial(solver, "qeom-h4", "qEOM, H₄, 8 qubits", "qiskit-nature", 1e-4),
    "gradients": gradients,
    "mapping": mapping,
    "n2": partial(command, "frozen-core N₂", N2, 10, 8, 6, 5),
    "libraries": libraries,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--cap", type=float, default=1800, help="seconds allowed a qEOM or VQD")
    parser.add_argument("--venv", type=Path, default=HERE.parent / ".venv-peers")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {', '.join(sorted(unknown))}; choose from {', '.join(CASES)}")
    rows, left_out = [], []
    for name in options.cases or CASES:
        try:
            for found in CASES[name](options):
                print(*found.cells, found.fault or "", sep=" | ", file=sys.stderr)  # progress
                if found.fault:
                    left_out.append(f"{found.work} ({found.table}): {found.fault}")
                else:
                    rows.append(found)
        except (subprocess.SubprocessError, SystemExit) as error:
            left_out.append(f"{name}: {error}")
    for table in (SAME_ESTIMATOR, SAME_INPUT, SIMULATORS, OWN_SIMULATOR):
        if chosen := [found for found in rows if found.table == table]:
            print(f"\n### {table}")
            times = "Ours: CPU (wall)", "Peer: CPU (wall)"
            header("Work", "Peer", *times, "We are", "Difference, Ha")
            for found in chosen:
                row(*found.cells)
    for cause in left_out:
        print(f"\nLeft out: {cause}")
    return 1 if left_out else 0


if __name__ == "__main__":
    on_one_thread()
    warnings.simplefilter("ignore")
    sys.exit(main())
