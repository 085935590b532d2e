"""Accuracy, device time and honest errors on fake backends, against PySCF's FCI.

python benchmarks/device.py [--workers N] [--runs FILE] [targets] [mitigation] [errors] [size]

With ``--runs``, each run is added to that file as it ends, and is not made again.
"""

import argparse
import json
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from common import WATER, chain, full_ci, header, row

from qiskit_excited import RuntimeDevice, load_problem, solve
from qiskit_excited.core.diagnostics import collected
from qiskit_excited.evaluation import planned
from qiskit_excited.evaluation.planned import Planner, check_noise
from qiskit_excited.solvers import measured_energies as energies

# The geometry, the active space, and the largest error of a gap that is aimed at, in mHa.
PROBLEMS = {
    "H₂": (chain(2, 0.735), None, 1.6),
    "LiH (2e,3o)": ("Li 0 0 0; H 0 0 1.6", (2, 3), 1.6),
    "H₂O (4e,4o)": (WATER, (4, 4), 1.6),
    "H₄ chain": (chain(4), None, 3.0),
    "H₂O (6e,5o)": (WATER, (6, 5), 5.0),
    "H₂O (8e,6o)": (WATER, (8, 6), 5.0),
    "H₆ chain": (chain(6), None, 5.0),
}
SMALL, LARGE = list(PROBLEMS)[:5], list(PROBLEMS)[5:]
CHIPS = ("fake_fez", "fake_torino")
MITIGATIONS = ("none", "readout", "zne")
# Each is a mitigation of the device, and what is changed in it.
VARIANTS = {
    "None": ("none", ""),
    "Readout, no check of the electrons": ("readout", "unchecked"),
    "Readout": ("readout", ""),
    "ZNE, no check of the electrons": ("zne", "unchecked"),
    "ZNE": ("zne", "always"),
    "ZNE where it pays": ("zne", ""),
}


class Case(NamedTuple):
    problem: str
    seed: int
    method: str = "qeom"
    chip: str = CHIPS[0]
    mitigation: str = "zne"
    change: str = ""
    target_error: float | None = None
    train: str = "simulator"


@cache
def problem_and_roots(name):
    geometry, space, _ = PROBLEMS[name]
    problem = load_problem(geometry, active_space=space)
    return problem, full_ci(problem, 4)


def only_warn(planner, goal, device):
    """A comparison must also make the runs that would be refused."""
    check_noise(planner, goal._replace(is_first=False), device)


def on_device(case, **settings):
    settings |= {"max_minutes": 10} if case.train == "simulator" else {}
    # Left to itself, a run that is short of shots may drop ZNE. A comparison must keep it.
    kept = patch.object(Planner, "is_short_of_shots", False) if case.change else nullcontext()
    with (
        kept,
        patch.object(planned, "check_noise", only_warn),
        patch.object(energies, "DEFAULT_TARGET_ERROR", case.target_error or 5e-4),
        RuntimeDevice(case.chip, mitigation=case.mitigation, seed=case.seed, **settings) as device,
    ):
        if case.change == "unchecked":
            device.estimator.interface = replace(device.estimator.interface, mitigates=False)
        spectrum = solve(
            problem_and_roots(case.problem)[0], 4, method=case.method, seed=case.seed,
            estimator=device.estimator, sampler=device.sampler, train=case.train,
        )  # fmt: skip
    return spectrum, device


def run(case):
    """One run's figures. Energies are in mHa, the total ones in row 0 and the gaps in row 1."""
    with collected() as found:
        began = time.process_time()
        spectrum, device = on_device(case)
        seconds = time.process_time() - began
        is_rehearsed = case.mitigation == "zne" and not case.change and case.seed == 0
        dry = on_device(case, dry_run=True)[1].cost.seconds_range if is_rehearsed else None

    def field(name):
        return np.array([1e3 * (getattr(state, name) or 0) for state in spectrum.states])

    errors = field("energy") - 1e3 * problem_and_roots(case.problem)[1]
    circuit = field("circuit_error")
    return {
        "error": [errors.tolist(), (errors - errors[0]).tolist()],
        "std": [field("energy_std").tolist(), field("excitation_energy_std").tolist()],
        "bias": [field("energy_bias").tolist(), field("excitation_energy_bias").tolist()],
        "circuit": np.abs(circuit - circuit[0]).max(),
        "circuits": spectrum.run.get("measurement", {}).get("circuits"),
        "converged": [state.converged for state in spectrum.states],
        "forewarned": any(each.code == "noise-forecast" for each in found),
        "minutes": device.cost.seconds / 60,
        "dry_minutes": dry and [each / 60 for each in dry],
        "cpu_seconds": seconds,
    }


class Runs:
    def __init__(self, path, workers):
        self._path, self._workers = path, workers
        lines = path.read_text().splitlines() if path and path.exists() else []
        self.known = {Case(*case): figures for case, figures in map(json.loads, lines)}

    def of(self, cases):
        missing = [case for case in dict.fromkeys(cases) if case not in self.known]
        with ProcessPoolExecutor(self._workers) as pool:
            for case, figures in zip(missing, pool.map(run, missing), strict=True):
                self.known[case] = figures
                if self._path:
                    with self._path.open("a") as file:
                        print(json.dumps([case, figures]), file=file)
        return [self.known[case] for case in cases]


def column(figures, key):
    return np.array([each[key] for each in figures])


