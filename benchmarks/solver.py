"""Time the default solver beside release 0.1.0 and PySCF's CASCI, on one thread each.

    python benchmarks/solver.py [CASE ...]

The release is installed from this checkout's history into a folder of its own. Every solve runs in
a fresh process, after a small one that loads the kernels. Ours runs before and after the release,
and the mean is taken, since a shared machine changes its pace.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import (
    WATER,
    chain,
    check,
    duration,
    full_ci,
    header,
    in_process,
    integrals,
    median_timing,
    on_one_thread,
    row,
    timed,
)

from qiskit_excited import load_problem, solve

ROOT = Path(__file__).parent.parent
RELEASE = "9bdbc1a"
BENT_H8 = "; ".join(f"H {0.3 * np.sin(i * i)} {0.25 * np.cos(3 * i)} {i}" for i in range(8))


class Case(NamedTuple):
    """``tolerance`` is the release's default, and ``limit`` the largest error allowed."""

    name: str
    geometry: str
    options: dict
    k: int
    tolerance: float
    limit: float = 1e-4


CASES = {
    "h8": Case("H₈ chain", chain(8), {}, 3, 3e-5),
    "water": Case(
        "Water (8e,8o), aug-cc-pVDZ",
        WATER,
        {"basis": "aug-cc-pvdz", "active_space": (8, 8)},
        6,
        1e-6,
    ),
    "bent": Case("H₈, bent out of all symmetry", BENT_H8, {}, 4, 3e-5),
    "co": Case("CO (10e,8o)", "C 0 0 0; O 0 0 1.13", {"active_space": (10, 8)}, 7, 1e-6),
    "stretched": Case("H₇ chain at 2.0 Å", chain(7, 2.0), {}, 3, 1e-6),
    "h10": Case("H₁₀ chain", chain(10), {}, 3, 1e-3, 1e-3),
}
SIXTEEN_QUBITS = ["h8", "water", "bent", "co"]


class Run(NamedTuple):
    seconds: float
    error: float
    parameters: int
    memory: float


def solve_here(job):
    case = CASES[job["case"]]
    solve(load_problem(chain(8)), 1, tolerance=1e-2)
    problem = load_problem(case.geometry, **case.options)
    timing, spectrum = timed(lambda: solve(problem, case.k, seed=0, **job["options"]))
    if not all(state.converged for state in spectrum.states):
        raise SystemExit(f"{case.name}: a state is flagged")
    longest = max(map(len, spectrum.result.optimal_points))
    return timing.cpu, spectrum.energies.tolist(), longest


def install_release(folder):
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        pip = [sys.executable, "-m", "pip", "install", "-qqq", "--no-deps", "--target", folder]
        subprocess.run([*pip, source], check=True, stdout=sys.stderr)


def run(key, expected, *, package=ROOT, **options):
    command = ["env", f"PYTHONPATH={package}", sys.executable, __file__, "--solve-here"]
    (seconds, energies, longest), _, memory = in_process(command, {"case": key, "options": options})
    error = np.abs(energies - expected).max()
    check(CASES[key].name, error, CASES[key].limit)
    return Run(seconds, error, longest, memory)


def casci_seconds(problem, k):
    """The solver of PySCF's CASCI, with its defaults, on the same integrals."""
    from pyscf import fci

    arguments = *integrals(problem), problem.num_spatial_orbitals, problem.num_particles
    return median_timing(lambda: fci.direct_spin1.FCI().kernel(*arguments, nroots=k))[0].cpu


def compare(key, release):
    """Print a case's row, and give our gain at the default tolerance and at the release's."""
    case = CASES[key]
    problem = load_problem(case.geometry, **case.options)
    expected = full_ci(problem, case.k)
    first, old = run(key, expected), run(key, expected, package=release)
    alike, new = run(key, expected, tolerance=case.tolerance), run(key, expected)
    seconds, casci = (first.seconds + new.seconds) / 2, casci_seconds(problem, case.k)
    gains = old.seconds / seconds, old.seconds / alike.seconds
    row(
        case.name,
        case.k,
        f"{duration(old.seconds)} → {duration(seconds)}",
        *(f"{gain:.1f}" for gain in gains),
        f"{old.error * 1e3:.2g} → {new.error * 1e3:.2g}",
        f"{old.parameters:,} → {new.parameters:,}",
        f"{old.memory / 1e9:.2f} → {new.memory / 1e9:.2f}",
        f"{duration(casci)} ({seconds / casci:.0f})",
    )
    return gains


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--release", type=Path, default=ROOT / ".venv-release")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {', '.join(sorted(unknown))}; choose from {', '.join(CASES)}")
    if not (options.release / "qiskit_excited").exists():
        install_release(options.release)
    header(
        "Problem",
        "k",
        "Time",
        "Times faster",
        "At 0.1.0's tolerance",
        "Largest error, mHa",
        "Most parameters",
        "Peak, GB",
        "CASCI (we take this many times as long)",
    )
    gains = {key: compare(key, options.release) for key in options.cases or CASES}
    if set(SIXTEEN_QUBITS) <= set(gains):
        default, alike = np.exp(np.log([gains[key] for key in SIXTEEN_QUBITS]).mean(axis=0))
        print(
            f"\nGeometric mean at 16 qubits: {default:.1f}, and {alike:.1f} at 0.1.0's tolerance."
        )


if __name__ == "__main__":
    on_one_thread()
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["--solve-here"]:
        print(json.dumps(solve_here(json.load(sys.stdin))))
    else:
        main()
