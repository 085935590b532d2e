"""How the files in ``data/0.2.0`` were written. Run it only with release 0.2.0."""

import pickle
import sys
from pathlib import Path

from qiskit_excited import RuntimeDevice, load_problem, load_problems, scan, solve
from test.release.write_files import H2, LIH

PLANNED = {"train": "simulator", "target_error": 0.004}
JOURNALS = {"planned_qeom": ("qeom", PLANNED), "trained_vqd": ("vqd", {})}


def on_device(name, journal):
    method, options = JOURNALS[name]
    with RuntimeDevice("fake_manila", shots=4000, seed=1, journal=journal) as device:
        primitives = {"estimator": device.estimator, "sampler": device.sampler}
        return solve(load_problem(H2), 2, method=method, **primitives, **options), device.usage


def write(folder):
    problem = load_problem(LIH, active_space="auto", states=3, max_orbitals=5)
    spectrum = solve(problem, 3, optimize_orbitals=True, nuclear_gradients=True)
    frames = load_problems(LIH, stretch=(1, 2, 1.5, 1.7, 2), active_space=(2, 2))
    curves = scan(frames, 2, optimize_orbitals=True, path=folder / "scan.json")
    spectrum.save(folder / "spectrum.json")
    for name, value in {"problem": problem, "spectrum": spectrum, "scan": curves}.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    for name in JOURNALS:
        on_device(name, folder / f"{name}.journal")[0].save(folder / f"{name}.json")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
