"""A small adaptive program to kill and restart: ``python descent.py JOURNAL [JOB]``.

With a job's position given, it kills itself with SIGKILL in the middle of that job.
"""

import os
import signal
import sys

from qiskit.circuit import Parameter, QuantumCircuit

from qiskit_excited import RuntimeDevice
from qiskit_excited.runtime.service import programs


def descend(journal, seed=7):
    """Each job depends on the noise of those before it."""
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("angle"), 0)
    circuit.cx(0, 1)
    circuit.measure_all()
    with RuntimeDevice("fake_manila", shots=1000, seed=seed, journal=journal) as device:
        angle, history = 1.0, []
        for _ in range(2):
            angle += float(device.estimator.run([(circuit, "XX", [angle])]).result()[0].data.evs)
            bits = device.sampler.run([(circuit, [angle])]).result()[0].data.meas
            angle += bits.array[:100].mean() / 10
            history.append(float(angle))
    return history, device.usage


def _die_in_job(position):
    count_bits, positions = programs.count_bits, iter(range(100))

    def count_or_die(*arguments):
        if next(positions) == position:
            os.kill(os.getpid(), signal.SIGKILL)
        return count_bits(*arguments)

    programs.count_bits = count_or_die


if __name__ == "__main__":
    if len(sys.argv) > 2:
        _die_in_job(int(sys.argv[2]))
    print(descend(sys.argv[1])[0])
