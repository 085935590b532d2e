"""IBM's documented limits on a job's gates, and ours on its duration.

The first are from the guide "Job limits". Every randomisation counts here as a circuit of its own,
which is the strictest reading.
"""

from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.runtime.compilation.compiler import Compiled

# The control system's instructions for one qubit.
MAX_INSTRUCTIONS = 26_800_000
MAX_TWO_QUBIT_GATES = 5_000_000
# The service allows three hours, but a job that fails or overruns its limit loses all its shots.
MAX_SECONDS = 120

# IBM counts 2 instructions for sx and x, 1 for rz and a delay, 5 for a two-qubit gate, 10 for a
# measurement and 50 to initialise. Twirling adds 7 to a layer, and dynamical decoupling 7 more.
_ONE_QUBIT_GATE = 2
_TWO_QUBIT_LAYER = 5 + 7 + 7
_START_AND_END = 50 + 10 + 7 + 7


def max_shots(compiled: Compiled, noise_factor: int, repetition_delay: float) -> int:
    """How many shots of a circuit fit in one job's time."""
    return int(MAX_SECONDS / (compiled.seconds * noise_factor + repetition_delay))


def max_circuits(compiled: Compiled, noise_factor: int, copies: int) -> int:
    """How many settings of a circuit fit in one job, if each is loaded ``copies`` times.

    Raises:
        ProblemTooLargeError: Not even one does.
    """
    singles, pairs = compiled.busiest_counts
    layers = compiled.two_qubit_depth * noise_factor
    instructions = _START_AND_END + _ONE_QUBIT_GATE * singles + _TWO_QUBIT_LAYER * layers
    # The readout calibration is no larger than one more setting without gates.
    room = MAX_INSTRUCTIONS - copies * _START_AND_END
    count = min(room // instructions, MAX_TWO_QUBIT_GATES // max(pairs * noise_factor, 1)) // copies
    if count < 1:
        raise ProblemTooLargeError(
            f"A circuit of {pairs:,} two-qubit gates exceeds IBM's limit on the gates of a job."
        )
    return count
