"""The device's V2 primitives: abstract circuits in, and mitigated values or raw bits out."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from qiskit.primitives import (
    BaseEstimatorV2,
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    PubResult,
    SamplerPubResult,
)
from qiskit.primitives.containers import EstimatorPubLike, SamplerPubLike
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import PauliList, SparseObservable, SparsePauliOp
from scipy.sparse import csc_array

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.core.resources import check_shots, memory_limit
from qiskit_excited.runtime.batching import Measurement, Request, Setting
from qiskit_excited.runtime.compilation.circuits import Step, Template, parse_circuit
from qiskit_excited.runtime.interface import DevicePrimitive
from qiskit_excited.runtime.meter import interface_of
from qiskit_excited.runtime.runner import Runner
from qiskit_excited.sampling.counts import Counted, Tally, assignment_matrices, check_readout
from qiskit_excited.sampling.estimation import Bases, Pool, mitigate, on_wires
from qiskit_excited.sampling.lucj import FOR_SQD, read_lucj

# The calibration serves the whole run, so it needs enough shots even if the circuits have few.
_MIN_CALIBRATION_SHOTS = 1000
# The random stream that shuffles the shots. Stream 0 simulates the jobs.
_SHUFFLE_STREAM = 1
# A shot's outcome, and the copies of it that shuffling and unpacking make.
_BYTES_PER_SHOT = 24


def _finished(results: Sequence[PubResult]) -> PrimitiveJob:
    """A job that has already ended: ``run`` waits in the calling thread, so Ctrl-C works."""
    job = PrimitiveJob(PrimitiveResult, results, {"version": 2})
    job._submit()
    job.result()
    return job


class Observables(NamedTuple):
    """Observables in one state: identity terms, and coefficients of the strings of some bases."""

    constants: np.ndarray
    coefficients: csc_array
    bases: Bases

    @classmethod
    def of(cls, terms: Sequence[Mapping[str, float]], final_wires: Sequence[int]) -> "Observables":
        """For observables whose qubit ``i`` lies on wire ``final_wires[i]``."""
        sums, identity = [_pauli_sum(each) for each in terms], "I" * len(final_wires)
        # By weight and then by label, so that the bases do not depend on the order of the terms.
        labels = sorted(set().union(*sums) - {identity}, key=lambda each: (each.count("I"), each))
        columns = {label: column for column, label in enumerate([identity, *labels])}
        entries = [(i, columns[key], each[key]) for i, each in enumerate(sums) for key in each]
        table = np.reshape(entries, (-1, 3)).T
        matrix = csc_array((table[2], table[:2].astype(int)), shape=(len(sums), len(columns)))
        bases = Bases.of(on_wires(PauliList(list(columns))[1:], final_wires))
        return cls(matrix[:, [0]].toarray()[:, 0], matrix[:, 1:], bases)

    def estimated(
        self, measurements: Sequence[Measurement], extrapolator: str | None
    ) -> np.ndarray:
        """``evs``, ``stds``, ``evs_unmitigated`` and ``fit_failed``, from each basis's counts."""
        constants, coefficients, bases = self
        if not measurements:
            return np.array([constants, 0 * constants, constants, 0 * constants])
        by_factor = zip(*(each.tallies for each in measurements), strict=True)
        pools = [_pool(bases, tallies) for tallies in by_factor]
        # Each job has one calibration, which serves all of its bases.
        served: dict[Tally, list[np.ndarray]] = {}
        for measurement, members in zip(measurements, bases.members, strict=True):
            if measurement.calibration is not None:
                served.setdefault(measurement.calibration, []).append(members)
        by_job = [np.unique(np.concatenate(each)) for each in served.values()]
        zeros = _pool(Bases(bases.strings, bases.bases, by_job), list(served)) if served else None
        found = mitigate(pools, measurements[0].noise_factors, extrapolator, zeros)
        stds = found.stds(coefficients, len(measurements[0].tallies[0].counts))
        evs, raw = (constants + coefficients @ each for each in (found.values, found.unmitigated))
        return np.array([evs, stds, raw, abs(coefficients) @ found.failed.astype(float)])


def _pool(bases: Bases, tallies: Sequence[Tally]) -> Pool:
    return Pool(bases, [Counted(i, tally, bases.supports(i)) for i, tally in enumerate(tallies)])


