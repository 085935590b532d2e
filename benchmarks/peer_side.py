"""Runs in the peers' own environment: reads a job as JSON, and prints its time and answer."""

import contextlib
import json
import sys

import numpy as np
from common import median_timing_near


def tencirchem(job):
    from tencirchem import UCC

    size = len(job["one_body"])
    arrays = np.array(job["one_body"]), np.array(job["two_body"])
    best = None
    for engine in ("civector", "civector-large"):
        ucc = UCC.from_integral(
            *arrays,
            job["electrons"],
            engine=engine,
            init_method="zeros",
            run_mp2=False,
            run_ccsd=False,
            run_fci=False,
        )
        # Its spin-down orbitals come first. qiskit-nature's generators are the de-excitations.
        ucc.ex_ops = [
            tuple((mode + size) % (2 * size) for mode in (*emptied, *filled))
            for emptied, filled in job["excitations"]
        ]
        ucc.param_ids = list(range(len(ucc.ex_ops)))
        point = np.array(job["point"])
        timed = median_timing_near(ucc.energy_and_grad, point)
        best = timed if best is None or timed[0] < best[0] else best
    return best


def pennylane(job):
    import pennylane as qml

    wires = range(job["qubits"])
    words = [qml.pauli.string_to_pauli_word(label[::-1]) for label in job["labels"]]
    hamiltonian = qml.Hamiltonian(job["coeffs"], words)
    sparse = qml.SparseHamiltonian(hamiltonian.sparse_matrix(wires), wires)

    def gates(point):
        for name, targets, index in job["gates"]:
            angles = [] if index is None else [point[index]]
            getattr(qml, name)(*angles, wires=targets)

    best = None
    for observable in (hamiltonian, sparse):

        @qml.qnode(qml.device("lightning.qubit", wires=job["qubits"]), diff_method="adjoint")
        def energy(point, observable=observable):
            gates(point)
            return qml.expval(observable)

        def both(point, energy=energy):
            gradient = qml.grad(energy)
            slopes = gradient(qml.numpy.array(point, requires_grad=True))
            return gradient.forward, slopes

        timed = median_timing_near(both, np.array(job["point"]), at_least=2)
        best = timed if best is None or timed[0] < best[0] else best
    return best


if __name__ == "__main__":
    with contextlib.redirect_stdout(sys.stderr):
        work = {"tencirchem": tencirchem, "pennylane": pennylane}[sys.argv[1]]
        timing, (value, gradient) = work(json.load(sys.stdin))
    print(json.dumps([timing, float(value), np.asarray(gradient, dtype=float).tolist()]))
