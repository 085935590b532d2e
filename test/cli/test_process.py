"""The command as a process of its own: imports, terminals and signals."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from qiskit_excited import Scan

COMMAND = [sys.executable, "-m", "qiskit_excited"]
LIH_SCAN = "scan lih.xyz --freeze-core --states 5 --stretch 1,2,1.2,2.3,12"


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in report.splitlines()}


def started(line, is_under_way):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = subprocess.Popen([*COMMAND, *line.split(), "--basis", "sto-3g"], text=True, **pipes)
    while not is_under_way():
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)
    return process


@pytest.mark.parametrize("command", [[], ["solve"], ["scan"]])
def test_help_imports_no_heavy_library(command):
    assert not imported_by(*command, "--help") & {"numpy", "qiskit", "pyscf", "matplotlib", "rich"}


@pytest.mark.slow
def test_solve_imports_only_what_it_uses():
    unused = {"matplotlib", "networkx", "qiskit_nature", "dask", "qiskit_ibm_runtime"}
    unused.add("qiskit_excited.runtime.device")
    assert not imported_by("solve", "H 0 0 0; H 0 0 0.7") & unused


def test_the_libraries_own_warnings_are_dropped():
    script = """
import warnings
from qiskit_excited.cli import solve_command
from qiskit_excited.cli.main import main
solve_command.Outputs = lambda *_, **__: (warnings.warn("old", FutureWarning), exit())
main()
"""
    ended = subprocess.run([sys.executable, "-c", script, "solve", "H"], capture_output=True)
    assert (ended.returncode, ended.stderr) == (0, b"")


@pytest.mark.slow
def test_progress_goes_to_a_terminal_and_leaves_the_json_alone(run):
    screen, terminal = os.openpty()
    process = subprocess.Popen(
        [*COMMAND, "solve", "h2.xyz", "--basis", "sto-3g", "--json", "-"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env={**os.environ, "TERM": "xterm"},
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # Linux ends a closed terminal with an error
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert b"Finding states" in shown
    assert len(json.loads(process.communicate()[0])["states"]) == 4


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_stopped_scan_leaves_no_worker_and_resumes(run, number):
    process = started(f"{LIH_SCAN} --json a.json --workers 2", Path("a.json").exists)
    workers = psutil.Process(process.pid).children()
    process.send_signal(number)
    _, err = process.communicate(timeout=20)  # the pipes close only when the workers have ended
    assert len(workers) == 2
    assert None in Scan.load("a.json").points
    if number == signal.SIGINT:
        messages = [line for line in err.splitlines() if not line.startswith("progress: ")]
        assert (process.returncode, len(messages)) == (1, 1)
    assert run(f"{LIH_SCAN} --json a.json").status == run(f"{LIH_SCAN} --json b.json").status == 0
    resumed, unbroken = Scan.load("a.json"), Scan.load("b.json")
    np.testing.assert_allclose(resumed.curves, unbroken.curves, rtol=0, atol=1e-7)
    assert resumed.followed_by == "overlap"


@pytest.mark.slow
def test_killed_device_run_ends_as_an_unbroken_one(run):
    line = "solve h2.xyz --method qeom --backend fake_fez --train device --seed 3 --json -"
    journal = Path("j")
    process = started(
        f"{line} --journal j", lambda: journal.exists() and "tallies" in journal.read_text()
    )
    process.kill()
    process.communicate()
    resumed, unbroken = (json.loads(run(line + more).out) for more in (" --journal j", ""))
    usage = resumed["run"]["device"]["usage"]
    assert 0 < usage["jobs_replayed"] < usage["jobs"]
    assert resumed["states"] == unbroken["states"]


@pytest.mark.slow
def test_scheduler_gives_the_serial_result(run):
    from distributed import LocalCluster

    line = "scan h2.xyz --stretch 1,2,0.5,2,4"
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
    ) as cluster:
        assert run(f"{line} --scheduler {cluster.scheduler_address}")[:2] == run(line)[:2]
