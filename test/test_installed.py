"""The package as a user gets it: from a built wheel, far from the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from test.helpers import exact

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_the_command_runs_from_a_wheel(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "qiskit_excited", source / "qiskit_excited")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, source]
    subprocess.run(install, check=True, capture_output=True)
    shutil.rmtree(source)

    def run(*command):
        environment = {**os.environ, "PYTHONPATH": str(target)}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert str(target) in run(sys.executable, "-c", "import qiskit_excited as q; print(q.__file__)")
    exported = run(sys.executable, "-c", "from qiskit_excited import *; print(solve.__name__)")
    assert exported.strip() == "solve"
    shutil.copy(ROOT / "tutorials" / "molecules" / "h2.xyz", tmp_path)
    command = target / "bin" / "qiskit-excited"
    printed = json.loads(run(command, "solve", "h2.xyz", "--basis", "sto-3g", "--json", "-"))
    assert [state["energy"] for state in printed["states"]] == pytest.approx(exact("h2", 4))


def test_an_operator_is_solved_without_pyscf():
    script = """
import sys
sys.modules["pyscf"] = None  # as on Windows
from qiskit.quantum_info import SparsePauliOp
from qiskit_excited import solve
print(*solve(SparsePauliOp(["Z", "X"], [3, 4]), 2).energies)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert list(map(float, printed.split())) == pytest.approx([-5, 5])
