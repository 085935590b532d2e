"""The methods side by side: accuracy, depth and shots, without noise and on `fake_fez`.

python benchmarks/methods.py [noiseless] [device] [curve]
"""

import sys
import warnings

import numpy as np
from common import H4, WATER, chain, duration, full_ci, header, row

from qiskit_excited import RuntimeDevice, load_problem, solve
from qiskit_excited.evaluation.circuits import count_two_qubit_gates
from qiskit_excited.solvers.registry import METHODS
from qiskit_excited.solvers.result import output_of

MEASURING = [name for name, method in METHODS.items() if not method.only_samples]


def lithium_hydride(length):
    return load_problem(f"Li 0 0 0; H 0 0 {length}", freeze_core=True)


def on_device(problem, k, mitigation="zne", seed=1, **options):
    with RuntimeDevice("fake_fez", mitigation=mitigation, shots=100_000, seed=seed) as device:
        primitives = {"estimator": device.estimator, "sampler": device.sampler, "train": "device"}
        return solve(problem, k, seed=seed, **primitives, **options), device.usage


def gaps(energies):
    return energies[1:] - energies[0]


def noiseless():
    header("Molecule", "Method", "Largest error, mHa", "Flagged", "Two-qubit gates", "Time")
    problems = {
        "LiH": lithium_hydride(1.6),
        "H4": load_problem(H4),
        "H2O": load_problem(WATER, freeze_core=True),
    }
    solve(problems["H4"], 1)  # loads the compiled kernels
    for name, problem in problems.items():
        expected = full_ci(problem, 4)
        for method in MEASURING:
            spectrum = solve(problem, 4, method=method)
            kets = [solution.ket for solution in output_of(spectrum.result).solutions]
            programs = {getattr(ket, "state", ket).program for ket in kets}
            error = 1e3 * np.abs(spectrum.energies - expected).max()
            row(
                name,
                f"`{method}`",
                f"{error:.3f}" if error > 1e-3 else "< 0.001",
                sum(not state.converged for state in spectrum.states),
                f"{max(map(count_two_qubit_gates, programs)):,}",
                duration(spectrum.run["cost"]["seconds"]),
            )


def device():
    header("Method", "No mitigation", "ZNE", "Error bar", "Jobs", "Shots, millions", "Depth")
    problem = load_problem(chain(2, 0.735))
    expected = full_ci(problem, 4)
    for method in MEASURING:
        errors = []
        for mitigation in ("none", "zne"):
            runs = [on_device(problem, 4, mitigation, seed, method=method) for seed in range(5)]
            errors.append(np.mean([np.abs(s.energies - expected).max() for s, _ in runs]))
        bar = np.mean([max(state.energy_std for state in s.states) for s, _ in runs])
        usage = runs[0][1]
        figures = (f"{1e3 * value:.1f}" for value in (*errors, bar))
        row(f"`{method}`", *figures, usage.jobs, f"{usage.shots / 1e6:.0f}", usage.two_qubit_depth)


def curve():
    header("Li-H, Å", "Five lowest gaps, mHa", "Error bar", "Ground, unmitigated", "Ground, ZNE")
    for length in (1.0, 1.3, 1.6, 1.9, 2.2):
        problem, options = lithium_hydride(length), {"method": "qeom", "ansatz": "compact"}
        expected = solve(problem, 6, **options).energies
        spectrum, _ = on_device(problem, 6, **options)
        figures = (
            np.abs(gaps(spectrum.energies) - gaps(expected)).max(),
            max(state.excitation_energy_std for state in spectrum.states),
            spectrum.states[0].unmitigated_energy - expected[0],
            spectrum.energies[0] - expected[0],
        )
        row(length, *(f"{1e3 * figure:.2f}" for figure in figures))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = {case.__name__: case for case in (noiseless, device, curve)}
    for name in sys.argv[1:] or cases:
        cases[name]()
