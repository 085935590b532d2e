"""`SQD`: the sampler proposes basis states, and the Hamiltonian is diagonalised among them."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, Self, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.checks import (
    check_callback,
    check_count,
    check_dimension,
    check_flag,
    check_positive,
    check_state_count,
    warn_unused,
)
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.progress import progress_if_long
from qiskit_excited.core.resources import check_shots, single_threaded_blas
from qiskit_excited.core.units import CHEMICAL_ACCURACY
from qiskit_excited.evaluation.bit_strings import BitStringSource
from qiskit_excited.evaluation.choice import Primitives, runs_circuits
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.task import Callback, Progress, Task
from qiskit_excited.search.warm_start import WarmStart
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.result import ExcitedStatesResult
from qiskit_excited.solvers.sqd.determinants import ProductSpace
from qiskit_excited.solvers.sqd.pipeline import run
from qiskit_excited.solvers.sqd.plan import Plan, low_bit_strings, low_determinants, subspace_sizes
from qiskit_excited.solvers.sqd.qubits import QubitSpace
from qiskit_excited.solvers.sqd.result import SQDResult, result_of
from qiskit_excited.solvers.sqd.roots import Stage, Wanted
from qiskit_excited.solvers.sqd.samples import SamplesLike
from qiskit_excited.solvers.sqd.sampling import sampled
from qiskit_excited.workers.dispatch import check_executor

_Target = ElectronicSystem | PauliSum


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
    def find_states(
        cls,
        target: ElectronicSystem | BaseOperator,
        *,
        warm: WarmStart | None = None,
        **options: Any,
    ) -> ExcitedStatesResult:
        """As for any method. Electrons are solved from their integrals, with no qubit operator."""
        if not isinstance(target, ElectronicSystem):
            return super().find_states(target, warm=warm, **options)
        solver = cls.from_problem(target, **options)
        is_long = runs_circuits(None, solver.sampler)
        with progress_if_long(is_wanted=is_long), single_threaded_blas():
            return solver._find(target, warm or WarmStart())

    @classmethod
    def _create(
        cls, estimator: BaseEstimatorV2 | None, sampler: BaseSamplerV2 | None, **options: Any
    ) -> Self:
        if not isinstance(estimator, BaseEstimatorV2 | None):
            raise InputError(f"estimator must be a BaseEstimatorV2, not {type(estimator).__name__}")
        is_unused = estimator is not None and sampler is None
        warn_unused("on SQD, which needs a sampler", estimator=is_unused)
        return cls(sampler, **options)

    def _set_molecule(
        self, system: ElectronicSystem, multiplicity: int | None, irrep: str | None
    ) -> None:
        """No state is held whole, so the number of determinants is no limit."""
        check_state_count(check_count("k", self.k))
        system.select(multiplicity, irrep, self.k)
        system.warn_of_tapering()
        self._select(system, multiplicity, irrep)

    def _prepare(self, operator: BaseOperator) -> Task:
        return self._task(operator, Primitives(None))

    def _solve(self, task: Task) -> SQDResult:
        if task.system is None:
            return self._find(task.hamiltonian, task.warm, scale=task.resolution)
        if (offset := task.hamiltonian.offset_from(task.system.hamiltonian)) is None:
            raise InputError(
                "operator is not the problem's Hamiltonian under the solver's mapper, and SQD "
                "works on the problem's integrals; for another, make it without from_problem"
            )
        return self._find(task.system, task.warm, offset=offset)

    def _find(
        self, target: _Target, warm: WarmStart, offset: float = 0, scale: float = 1
    ) -> SQDResult:
        """The whole method. All settings are checked first, so nothing fails after the shots."""
        check_callback(self.callback)
        seed = None if self.seed is None else check_count("seed", self.seed, 0)
        sampling_rng, search_rng, recovery_rng, control_rng = np.random.default_rng(seed).spawn(4)
        shots = None if self.shots is None else check_count("shots", self.shots)
        check_shots(shots or 0)
        source = BitStringSource(self.sampler, shots, sampling_rng)
        system = target if isinstance(target, ElectronicSystem) else None
        if isinstance(target, PauliSum):
            check_dimension(self.k, 2**target.num_qubits)
            wanted = Wanted(qubits := QubitSpace(target, scale), self.k)
            low = low_bit_strings(qubits, self.k, search_rng)
        else:
            blocks = target.select(self._multiplicity, self._irrep, self.k)
            wanted = Wanted(ProductSpace(target, blocks, offset), self.k, self._multiplicity)
            low = low_determinants(blocks, self.k)
        plan = self._plan(wanted, low, warm.is_kept, source.is_dry_run)

        # A step of an orbital optimisation takes the last one's strings, in place of new shots.
        labels, sampling, start = cast(tuple, warm.subspace or (None, None, None))
        sampling = sampling or sampled(target, plan.references, source, self.samples, self.circuits)
        if not sampling.circuits:
            unused = {"sampler": self.sampler is not None, "shots": shots is not None}
            warn_unused("when samples are given", **unused)
        if start and system and labels != system.labels:
            start = Stage(start.strings)  # a hidden symmetry has come or gone
        progress = Progress(self.callback)

        def on_stage(stage: Stage) -> None:
            progress.report(np.empty(0), stage.mean_energy, 0.0)

        rngs = recovery_rng, None if warm.is_kept or source.is_dry_run else control_rng
        is_rough = bool(start) and warm.rough_gain is not None and len(start.lowest) == self.k
        outcome = run(plan, sampling.samples, on_stage, *rngs, start, keeps_strings=is_rough)
        if warm.is_kept and system:
            warm.subspace = system.labels, sampling, outcome.final
        tolerance = None if source.is_dry_run else self.tolerance or CHEMICAL_ACCURACY * scale
        return result_of(plan, sampling, outcome, system, tolerance, progress.num_evaluations)

    def _plan(
        self, wanted: Wanted, low: tuple[np.ndarray, np.ndarray], in_series: bool, is_dry_run: bool
    ) -> Plan:
        grows, scale = check_flag("grow", self.grow), wanted.space.energy_scale
        strings = None if self.max_strings is None else check_count("max_strings", self.max_strings)
        memory = None if self.max_memory is None else check_positive("max_memory", self.max_memory)
        sizes = subspace_sizes(wanted, strings, memory, grows=grows)
        # A dry run needs states only to learn which jobs would follow.
        if is_dry_run and max(sizes[1]) > (few := max(130, self.k)):
            sizes = subspace_sizes(wanted, few, None, grows=grows)
        aim = self.tolerance
        aim = 1.5e-4 * scale if aim is None else check_positive("tolerance", aim)
        # Optimising the orbitals needs better vectors. A residual leaves an error of its square
        # over the gap, which must not exceed the aim even for a gap of a hundredth of the scale.
        residual = min(1e-5 if in_series else 5e-4, (0.01 * aim / scale) ** 0.5)
        batches, executor = check_count("batches", self.batches), check_executor(self.executor)
        return Plan(wanted, *low, *sizes, grows, aim, residual, batches, executor)
