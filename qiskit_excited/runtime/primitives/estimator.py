"""The device's estimator: abstract circuits in, mitigated expectation values out."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, DataBin, PubResult
from qiskit.primitives.containers import EstimatorPubLike
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_excited.core.errors import InputError, ShotBudgetError
from qiskit_excited.runtime.compilation.circuits import parse_circuit
from qiskit_excited.runtime.compilation.compiler import Compiled
from qiskit_excited.runtime.jobs.batching import Measurement, Request, Setting
from qiskit_excited.runtime.mitigation.expectations import estimate
from qiskit_excited.runtime.mitigation.observables import MeasurementPlan, plan_measurement
from qiskit_excited.runtime.primitives.base import DevicePrimitive, FinishedJob
from qiskit_excited.runtime.primitives.meter import DeviceMeter
from qiskit_excited.runtime.primitives.rehearsal import RefusedError, check_training

# Without this, rounding can turn a precision of 1 / sqrt(n) into n + 1 shots.
_ROUNDING_ALLOWANCE = 1e-12


@dataclass(frozen=True)
class _Point:
    """One row of parameter values, and the entries of the flattened result that it fills."""

    angles: np.ndarray
    entries: np.ndarray
    plan: MeasurementPlan


@dataclass(frozen=True)
class _Task:
    """A compiled PUB. Its request has a setting for each basis of each point, in that order."""

    pub: EstimatorPub
    points: list[_Point]
    request: Request


class DeviceEstimator(DevicePrimitive, BaseEstimatorV2):
    """A V2 estimator that compiles, mitigates and records. Get it from :class:`RuntimeDevice`."""

    # Makes a device like this one's that sends nothing, with these caps on minutes and shots.
    dry_twin: Callable[[float, int | None], Any]

    @property
    def num_qubits(self) -> int:
        """Those of the chip."""
        return int(self._runner.compiler.chip.target.num_qubits)

    @contextmanager
    def forecast_by(self, rehearse: Callable[[Any], str | None]) -> Iterator[None]:
        """Under a cap on time, rehearse this block's training before its first new job.

        ``rehearse`` does the work on a dry device, and returns why it stopped early, if it did.
        The block raises a `ShotBudgetError` if the work would exceed a cap, or give only noise.
        """
        runner, options = self._runner, self._options
        minutes, shots = (options.minutes or 0) - runner.cost.seconds / 60, options.max_shots
        shots = shots and shots - runner.usage.shots
        if minutes > 0 and shots != 0 and not options.dry_run:
            runner.forecast = lambda: check_training(self.dry_twin(minutes, shots), rehearse)
        try:
            yield
        except RefusedError as refusal:
            raise ShotBudgetError(str(refusal)) from None
        finally:
            runner.forecast = None

    @cached_property
    def meter(self) -> DeviceMeter:
        """What the solvers use beyond a plain estimator: planned shots, and biases."""
        return DeviceMeter(self._runner, self._options)

    @property
    def default_precision(self) -> float:
        """One over the square root of the device's shots."""
        return 1 / math.sqrt(self._options.shots)

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> FinishedJob:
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
        with self._runner.lock:
            tasks = [self._plan(pub) for pub in coerced]
            measured = self._runner.measure([task.request for task in tasks])
        return FinishedJob(list(map(self._combine, tasks, measured)))

    def _plan(self, pub: EstimatorPub) -> _Task:
        if not 0 < pub.precision < math.inf:
            raise InputError(f"A device needs a positive precision, not {pub.precision}.")
        self._runner.check_shots(1 / pub.precision / pub.precision)
        parsed = parse_circuit(pub.circuit, pub.parameter_values)
        compiled = self._runner.compiler.compile(parsed.template)
        observables = pub.observables.ravel().tolist()
        point_of_entry, observable_of_entry = (
            np.broadcast_to(np.arange(array.size).reshape(array.shape), pub.shape).ravel()
            for array in (pub.parameter_values, pub.observables)
        )
        plans: dict[tuple[int, ...], MeasurementPlan] = {}
        points = []
        for index, angles in enumerate(parsed.angles):
            entries = np.flatnonzero(point_of_entry == index)
            wanted = tuple(observable_of_entry[entries])
            if wanted not in plans:
                chosen = [observables[observable] for observable in wanted]
                plans[wanted] = plan_measurement(chosen, compiled.final_wires)
            points.append(_Point(angles, entries, plans[wanted]))
        return _Task(pub, points, self._request(pub, compiled, points))

    def _request(self, pub: EstimatorPub, compiled: Compiled, points: list[_Point]) -> Request:
        settings = [Setting(compiled, p.angles, basis) for p in points for basis in p.plan.bases]
        # Without a two-qubit gate there is nothing to fold, so noise factors would waste shots.
        folds = self._options.mitigation == "zne" and settings and compiled.two_qubit_depth > 0
        observables = pub.observables.ravel().tolist()
        return Request(
            primitive="estimator",
            settings=settings,
            shots=math.ceil((1 - _ROUNDING_ALLOWANCE) / pub.precision**2),
            noise_factors=tuple(self._options.noise_factors) if folds else (1,),
            twirl=self._options.mitigation != "none",
            coefficients=[terms[label] for terms in observables for label in sorted(terms)],
        )

    def _combine(self, task: _Task, measurements: list[Measurement]) -> PubResult:
        # A circuit with nothing to fold may share a job with folded ones. Its repeats are averaged.
        extrapolator = self._options.extrapolator if len(task.request.noise_factors) > 1 else None
        fields = {name: np.zeros(task.pub.shape) for name in ("evs", "stds", "evs_unmitigated")}
        fields["fit_failed"] = np.zeros(task.pub.shape, dtype=bool)
        queue = iter(measurements)
        for point in task.points:
            own = list(islice(queue, len(point.plan.bases)))
            estimates = estimate(point.plan, own, extrapolator)
            for name, array in fields.items():
                array.flat[point.entries] = getattr(estimates, name)
        shots = measurements[0].tallies[0].shots if measurements else task.request.shots
        metadata = {
            "shots": shots,
            "target_precision": task.pub.precision,
            "circuit_metadata": task.pub.circuit.metadata,
        }
        return PubResult(DataBin(**fields, shape=task.pub.shape), metadata)
