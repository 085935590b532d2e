"""What the benchmarks share: molecules, timing, and runs in a fresh process."""

import itertools
import json
import os
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

WATER = "O 0 0 -0.06990253; H 0 0.75753211 0.51843474; H 0 -0.75753211 0.51843474"
H4 = "H 0 0 0; H 1 0 0; H 0 1.5 0; H 1 1.5 0"
N2 = "N 0 0 0; N 0 0 1.098"


def on_one_thread():
    """The libraries read their limits as they are imported, so start again with those set."""
    names = "OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"
    limits = {f"{name}_NUM_THREADS": "1" for name in names}
    if not limits.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, {**os.environ, **limits})


def chain(count, spacing=1.0):
    return "; ".join(f"H 0 0 {i * spacing}" for i in range(count))


class Timing(NamedTuple):
    """Seconds of CPU, which other jobs on the machine barely change, and seconds on the clock."""

    cpu: float
    wall: float


def median_of(timings):
    return Timing(*map(statistics.median, zip(*timings, strict=True)))


def timed(work, *, span=0.0):
    """The time of a call of ``work``, averaged over at least ``span`` seconds, and its result."""
    calls, cpu, began = 0, time.process_time(), time.perf_counter()
    while not calls or time.perf_counter() - began < span:
        result, calls = work(), calls + 1
    wall = time.perf_counter() - began
    return Timing((time.process_time() - cpu) / calls, wall / calls), result


def median_timing(work, *, at_least=3, budget=2.0):
    """The median time of ``work`` after one warm-up call, and its last result."""
    result, timings, began = work(), [], time.perf_counter()
    while len(timings) < at_least or time.perf_counter() - began < budget:
        timing, result = timed(work, span=0.2)  # the CPU clock may tick only every 10 ms
        timings.append(timing)
    return median_of(timings), result


def median_timing_near(function, point, **limits):
    """The median time of a function near a point, and its result at the point.

    No two calls in a row are at the same place, so neither side can reuse its last result.
    """
    points = itertools.cycle([0.99 * point, 1.01 * point])
    return median_timing(lambda: function(next(points)), **limits)[0], function(point)


def in_process(command, given=None):
    """A command's JSON output, its time, and its peak memory in bytes."""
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
    timing = Timing(usage.ru_utime + usage.ru_stime, time.perf_counter() - began)
    return json.loads(output), timing, usage.ru_maxrss * 1024


def check(what, error, limit):
    if not error < limit:
        raise SystemExit(f"{what}: the answers differ by {error:.2g}, more than {limit:.2g}")


def duration(seconds):
    if seconds >= 100:
        return f"{seconds:,.0f} s"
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
