"""`solve FILE --backend CHIP` with no other flag, against the same run on the simulator.

python benchmarks/device_defaults.py [--seeds N] [--chips NAME ...] [MOLECULE ...]

A molecule's classical work is done once, and shared by its chips and seeds.
"""

import argparse
import time
import warnings
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import header, on_one_thread, row

from qiskit_excited import RuntimeDevice, ShotBudgetError, solve
from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.runtime.service.backends import resolve_backend
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.workflows import solve as workflow
from qiskit_excited.workflows.recipe import solvable_space

FOLDER = Path(__file__).parents[1] / "tutorials/molecules"
MOLECULES = {
    "Formaldehyde": FOLDER / "formaldehyde.xyz",
    "Water": FOLDER / "water.xyz",
    "Ethylene": FOLDER / "ethylene.xyz",
    "HNO": "N 0 0 0; O 1.212 0 0; H -0.339 1.008 0",
    "NH₂ radical": "N 0 0 0; H 0 0.8036 0.6347; H 0 -0.8036 0.6347",
}
CHIPS = ("fake_fez", "fake_marrakesh", "fake_torino")
# In eV.
AIM = 0.05


@cache
def backend(name):
    return resolve_backend(name, None, None)


def once(function):
    """It keeps its first result, whatever it is asked later."""
    results = []

    def remembered(*arguments):
        if not results:
            results.append(function(*arguments))
        return results[0]

    return remembered


def gaps(spectrum):
    """In eV, by term, since noise may swap close states."""
    states = sorted(spectrum.states[1:], key=lambda state: (state.multiplicity, state.irrep))
    return EV_PER_HARTREE * np.array([state.excitation_energy for state in states])


def measured(problem, chip, seed):
    with RuntimeDevice(backend(chip), seed=seed, max_minutes=10) as device:
        return solve(problem, estimator=device.estimator, seed=seed), device.cost.seconds / 60


def rows_of(name, chips, seeds):
    problem = solvable_space(MOLECULES.get(name, name), MoleculeOptions(), SolveOptions(), 100)
    with patch.object(workflow, "find_molecular_states", once(workflow.find_molecular_states)):
        reference = solve(problem)
        space = "({}e,{}o)".format(*reference.run["active_space"])
        for chip in chips:
            began = time.process_time()
            try:
                runs = [measured(problem, chip, seed) for seed in range(seeds)]
            except ShotBudgetError as refusal:
                row(name, space, f"`{chip}`", refusal)
                continue
            spectra, minutes = zip(*runs, strict=True)
            errors = np.array([np.abs(gaps(each) - gaps(reference)).max() for each in spectra])
            stds = [max(state.excitation_energy_std for state in each.states) for each in spectra]
            circuits = spectra[0].run["measurement"]["circuits"]
            row(
                name, space, f"`{chip}`", spectra[0].method,
                *(max(each[key] for each in circuits) for key in ("qubits", "two_qubit_gates")),
                f"{max(minutes):.1f}", f"{(errors <= AIM).sum()} of {seeds}",
                f"{np.median(errors):.3f}", f"{errors.max():.3f}",
                f"{EV_PER_HARTREE * np.mean(stds):.3f}",
                sum(not all(state.converged for state in each.states) for each in spectra),
                f"{(time.process_time() - began) / seeds:.0f}",
            )  # fmt: skip


if __name__ == "__main__":
    on_one_thread()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecules", nargs="*", default=list(MOLECULES))
    parser.add_argument("--chips", nargs="+", default=CHIPS)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    header(
        "Molecule", "Space", "Chip", "Method", "Qubits", "Gates", "Minutes", f"Within {AIM} eV",
        "Median", "Worst", "Error bar", "Flagged", "CPU, s",
    )  # fmt: skip
    for molecule in arguments.molecules:
        rows_of(molecule, arguments.chips, arguments.seeds)
