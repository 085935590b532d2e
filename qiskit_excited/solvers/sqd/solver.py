"""`SQD`: the sampler proposes basis states, and the Hamiltonian is diagonalised among them."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.core.checks import (
    check_count,
    check_dimension,
    check_flag,
    check_positive,
    check_state_count,
    warn_unused,
)
from qiskit_excited.core.errors import (
    STOPS,
    ConvergenceWarning,
    InputError,
    stop_reason,
)
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.meter import check_shots
from qiskit_excited.core.units import CHEMICAL_ACCURACY
from qiskit_excited.evaluation.bit_strings import BitStringSource
from qiskit_excited.evaluation.choice import Primitives
from qiskit_excited.fermions.system import system_of
from qiskit_excited.search.task import Callback, Task
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.result import Findings
from qiskit_excited.solvers.sqd.growth import Goal, followed
from qiskit_excited.solvers.sqd.pipeline import Pipeline, Trace
from qiskit_excited.solvers.sqd.recovery import Batches
from qiskit_excited.solvers.sqd.result import SQDResult, sampling_record, summaries_of
from qiskit_excited.solvers.sqd.samples import SamplesLike
from qiskit_excited.solvers.sqd.sampling import Sampling, sampled
from qiskit_excited.solvers.sqd.screening import Screened, screen_molecule, screen_operator
from qiskit_excited.solvers.sqd.sizes import limits_for
from qiskit_excited.solvers.sqd.stage import Stage
from qiskit_excited.solvers.sqd.states import SubspaceStates
from qiskit_excited.solvers.sqd.subspaces.products.space import ProductSpace
from qiskit_excited.solvers.sqd.subspaces.qubits import QubitSpace
from qiskit_excited.solvers.sqd.subspaces.roots import Wanted
from qiskit_excited.workers.dispatch import check_executor

# As shares of the energy scale, which is 1 hartree for a molecule. By default growth aims at the
# first missing energy, and a state has converged at the second.
_DEFAULT_AIM, _DEFAULT_TOLERANCE = 1.5e-4, CHEMICAL_ACCURACY
# The residual of the final roots. An optimisation of the orbitals needs the second.
_RESIDUAL, _RESIDUAL_IN_A_SERIES = 5e-4, 1e-5
# A residual leaves an error of its square over the gap, which must not exceed a tight tolerance
# even for a gap of this share of the energy scale.
_NARROW_GAP = 0.01
# A dry run needs states only to learn which jobs would follow.
_DRY_RUN_STRINGS = 130


class _Kept(NamedTuple):
    """What the next step of an orbital optimisation takes over, in place of new shots."""

    labels: tuple[int, ...]
    sampling: Sampling
    stage: Stage


class SQD(Solver):
    """Sample-based quantum diagonalisation, for problems too large to measure energies on.

    The sampler only proposes basis states. This computer repairs them, diagonalises the Hamiltonian
    among them, and by default adds more by perturbation theory. To show what the samples were
    worth, it then does the same with random bit strings.

    In a bit string, qubit 0 comes last. For a molecule, or a Hubbard model with a filling, the bits
    are the occupations, whatever the mapper: the right half holds the spin-up orbitals and the left
    half the spin-down ones, each with the first orbital last. An FCIDUMP's orbitals count in the
    file's order.

    Args:
        sampler: Any V2 sampler; a noiseless simulation by default.
        k: How many states to find.
        samples: Bit strings that were measured elsewhere: counts, a ``BitArray``, a sampler's
            result, an array with a row of bits for each shot, or the path of a file.
        circuits: Circuits to sample. By default a molecule gets LUCJ circuits from CCSD, which need
            the extra ``sqd``, and a bare operator gets short time evolutions.
        shots: For each circuit. By default the sampler's own number, or 10,000 without one.
        grow: Whether to enlarge the subspace classically.
        max_strings: The most strings of each spin; for a bare operator, the most basis states.
        max_memory: The most memory to use, in gigabytes. It sets the size if that is not given.
        batches: How many subspaces are drawn from the samples in each round of recovery.
        executor: Any ``concurrent.futures.Executor``, to solve the batches in parallel.
        tolerance: The energy that a converged state may lack, to second order, and at which growth
            ends. By default growth aims at 0.15 mHa, and 1.6 mHa counts as converged.
        seed: Makes the run repeatable.
        callback: Called after each subspace as ``callback(count, [], energy, metadata, 1)``, with
            the mean energy of its states.

    Returns:
        From ``compute_eigenvalues``, an `SQDResult`.

    Raises:
        InputError: A setting or the samples cannot be used, or the subspace is too large.
        DeviceError: The sampler's job failed, or would exceed its budget.

    Example:
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> operator = SparsePauliOp(["ZZI", "IZZ", "IXI"], [-1, -1, 0.5])
        >>> solver = SQD(k=2, samples={"000": 60, "010": 5, "111": 35}, grow=False, tolerance=0.1)
        >>> solver.compute_eigenvalues(operator).eigenvalues.round(4)
        array([-2.0616, -2.    ])
    """

    def __init__(
        self,
        sampler: BaseSamplerV2 | None = None,
        *,
        k: int = 2,
        samples: SamplesLike | None = None,
        circuits: QuantumCircuit | Sequence[QuantumCircuit] | None = None,
        shots: int | None = None,
        grow: bool = True,
        max_strings: int | None = None,
        max_memory: float | None = None,
        batches: int = 2,
        executor: Executor | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(None, k=k, tolerance=tolerance, seed=seed, callback=callback)
        self.sampler, self.samples, self.circuits, self.shots = sampler, samples, circuits, shots
        self.grow, self.max_strings, self.max_memory = grow, max_strings, max_memory
        self.batches, self.executor = batches, executor

    @classmethod
    def from_problem(
        cls,
        problem: ElectronicStructureProblem,
        mapper: QubitMapper | None = None,
        *,
        k: int,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        seed: int | None = None,
        multiplicity: int | None = None,
        irrep: str | None = None,
        **options: Any,
    ) -> Self:
        """Set up for a molecule, whose subspaces are products of up strings and down strings.

        Args:
            problem: The molecule, with up to 32 orbitals.
            mapper: The mapper that will make the operators. It changes no circuit.
            k: How many states to find.
            estimator: Never used. It is taken so that all methods can be called alike.
            sampler: Any V2 sampler; a noiseless simulation by default.
            seed: Makes the run repeatable.
            multiplicity: Only states with this 2S + 1.
            irrep: Only states of this irrep.
            options: Further arguments of the constructor.

        Returns:
            A solver for the problem's Hamiltonian under that mapper.

        Raises:
            InputError: An argument cannot be used, or no state has this multiplicity and irrep.
        """
        if not isinstance(estimator, BaseEstimatorV2 | None):
            raise InputError(f"estimator must be a BaseEstimatorV2, not {type(estimator).__name__}")
        warn_unused(
            "on SQD, which needs a sampler", estimator=estimator is not None and sampler is None
        )
        system = system_of(problem, mapper, is_sparse=True)
        check_state_count(check_count("k", k))
        system.check_dimension(k, multiplicity, irrep)
        system.warn_of_tapering()
        return cls(sampler, k=k, seed=seed, **options)._select(system, multiplicity, irrep)

    def _prepare(self, operator: BaseOperator) -> Task:
        return self._task(operator, Primitives(None))

    def _solve(self, task: Task) -> SQDResult:
        shots = None if self.shots is None else check_count("shots", self.shots)
        check_shots(shots or 0)
        sampling_rng, screening_rng, recovery_rng, control_rng = task.rng.spawn(4)
        source = BitStringSource(self.sampler, shots, sampling_rng)
        pipeline = self._pipeline(task, screening_rng, source.is_dry_run)
        kept: _Kept | None = task.warm.subspace
        if kept is None:
            sampling = sampled(task, pipeline.screened, source, self.samples, self.circuits)
        else:
            sampling = kept.sampling
        if not sampling.circuits:
            unused = {"sampler": self.sampler is not None, "shots": shots is not None}
            warn_unused("when samples are given", **unused)

        def report(stage: Stage) -> None:
            task.progress.report(np.empty(0), stage.quality[1], 0.0)

        trace, control, stopped = Trace(report=report), Trace(), None
        try:
            if kept is None:
                pipeline.run(sampling.samples, recovery_rng, trace)
            else:
                self._continue(task, pipeline, kept, trace)
            if not (task.warm.is_kept or source.is_dry_run):
                control = pipeline.control(sampling.samples, trace, control_rng)
        except STOPS as stop:
            if trace.latest is None or not trace.latest.lowest:
                raise
            stopped = stop_reason(stop)
        if task.warm.is_kept and task.system and trace.latest:
            task.warm.subspace = _Kept(task.system.labels, sampling, trace.latest)
        return self._result(task, pipeline, sampling, trace, control, stopped, source.is_dry_run)

    def _pipeline(self, task: Task, rng: np.random.Generator, is_dry_run: bool) -> Pipeline:
        """Check every setting, so that nothing fails once shots were spent."""
        wanted, screened = self._screened(task, rng)
        grows, scale = check_flag("grow", self.grow), wanted.space.energy_scale
        limits = limits_for(wanted, self.max_strings, self.max_memory, grows=grows)
        if is_dry_run and max(limits.final) > (few := max(_DRY_RUN_STRINGS, self.k)):
            limits = limits_for(wanted, few, None, grows=grows)
        batches = Batches(
            check_count("batches", self.batches), limits.sampled, check_executor(self.executor)
        )
        aim = (
            _DEFAULT_AIM * scale
            if self.tolerance is None
            else check_positive("tolerance", self.tolerance)
        )
        residual = _RESIDUAL_IN_A_SERIES if task.warm.is_kept else _RESIDUAL
        residual = min(residual, (_NARROW_GAP * aim / scale) ** 0.5)
        return Pipeline(wanted, screened, batches, Goal(limits.final, aim, residual), grows)

    def _screened(self, task: Task, rng: np.random.Generator) -> tuple[Wanted, Screened]:
        if (system := task.system) is None:
            check_dimension(self.k, 2**task.hamiltonian.num_qubits)
            qubits = QubitSpace(task.hamiltonian, task.resolution)
            return Wanted(qubits, self.k), screen_operator(qubits, self.k, rng)
        if (offset := task.hamiltonian.offset_from(system.hamiltonian)) is None:
            raise InputError(
                "operator is not the problem's Hamiltonian under the solver's mapper, and SQD "
                "works on the problem's integrals; for another, make it without from_problem"
            )
        blocks = system.select(self._multiplicity, self._irrep)
        system.check_dimension(self.k, self._multiplicity, self._irrep)
        space = ProductSpace(system, blocks, offset)
        return Wanted(space, self.k, self._multiplicity), screen_molecule(system, blocks, self.k)

    def _continue(self, task: Task, pipeline: Pipeline, kept: _Kept, trace: Trace) -> None:
        """Go on from the last step's strings, which suit orbitals that have moved a little."""
        assert task.system is not None
        # A sector's label means something else once a hidden symmetry has come or gone.
        start = kept.stage if kept.labels == task.system.labels else kept.stage._replace(roots=[])
        if task.warm.rough_gain is not None and start.roots and len(start.lowest) == self.k:
            trace.follow(followed(pipeline.wanted, start, pipeline.goal))
        else:
            pipeline.finish(start, trace)

    def _result(
        self,
        task: Task,
        pipeline: Pipeline,
        sampling: Sampling,
        trace: Trace,
        control: Trace,
        stopped: str | None,
        is_dry_run: bool,
    ) -> SQDResult:
        stage, system, wanted = trace.latest, task.system, pipeline.wanted
        advice = "a larger max_strings (--max-strings) would help"
        if not pipeline.grows:
            advice = "growth, or more samples, would help"
            advice += ", and check the order of the bits" * sampling.is_users
        if stage is None or not stage.lowest:
            raise InputError(f"the subspace holds no state of the wanted symmetry; {advice}")
        tolerance = self.tolerance or _DEFAULT_TOLERANCE * wanted.space.energy_scale
        summaries = summaries_of(trace, control, tolerance, advice, system)
        if is_dry_run:
            summaries = [summary._replace(doubt=None) for summary in summaries]
        states = SubspaceStates(
            [root.vector for root in stage.lowest],
            Estimates(stage.energies[None]),
            summaries,
            task.hamiltonian.num_qubits,
            (system.encoding, system.spin_squared) if system else None,
        )
        remarks: tuple[Warning, ...] = ()
        if len(summaries) < self.k and not stopped:
            message = f"the subspace holds only {len(summaries)} of the {self.k} states; {advice}"
            remarks = (ConvergenceWarning(message),)
        record = sampling.record | sampling_record(pipeline, trace, control)
        findings = Findings(
            states, stopped, task.progress.num_evaluations, warnings=remarks, sampling=record
        )
        return SQDResult(findings, stage.lowest, sampling)
