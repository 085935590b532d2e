"""The device's estimator: abstract circuits in, mitigated expectation values out."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from qiskit.primitives import BaseEstimatorV2, DataBin, PubResult
from qiskit.primitives.containers import EstimatorPubLike
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_excited.core.errors import InputError
from qiskit_excited.runtime.compilation.circuits import read_content
from qiskit_excited.runtime.compilation.compiler import Compiled
from qiskit_excited.runtime.jobs.batching import Measurement, Request, Setting
from qiskit_excited.runtime.mitigation.expectations import estimate
from qiskit_excited.runtime.mitigation.observables import Plan, plan_measurement
from qiskit_excited.runtime.primitives.base import DevicePrimitive, FinishedJob


@dataclass(frozen=True)
class _Point:
    """One row of parameter values, and the cells of the flattened result that it fills."""

    angles: np.ndarray
    cells: np.ndarray
    plan: Plan


@dataclass(frozen=True)
class _Task:
    """A PUB, compiled and planned."""

    pub: EstimatorPub
    shots: int
    compiled: Compiled
    points: list[_Point]

    def settings(self) -> list[Setting]:
        return [
            Setting(self.compiled, p.angles, basis) for p in self.points for basis in p.plan.bases
        ]

    def coefficients(self) -> list[float]:
        observables = self.pub.observables.ravel().tolist()
        return [terms[label] for terms in observables for label in sorted(terms)]


class DeviceEstimator(DevicePrimitive, BaseEstimatorV2):
    """A V2 estimator that compiles, mitigates and records. Get it from :class:`RuntimeDevice`."""

    @property
    def default_precision(self) -> float:
        """One over the square root of the device's shots."""
        return 1 / math.sqrt(self._options.shots)

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> FinishedJob:
        """Measure the PUBs, and return when their results are there.

        Args:
            pubs: Abstract circuits with observables and parameter values, which broadcast.
            precision: Asks for ``1 / precision**2`` shots in each basis at each noise factor, for
                the PUBs that have no precision of their own.

        Returns:
            A finished job. Each PUB's data holds ``evs``, ``stds``, ``evs_unmitigated`` and
            ``fit_failed``, and its metadata ``shots`` and ``target_precision``.

        Raises:
            InputError: A PUB cannot run, or the journal is from a different run.
            ShotBudgetError: The call would exceed ``max_shots``; nothing of it was sent.
            DeviceError: A job failed for good.
        """
        precision = self.default_precision if precision is None else precision
        coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
        with self._runner.lock:
            tasks = [self._plan(pub) for pub in coerced]
            requests = {
                shots: self._request([task for task in tasks if task.shots == shots])
                for shots in dict.fromkeys(task.shots for task in tasks)
            }
            measured = self._runner.measure(list(requests.values()))
        queues = dict(zip(requests, map(iter, measured), strict=True))
        return FinishedJob([self._combine(t, requests[t.shots], queues[t.shots]) for t in tasks])

    def _plan(self, pub: EstimatorPub) -> _Task:
        if not 0 < pub.precision < math.inf:
            raise InputError(f"A device needs a positive precision, not {pub.precision}.")
        # The allowance keeps 1 / sqrt(n) from turning into n + 1 shots.
        shots = math.ceil((1 - 1e-12) / pub.precision**2)
        content = read_content(pub.circuit, pub.parameter_values)
        compiled = self._runner.compiler.compile(content.skeleton)
        observables = pub.observables.ravel().tolist()
        point_of_cell, observable_of_cell = (
            np.broadcast_to(np.arange(array.size).reshape(array.shape), pub.shape).ravel()
            for array in (pub.parameter_values, pub.observables)
        )
        plans: dict[tuple[int, ...], Plan] = {}
        points = []
        for index, angles in enumerate(content.angles):
            cells = np.flatnonzero(point_of_cell == index)
            wanted = tuple(observable_of_cell[cells])
            if wanted not in plans:
                chosen = [observables[observable] for observable in wanted]
                plans[wanted] = plan_measurement(chosen, compiled.final_wires)
            points.append(_Point(angles, cells, plans[wanted]))
        return _Task(pub, shots, compiled, points)

    def _request(self, tasks: list[_Task]) -> Request:
        settings = [setting for task in tasks for setting in task.settings()]
        # Without a two-qubit gate there is nothing to fold, and noise factors would only cost.
        folds = self._options.mitigation == "zne" and any(
            setting.compiled.two_qubit_depth for setting in settings
        )
        return Request(
            primitive="estimator",
            settings=settings,
            shots=tasks[0].shots,
            noise_factors=tuple(self._options.noise_factors) if folds else (1,),
            twirl=self._options.mitigation != "none",
            coefficients=[coefficient for task in tasks for coefficient in task.coefficients()],
        )

    def _combine(self, task: _Task, request: Request, queue: Iterator[Measurement]) -> PubResult:
        folded = len(request.noise_factors) > 1 and task.compiled.two_qubit_depth > 0
        extrapolator = self._options.extrapolator if folded else None
        fields = {name: np.zeros(task.pub.shape) for name in ("evs", "stds", "evs_unmitigated")}
        fields["fit_failed"] = np.zeros(task.pub.shape, dtype=bool)
        shots = task.shots
        for point in task.points:
            measurements = list(islice(queue, len(point.plan.bases)))
            estimates = estimate(point.plan, measurements, request.noise_factors, extrapolator)
            for name, array in fields.items():
                array.flat[point.cells] = getattr(estimates, name)
            if measurements:
                shots = measurements[0].tallies[0].shots
        metadata = {
            "shots": shots,
            "target_precision": task.pub.precision,
            "circuit_metadata": task.pub.circuit.metadata,
        }
        return PubResult(DataBin(**fields, shape=task.pub.shape), metadata)
