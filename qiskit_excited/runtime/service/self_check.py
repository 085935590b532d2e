"""Before anything is paid for, see that the installed Runtime behaves as we assume."""

from functools import cache
from importlib.metadata import version

import numpy as np
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Executor

from qiskit_excited.core.errors import DeviceError
from qiskit_excited.runtime.compilation.circuits import Step, Template
from qiskit_excited.runtime.compilation.compiler import Compiler
from qiskit_excited.runtime.compilation.snapshot import uncalibrated_chip
from qiskit_excited.runtime.jobs.batching import Job, Request, Setting
from qiskit_excited.runtime.messages import one_line
from qiskit_excited.runtime.service import programs
from qiskit_excited.runtime.service.templates import Destination

# Prepares the -1 eigenstate of Z, and the +1 eigenstates of X and Y, on wires 0, 1 and 2.
_STEPS = (
    Step("ry", (0,), (None,)),
    Step("h", (1,), ()),
    Step("rx", (2,), (np.pi / 2,)),
    Step("cx", (0, 1), ()),
    Step("z", (2,), ()),
)
_BASIS, _OUTCOME = "YXZ", 0b001


@cache
def check_runtime() -> None:
    """Run a twirled, folded job with one possible outcome in Runtime's local mode.

    That tests the order of wires, bases and randomisations, and how the twirling is reported.

    Raises:
        DeviceError: The job failed, or gave another outcome.
    """
    try:
        outcomes = _outcomes()
        fault = None if outcomes == [[_OUTCOME], [_OUTCOME], [0]] else "it gives the wrong bits"
    except Exception as error:
        fault = one_line(error)
    if fault:
        installed = " and ".join(f"{n} {version(n)}" for n in ("qiskit-ibm-runtime", "samplomatic"))
        raise DeviceError(
            f"Nothing was sent, because a local test job fails with {installed}: {fault}. "
            "Upgrade qiskit-excited, or install it again to get the versions that it asks for."
        )


def _outcomes() -> list[list[int]]:
    chip = uncalibrated_chip("check", (0, 1, 2), None)
    compiled = Compiler(chip, chip.qubits).compile(Template(3, _STEPS))
    request = Request("estimator", [Setting(compiled, np.array([np.pi]), _BASIS)], 64, (1, 3), True)
    job = Job(request, range(1), randomizations=8, shots_per_randomization=8)
    run = Executor(AerSimulator()).run
    handle = programs.submit(job, Destination(chip, False, is_whole_chip=True), run)
    return [tally.outcomes.tolist() for tally in programs.count_bits(job, handle.result())]
