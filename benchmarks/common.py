"""What the benchmarks share: molecules, timing, and runs in a fresh process."""

import json
import os
import statistics
import subprocess
import time

WATER = "O 0 0 -0.06990253; H 0 0.75753211 0.51843474; H 0 -0.75753211 0.51843474"
H4 = "H 0 0 0; H 1 0 0; H 0 1.5 0; H 1 1.5 0"
N2 = "N 0 0 0; N 0 0 1.098"


def chain(count, spacing=1.0):
    return "; ".join(f"H 0 0 {i * spacing}" for i in range(count))


def median_seconds(work, *, at_least=3, budget=2.0):
    """The median time of ``work`` after one warm-up call, and its last result."""
    result, times, began = work(), [], time.perf_counter()
    while len(times) < at_least or time.perf_counter() - began < budget:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def in_process(command, given=None):
    """A command's JSON output, its wall time in seconds, and its peak memory in bytes."""
    began = time.perf_counter()
    child = subprocess.Popen(
        [str(part) for part in command], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )
    child.stdin.write(json.dumps(given))
    child.stdin.close()
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise SystemExit(f"{command} failed")
    return json.loads(output), time.perf_counter() - began, usage.ru_maxrss * 1024


def check(what, error, limit):
    if not error < limit:
        raise SystemExit(f"{what}: the answers differ by {error:.2g}, more than {limit:.2g}")


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def full_ci(problem, k):
    """PySCF's k lowest total energies on the problem's own integrals, with spare roots."""
    from pyscf import fci

    one_body, two_body = integrals(problem)
    solver = fci.direct_spin1.FCI()
    solver.conv_tol, solver.pspace_size = 1e-10, 1000
    size, particles = problem.num_spatial_orbitals, problem.num_particles
    energies, _ = solver.kernel(one_body, two_body, size, particles, nroots=k + 4)
    return energies[:k] + sum(problem.hamiltonian.constants.values())


def integrals(problem):
    import numpy as np
    from pyscf import ao2mo

    tensors = problem.hamiltonian.electronic_integrals.alpha
    two_body = ao2mo.restore(1, np.asarray(tensors["++--"].array), problem.num_spatial_orbitals)
    return np.asarray(tensors["+-"].array), two_body
