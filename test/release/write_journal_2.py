"""How ``data/format_2.journal`` was written. It is never written again by later code."""

import sys

from qiskit_excited import RuntimeDevice, load_problem, solve
from test.release.write_files import H2


def on_device(journal):
    options = {"method": "qeom", "train": "device", "mapper": "parity"}
    with RuntimeDevice("fake_manila", shots=4000, seed=1, journal=journal) as device:
        return solve(load_problem(H2), 2, estimator=device.estimator, **options), device.usage


if __name__ == "__main__":
    on_device(sys.argv[1])