def _pauli_sum(observable: Mapping[str, float]) -> Mapping[str, float]:
    """Expand projectors such as ``|0><0|``, which Qiskit's observables may hold."""
    if set("".join(observable)) <= set("IXYZ"):
        return observable
    expanded = SparsePauliOp.from_sparse_observable(
        SparseObservable.from_list(list(observable.items()))
    )
    return {label: coefficient.real for label, coefficient in expanded.simplify().to_list()}


# For each row of a PUB's parameter values, the entries of the flat result that it fills, and how.
_Points = list[tuple[np.ndarray, Observables]]


class DeviceEstimator(DevicePrimitive, BaseEstimatorV2):
    """A V2 estimator that compiles, mitigates and records. Get it from :class:`RuntimeDevice`."""

    def __init__(self, runner: Runner) -> None:
        super().__init__(runner, interface_of(runner))

    @property
    def default_precision(self) -> float:
        """One over the square root of the device's shots."""
        return 1 / math.sqrt(self.interface.default_shots)

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> PrimitiveJob:
        """Measure the PUBs, and wait for their results.

        Args:
            pubs: Abstract circuits with observables and parameter values, which broadcast.
            precision: Asks for ``1 / precision**2`` shots in each basis at each noise factor, for
                the PUBs that have no precision of their own.

        Returns:
            A finished job. Each PUB's data holds ``evs``, ``stds``, ``evs_unmitigated`` and
            ``fit_failed``, and its metadata ``shots`` and ``target_precision``.

        Raises:
            InputError: A PUB cannot run, or the journal is from a different run.
            ShotBudgetError: The call would exceed a cap or the allowance, and was not sent.
            DeviceError: A job failed, and sending it again cannot help.
        """
        precision = self.default_precision if precision is None else precision
        coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
        with self.runner.lock:
            plans = [self._plan(pub) for pub in coerced]
            measured = self.runner.measure([request for request, _ in plans])
        return _finished(list(map(self._result, coerced, plans, measured)))

    def _plan(self, pub: EstimatorPub) -> tuple[Request, _Points]:
        if not 0 < pub.precision < math.inf:
            raise InputError(f"A device needs a positive precision, not {pub.precision}.")
        self.runner.check_shots(shots := 1 / pub.precision / pub.precision)
        parsed, options = parse_circuit(pub.circuit, pub.parameter_values), self.runner.options
        compiled = self.runner.compiler.compile(parsed.template)
        observables = pub.observables.ravel().tolist()
        point_of_entry, observable_of_entry = (
            np.broadcast_to(np.arange(array.size).reshape(array.shape), pub.shape).ravel()
            for array in (pub.parameter_values, pub.observables)
        )
        known: dict[tuple[int, ...], Observables] = {}
        points, settings = [], []
        for index, angles in enumerate(parsed.angles):
            entries = np.flatnonzero(point_of_entry == index)
            if (wanted := tuple(observable_of_entry[entries])) not in known:
                known[wanted] = Observables.of(
                    [observables[i] for i in wanted], compiled.final_wires
                )
            points.append((entries, known[wanted]))
            settings += [Setting(compiled, angles, label) for label in known[wanted].bases.labels]
        # Without a two-qubit gate there is nothing to fold, so noise factors would waste shots.
        folds = options.mitigation == "zne" and settings and compiled.two_qubit_depth > 0
        request = Request(
            primitive="estimator",
            settings=settings,
            shots=math.ceil((1 - 1e-12) * shots),  # or rounding could make n + 1 of 1 / sqrt(n)
            noise_factors=tuple(options.noise_factors) if folds else (1,),
            twirl=options.mitigation != "none",
            coefficients=[terms[label] for terms in observables for label in sorted(terms)],
        )
        return request, points

    def _result(
        self, pub: EstimatorPub, plan: tuple[Request, _Points], measurements: list[Measurement]
    ) -> PubResult:
        (request, points), queue, fields = plan, iter(measurements), np.zeros((4, pub.size))
        # A circuit with nothing to fold may share a job with folded ones. Its repeats are averaged.
        extrapolator = self.interface.extrapolator if len(request.noise_factors) > 1 else None
        for entries, observables in points:
            own = list(islice(queue, len(observables.bases.members)))
            fields[:, entries] = observables.estimated(own, extrapolator)
        evs, stds, raw, failed = (field.reshape(pub.shape) for field in fields)
        data = DataBin(
            evs=evs, stds=stds, evs_unmitigated=raw, fit_failed=failed.astype(bool), shape=pub.shape
        )
        metadata = {
            "shots": measurements[0].tallies[0].shots if measurements else request.shots,
            "target_precision": pub.precision,
            "circuit_metadata": pub.circuit.metadata,
        }
        return PubResult(data, metadata)