def accuracy_table(runs, groups):
    runs.of([case for cases in groups for case in cases])
    header(
        "Chip", "Problem", "Qubits", "Gates", "ZNE", "Minutes", "Aim", "Seeds within it",
        "Median error", "Worst", "Error bar", "Circuit's own", "Flagged", "CPU, s",
    )  # fmt: skip
    for cases in groups:
        figures, first = runs.of(cases), cases[0]
        worst, aim = np.abs(column(figures, "error")[:, 1]).max(axis=1), PROBLEMS[first.problem][2]
        circuit = figures[0]["circuits"][0]
        flagged = sum(not all(each["converged"]) for each in figures)
        row(
            f"`{first.chip}`", first.problem, circuit["qubits"], circuit["two_qubit_gates"],
            "yes" if len(circuit["noise_factors"]) > 1 else "no",
            f"{column(figures, 'minutes').max():.1f}", aim,
            f"{(worst <= aim).sum()} of {len(cases)}",
            f"{np.median(worst):.2f}", f"{worst.max():.2f}",
            f"{column(figures, 'std')[:, 1].max(axis=1).mean():.2f}",
            f"{column(figures, 'circuit').max():.2f}", flagged,
            f"{np.median(column(figures, 'cpu_seconds')):.0f}",
        )  # fmt: skip


def target_cases():
    seeds = dict(zip(CHIPS, (10, 5), strict=True))
    return [[Case(n, seed, chip=c) for seed in range(seeds[c])] for c in CHIPS for n in SMALL]


def targets(runs):
    accuracy_table(runs, target_cases())


def size(runs):
    groups = [
        [Case(name, seed) for seed in range(1, 1 + n)]
        for name, n in zip(LARGE, (3, 1), strict=True)
    ]
    accuracy_table(runs, groups)
    for cases in groups:
        print(cases[0].problem, "was warned of in advance:", column(runs.of(cases), "forewarned"))


# A default target that cannot be reached makes every variant spend the same time.
def mitigation_cases(mitigation, change):
    columns = [(SMALL[2], "qeom"), (SMALL[3], "qeom"), (SMALL[2], "adapt-vqd")]
    return [
        [Case(name, seed, method, CHIPS[0], mitigation, change, 1e-4) for seed in range(1, 5)]
        for name, method in columns
    ]


def mitigation(runs):
    groups = {name: mitigation_cases(*variant) for name, variant in VARIANTS.items()}
    runs.of([case for columns in groups.values() for cases in columns for case in cases])
    header("Mitigation", *(f"{c[0].problem}, `{c[0].method}`" for c in groups["ZNE"]))
    for name, columns in groups.items():
        errors = [column(runs.of(cases), "error") for cases in columns]
        row(name, *(f"{rms(e[:, 1, 1:]):.2f} ({rms(e[:, 0, 0]):.0f})" for e in errors))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def error_cases():
    cases = [case for group in target_cases() for case in group]
    cases += [c for m in MITIGATIONS for group in mitigation_cases(m, "") for c in group]
    for name, chip, kind in product(SMALL, CHIPS, MITIGATIONS[:2]):
        cases += [Case(name, seed, chip=chip, mitigation=kind) for seed in range(2)]
    for chip, kind in product(CHIPS, MITIGATIONS):
        cases += [Case(name, 0, "adapt-vqd", chip, kind) for name in SMALL[:4]]
        # On the noisier chip, simulating LiH's training can take over ten minutes.
        lithium_hydride = [(SMALL[1], "qeom")] * (chip == CHIPS[0])
        for name, method in ((SMALL[0], "qeom"), (SMALL[0], "vqd"), *lithium_hydride):
            cases.append(Case(name, 0, method, chip, kind, "", None, "device"))
    return cases


def errors(runs):
    cases = error_cases()
    runs.of(cases)
    header(
        "Trained on", "Mitigation", "Runs", "Energies covered", "Gaps covered",
        "Bias / error, energies", "Bias / error, gaps",
    )  # fmt: skip
    for train, kind in [*product(("simulator", "device"), MITIGATIONS), ("all", "all")]:
        chosen = [c for c in cases if train == "all" or (c.train, c.mitigation) == (train, kind)]
        cells = [[], []]
        for which, states in enumerate((slice(None), slice(1, None))):
            error, std, bias = (
                np.abs(column(runs.of(chosen), key)[:, which, states])
                for key in ("error", "std", "bias")
            )
            cells[0].append(f"{np.mean(error <= 2 * std + bias + 1e-3):.0%}")
            # Only where the bias matters does the real error say anything about it.
            matters = np.maximum(bias, error) > 2 * std
            ratios = bias[matters] / error[matters]
            cells[1].append(f"{np.median(ratios):.1f}" if matters.any() else "-")
        row(train, kind if kind == "all" else f'`"{kind}"`', len(chosen), *cells[0], *cells[1])
    rehearsed = [each for each in runs.of(cases) if each["dry_minutes"]]
    inside = sum(
        low <= each["minutes"] <= high for each in rehearsed for low, high in [each["dry_minutes"]]
    )
    print(f"\nThe dry run's range held {inside} of {len(rehearsed)} runs.")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (targets, mitigation, errors, size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--runs", type=Path)
    arguments = parser.parse_args()
    all_runs = Runs(arguments.runs, arguments.workers)
    for table in arguments.tables:
        tables[table](all_runs)
