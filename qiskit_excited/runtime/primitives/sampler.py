"""The device's sampler: abstract circuits in, raw bits and their readout errors out."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, SamplerPubResult
from qiskit.primitives.containers import SamplerPubLike
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.core.meter import check_shots
from qiskit_excited.core.resources import memory_limit
from qiskit_excited.runtime.compilation.circuits import Step, Template, parse_circuit
from qiskit_excited.runtime.jobs.batching import Measurement, Request, Setting
from qiskit_excited.runtime.mitigation.readout import assignment_matrices, check_invertible
from qiskit_excited.runtime.primitives.base import DevicePrimitive, FinishedJob
from qiskit_excited.sampling.lucj import FOR_SQD, read_lucj

# The calibration serves the whole run, so it needs enough shots even if the circuits have few.
_MIN_CALIBRATION_SHOTS = 1000
# The random stream that shuffles the shots. Stream 0 simulates the jobs.
_SHUFFLE_STREAM = 1
# A shot's outcome, and the copies of it that shuffling and unpacking make.
_BYTES_PER_SHOT = 24


@dataclass(frozen=True)
class _Task:
    """A compiled PUB: a setting for each point, and the wire that each classical bit reads."""

    pub: SamplerPub
    request: Request
    wires: dict[int, int]
    is_calibrated: bool


class DeviceSampler(DevicePrimitive, BaseSamplerV2):
    """A V2 sampler that compiles, calibrates and records. Get it from :class:`RuntimeDevice`."""

    # The assignment matrices of the wires that have been calibrated so far.
    _readout: np.ndarray = np.empty((0, 2, 2))

    @property
    def default_shots(self) -> int:
        """The device's shots."""
        return self._options.shots

    def coupled_orbitals(self, num_orbitals: int) -> tuple[int, ...]:
        """The orbitals p for which an LUCJ circuit can cheaply couple qubits p and n + p.

        They depend only on the chip as it was when the run began, and always include 0.

        Raises:
            ProblemTooLargeError: The chip, or an outcome's integer, has no room for 2n qubits.
        """
        return self._runner.compiler.coupled_orbitals(num_orbitals)

    def planned(self, key: Sequence[float], decide: Callable[[], Any]) -> Any:
        """The JSON value that the journal holds with the next job, or else ``decide()``'s."""
        return self._runner.planned(key, decide)

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> FinishedJob:
        """Sample the PUBs, and wait for their results.

        Args:
            pubs: Abstract circuits that end in measurements, with parameter values.
            shots: The shots of the PUBs that have none of their own.

        Returns:
            A finished job. Each PUB's data holds the raw bits of each register, the shots in random
            order. Unless mitigation is ``"none"``, its metadata holds ``readout_matrices``, of
            shape (classical bits, 2, 2): the measured P(read i | true j) of each bit. A circuit
            with ``metadata["for_sqd"]`` is not calibrated, and has none.

        Raises:
            InputError: A PUB cannot run, or the journal is from a different run.
            ShotBudgetError: The call would exceed a cap or the allowance, and was not sent.
            DeviceError: A job failed, and sending it again cannot help.
        """
        shots = self.default_shots if shots is None else shots
        coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
        with self._runner.lock:
            tasks = [self._plan(pub) for pub in coerced]
            calibration = self._calibration_request(tasks)
            rng = self._runner.random_generator(self._runner.usage.jobs, _SHUFFLE_STREAM)
            calibrated, *measured = self._runner.measure([calibration, *(t.request for t in tasks)])
            if calibrated:
                zeros, ones = (measurement.tallies[0] for measurement in calibrated)
                self._readout = assignment_matrices(zeros, ones, len(calibration.settings[0].basis))
            pairs = zip(tasks, measured, strict=True)
            return FinishedJob([self._combine(task, own, rng) for task, own in pairs])

    def _plan(self, pub: SamplerPub) -> _Task:
        compiler, width = self._runner.compiler, pub.circuit.num_qubits
        check_shots(pub.shots)
        if pub.size * pub.shots * (_BYTES_PER_SHOT + 2 * pub.circuit.num_clbits) > memory_limit():
            raise ProblemTooLargeError(
                f"The bits of {pub.size * pub.shots:,} shots would not fit in the memory."
            )
        for_sqd = bool(pub.circuit.metadata.get(FOR_SQD))
        if for_sqd and (lucj := read_lucj(pub.circuit)) is not None:
            compiled, points = compiler.compile_lucj(lucj), np.empty((pub.size, 0))
            measured = {qubit: qubit for qubit in range(width)}
        else:
            parsed = parse_circuit(pub.circuit, pub.parameter_values)
            if not (measured := parsed.measured):
                raise InputError("A circuit for the sampler measures nothing.")
            compiled, points = compiler.compile(parsed.template), parsed.angles
        settings = [Setting(compiled, angles, "Z" * width, for_sqd=for_sqd) for angles in points]
        return _Task(
            pub,
            request=Request("sampler", settings, pub.shots),
            wires={bit: compiled.final_wires[qubit] for bit, qubit in measured.items()},
            is_calibrated=self._options.mitigation != "none" and not for_sqd,
        )

    def _calibration_request(self, tasks: list[_Task]) -> Request:
        """Prepare all zeros and all ones, unless every wire in use is calibrated already."""
        width = max((t.pub.circuit.num_qubits for t in tasks if t.is_calibrated), default=0)
        settings = []
        if width > len(self._readout):
            flips = tuple(Step("x", (wire,), ()) for wire in range(width))
            for steps in ((), flips):
                compiled = self._runner.compiler.compile(Template(width, steps))
                settings.append(Setting(compiled, np.empty(0), "Z" * width))
        return Request("sampler", settings, max(self.default_shots, _MIN_CALIBRATION_SHOTS))

    def _combine(
        self, task: _Task, measurements: list[Measurement], rng: np.random.Generator
    ) -> SamplerPubResult:
        pub, circuit = task.pub, task.pub.circuit
        outcomes = np.empty((len(measurements), pub.shots), dtype=np.int64)
        for row, measurement in zip(outcomes, measurements, strict=True):
            (tally,) = measurement.tallies
            # Shots that were split between jobs are rounded up, so there may be a few too many.
            row[:] = rng.permutation(np.repeat(tally.outcomes, tally.counts.sum(0)))[: pub.shots]
        bits = np.zeros((*pub.shape, pub.shots, circuit.num_clbits), dtype=bool)
        for bit, wire in task.wires.items():
            bits[..., bit] = (outcomes >> wire & 1).reshape(bits.shape[:-1])
        registers = {
            register.name: BitArray.from_bool_array(
                bits[..., [circuit.find_bit(bit).index for bit in register]], order="little"
            )
            for register in circuit.cregs
        }
        metadata = {"shots": pub.shots, "circuit_metadata": circuit.metadata}
        if task.is_calibrated:
            metadata["readout_matrices"] = self._matrices_of(task)
        return SamplerPubResult(DataBin(**registers, shape=pub.shape), metadata)

    def _matrices_of(self, task: _Task) -> np.ndarray:
        matrices = np.tile(np.eye(2), (task.pub.circuit.num_clbits, 1, 1))
        matrices[list(task.wires)] = self._readout[list(task.wires.values())]
        check_invertible(matrices)
        return matrices