class DeviceSampler(DevicePrimitive, BaseSamplerV2):
    """A V2 sampler that compiles, calibrates and records. Get it from :class:`RuntimeDevice`."""

    def __init__(self, runner: Runner) -> None:
        super().__init__(runner, interface_of(runner))
        # The assignment matrices of the wires that have been calibrated so far.
        self._readout = np.empty((0, 2, 2))

    @property
    def default_shots(self) -> int:
        """The device's shots."""
        return self.interface.default_shots

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> PrimitiveJob:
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
        with self.runner.lock:
            plans = [self._plan(pub) for pub in coerced]
            width = max((p.circuit.num_qubits for p in coerced if self._calibrates(p)), default=0)
            requests = [self._calibration(width), *(request for request, _ in plans)]
            rng = self.runner.random_generator(self.runner.usage.jobs, _SHUFFLE_STREAM)
            calibrated, *measured = self.runner.measure(requests)
            if calibrated:
                zeros, ones = (measurement.tallies[0] for measurement in calibrated)
                self._readout = assignment_matrices(zeros, ones, width)
            parts = zip(coerced, plans, measured, strict=True)
            return _finished([self._result(pub, wires, own, rng) for pub, (_, wires), own in parts])

    def _calibrates(self, pub: SamplerPub) -> bool:
        return self.interface.calibrates and not pub.circuit.metadata.get(FOR_SQD)

    def _plan(self, pub: SamplerPub) -> tuple[Request, dict[int, int]]:
        """A setting for each point, and the wire that each classical bit reads."""
        compiler, width = self.runner.compiler, pub.circuit.num_qubits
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
        wires = {bit: compiled.final_wires[qubit] for bit, qubit in measured.items()}
        return Request("sampler", settings, pub.shots), wires

    def _calibration(self, width: int) -> Request:
        """Prepare all zeros and all ones, unless every wire in use is calibrated already."""
        settings = []
        if width > len(self._readout):
            for steps in ((), tuple(Step("x", (wire,), ()) for wire in range(width))):
                compiled = self.runner.compiler.compile(Template(width, steps))
                settings.append(Setting(compiled, np.empty(0), "Z" * width))
        return Request("sampler", settings, max(self.default_shots, _MIN_CALIBRATION_SHOTS))

    def _result(
        self,
        pub: SamplerPub,
        wires: dict[int, int],
        measurements: list[Measurement],
        rng: np.random.Generator,
    ) -> SamplerPubResult:
        circuit = pub.circuit
        bits = np.zeros((pub.size, pub.shots, circuit.num_clbits), dtype=bool)
        for row, measurement in zip(bits, measurements, strict=True):
            (tally,) = measurement.tallies
            # Shots that were split between jobs are rounded up, so there may be a few too many.
            outcomes = rng.permutation(np.repeat(tally.outcomes, tally.counts.sum(0)))[: pub.shots]
            for bit, wire in wires.items():
                row[:, bit] = outcomes >> wire & 1
        bits = bits.reshape(*pub.shape, *bits.shape[1:])
        registers = {
            register.name: BitArray.from_bool_array(
                bits[..., [circuit.find_bit(bit).index for bit in register]], order="little"
            )
            for register in circuit.cregs
        }
        metadata = {"shots": pub.shots, "circuit_metadata": circuit.metadata}
        if self._calibrates(pub):
            matrices = metadata["readout_matrices"] = np.tile(np.eye(2), (circuit.num_clbits, 1, 1))
            matrices[list(wires)] = self._readout[list(wires.values())]
            check_readout(np.linalg.det(matrices), "classical bit")
        return SamplerPubResult(DataBin(**registers, shape=pub.shape), metadata)
