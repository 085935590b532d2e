"""A method by its name, with its arguments, and running it on a system of electrons."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Self

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit_nature.second_q.mappers import QubitMapper

from qiskit_excited.core.checks import check_choice, check_dimension, check_state_count, warn_unused
from qiskit_excited.core.errors import (
    STOPS,
    ConvergenceWarning,
    ExcitedStatesWarning,
    InputError,
    doubts_withheld,
    stop_reason,
)
from qiskit_excited.evaluation.choice import Primitives, check_sampler
from qiskit_excited.fermions.ansatz import shallowest_system
from qiskit_excited.fermions.nature import named_mapper
from qiskit_excited.fermions.size import check_size
from qiskit_excited.fermions.system import ElectronicSystem, checked_shape
from qiskit_excited.search.warm_start import WarmStart
from qiskit_excited.solvers.base import Solver, warn_of_doubts
from qiskit_excited.solvers.noise_doubts import KNOWN_BEFORE_SHOTS, doubt_messages
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.registry import METHODS
from qiskit_excited.solvers.result import ExcitedStatesResult, findings_behind
from qiskit_excited.solvers.selection import selected_result
from qiskit_excited.solvers.sqd.sampling import in_orbitals_of_samples

# VQD's ways to measure overlaps and costs, which would put shot noise into a simulator's training.
_OPTIONS_FOR_SHOTS = (
    "fidelity",
    "overlap",
    "postselect",
    "target_error",
    "transpiler",
    "transpiler_options",
)
# Where qEOM or QSE flags a state, or is further off than this for a device, in hartree, it gets the
# next of these excitations, for as long as the space has at most this many determinants:
# on the simulator, and for a device.
_MAX_METHOD_ERROR = 2e-4
_MORE_EXCITATIONS = ("sdt", "sdtq")
_MAX_DETERMINANTS_FOR_MORE = (1300, 400)
# In hartree^2. Unlike an energy's, a gradient's error is of first order in the state's. Beyond
# this many determinants, circuits do not always reach the first value, so the second has to do.
_VARIANCES_FOR_GRADIENTS = (1e-10, 1e-6)
_MAX_DETERMINANTS_FOR_TIGHTER = 1300


@dataclass(frozen=True)
class MethodRequest:
    """A method's name and class, which states it is to find, and with what.

    Attributes:
        adds_excitations: Whether qEOM or QSE adds excitations to be accurate, and not only to
            mend a flagged state.
        for_gradients: Whether nuclear gradients are wanted, which need tighter convergence.
        refits: Whether a planned measurement fits shallow circuits to the states.
        chooses_method: Whether it may take their energies from qEOM or QSE instead.
        scale: What turns the solver's energies into the user's unit.
    """

    method: str
    solver_type: type[Solver]
    k: int
    multiplicity: int | None
    irrep: str | None
    mapper: QubitMapper | str | None
    estimator: BaseEstimatorV2 | None
    sampler: BaseSamplerV2 | None
    seed: int
    options: Mapping[str, Any]
    train: str = "device"
    target_error: float | None = None
    adds_excitations: bool = False
    for_gradients: bool = False
    refits: bool = True
    chooses_method: bool = False
    scale: float = 1.0

    @property
    def only_samples(self) -> bool:
        """Whether the method needs nothing of a device but bit strings."""
        return METHODS[self.method].only_samples

    @property
    def is_planned(self) -> bool:
        """Whether the states are first found, and their energies then get a planned measurement."""
        if self.only_samples:
            return False
        if self.train == "simulator":
            return not Primitives(self.estimator).is_exact
        if self.target_error is None or not Primitives(self.estimator).is_sampled:
            return False
        # VQD has a target_error of its own, which its programs for other estimators rely on.
        return "target_error" not in self.options or hasattr(self.estimator, "meter")

    @property
    def training(self) -> Self:
        """The request that finds the states, which is this one unless it is planned."""
        if not self.is_planned:
            return self
        if self.train == "device":
            return replace(self, target_error=None)
        options = {name: v for name, v in self.options.items() if name not in _OPTIONS_FOR_SHOTS}
        return replace(self, estimator=None, sampler=None, options=options, adds_excitations=True)

    def with_gradients(self, num_determinants: int) -> Self:
        """The request for states that are to have nuclear gradients."""
        options = dict(self.options)
        # The methods that are approximate by design would only be flagged for missing it.
        is_exact = not (self.only_samples or self.takes("excitations"))
        if options.get("tolerance") is None and is_exact:
            is_large = num_determinants > _MAX_DETERMINANTS_FOR_TIGHTER
            options["tolerance"] = _VARIANCES_FOR_GRADIENTS[is_large]
        return replace(self, options=options, for_gradients=True)

    def measured(self, trained: ExcitedStatesResult) -> tuple[ExcitedStatesResult, list[int]]:
        """The result after its planned measurement, and the index that each state had before."""
        # Only such a run needs these modules.
        from qiskit_excited.solvers.measured.energies import Settings, measured_result

        if trained.stopped and self.train == "simulator":
            raise KeyboardInterrupt  # nothing was measured, so there is nothing to report
        unchanged = trained, list(range(len(trained.doubts)))
        if trained.stopped:
            return unchanged
        if self.train == "simulator":
            for message in doubt_messages(trained.doubts):
                warnings.warn(f"{message}; {KNOWN_BEFORE_SHOTS}", ConvergenceWarning, stacklevel=2)
        settings = Settings(self.target_error, self.refits, self.chooses_method, self.scale)
        try:
            result, order = measured_result(trained, self.estimator, settings, self.seed)
        except STOPS as stop:
            if self.train == "simulator":
                raise
            return selected_result(trained, unchanged[1], stopped=stop_reason(stop)), unchanged[1]
        for warning in findings_behind(result).warnings:
            warnings.warn(warning, stacklevel=2)
        return result, order

    def planned(self, find: Callable[[Self], ExcitedStatesResult]) -> ExcitedStatesResult:
        """Call ``find`` with the request that finds the states, and measure them if so planned."""
        if not self.is_planned:
            return find(self)
        with doubts_withheld():
            trained = find(self.training)
        result = self.measured(trained)[0]
        self.warn_of_new_doubts(trained, result)
        return result

    def warn_of_new_doubts(self, trained: ExcitedStatesResult, result: ExcitedStatesResult) -> None:
        """Warn of a result's doubts, except those that `measured` gave before its first job."""
        if not (self.is_planned and self.train == "simulator"):
            warn_of_doubts(result, self.k)
            return
        new = [None if doubt in trained.doubts else doubt for doubt in result.doubts]
        for message in doubt_messages(new):
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    @property
    def has_own_circuit(self) -> bool:
        """Whether the user brought an ansatz, which is then one for Jordan-Wigner by default."""
        return not isinstance(self.options.get("ansatz", ""), str)

    @property
    def ground_state_mapper(self) -> QubitMapper | None:
        """The mapper of a user's ground-state solver, on whose qubits its state will lie."""
        return getattr(self.options.get("ground_state_solver"), "qubit_mapper", None)

    @property
    def _may_use_sampler(self) -> bool:
        return self.estimator is not None or bool(self.options.keys() & {"overlap", "postselect"})

    @property
    def primitives(self) -> Primitives:
        """The estimator, with whatever makes the method's values sampled ones besides."""
        if self.only_samples:
            return Primitives(None)
        overlaps = self.sampler if self.options.keys() & {"overlap", "postselect"} else None
        return Primitives(
            self.estimator,
            self.options.get("fidelity", overlaps),
            target_error=self.options.get("target_error") or None,
        )

    def takes(self, argument: str) -> bool:
        """Whether the method's constructor has this argument."""
        return argument in inspect.signature(self.solver_type).parameters

    def warn_of_unused(self) -> None:
        """Name each argument that the method would accept, and that can change nothing here."""
        rules = self.options.get("aux_eval_rules")
        warn_unused(
            "in solve; call the result's transition_amplitudes with an operator, or use the "
            "solver's own solve method",
            # Anything else is refused by the solver.
            aux_eval_rules=isinstance(rules, dict | Enum) or str(rules) in ("diag", "all"),
        )
        check_sampler(self.sampler)
        if self.only_samples:
            reason = f"on {self.method}, which trains no circuit and measures no energy"
            warn_unused(reason, train=self.train != "device", target_error=bool(self.target_error))
            return
        if not Primitives(self.estimator).is_sampled and "target_error" not in self.options:
            warn_unused(
                "without an estimator that takes shots", target_error=bool(self.target_error)
            )
        if self.is_planned and self.train == "simulator":
            unused = {
                name: name in self.options for name in _OPTIONS_FOR_SHOTS if name != "target_error"
            }
            warn_unused('with train="simulator", which measures no overlap', **unused)
        # With an estimator, a sampler only completes the pair that a device gives every method.
        if "fidelity" in self.options:
            warn_unused("when fidelity is given", sampler=self.sampler is not None)
        elif not self._may_use_sampler:
            reason = "without an estimator, since the default simulator's overlaps are exact"
            warn_unused(reason, sampler=self.sampler is not None)

    def system(self, problem: Any) -> ElectronicSystem:
        """The problem under the mapper asked for, or else the one that suits the run."""
        particles, num_orbitals = checked_shape(problem)
        check_state_count(self.k)
        if self.only_samples:
            problem = in_orbitals_of_samples(problem, self.options)
        check_size(num_orbitals, particles, is_sparse=self.only_samples)
        mapper = self.ground_state_mapper if self.mapper is None else self.mapper
        if mapper is None and not self.has_own_circuit:
            mapper = METHODS[self.method].mapper
            if mapper is None and self.primitives.is_on_backend:
                is_compact = self.options.get("ansatz") == "compact"
                return shallowest_system(problem, is_compact=is_compact)
        mapper = named_mapper(mapper, problem) if isinstance(mapper, str) else mapper
        return ElectronicSystem(problem, mapper, is_sparse=self.only_samples)

    def solve_system(
        self, system: ElectronicSystem, warm: WarmStart | None = None
    ) -> ExcitedStatesResult:
        """Run the method on a system of electrons."""
        check_dimension(self.k, system.num_determinants)
        is_open = self.takes("excitations") and "excitations" not in self.options
        has_own_ground = bool(self.options.keys() & {"ansatz", "ground_state_solver"})
        mends_flags = self.primitives.is_exact and not has_own_ground
        may_add = is_open and (self.adds_excitations or mends_flags)
        if may_add and system.num_determinants <= _MAX_DETERMINANTS_FOR_MORE[self.adds_excitations]:
            return self._with_enough_excitations(system, warm)
        solver = self.solver_type.from_problem(
            system,  # type: ignore[arg-type]  # so that the mapping is not made twice
            k=self.k,
            estimator=self.estimator,
            sampler=self.sampler,
            seed=self.seed,
            multiplicity=self.multiplicity,
            irrep=self.irrep,
            **self.options,
        )
        return solver._solve_problem(system.problem, system.hamiltonian.to_qiskit(), warm)

    def _with_enough_excitations(
        self, system: ElectronicSystem, warm: WarmStart | None
    ) -> ExcitedStatesResult:
        """Try higher excitations in turn, and show the warnings of the last try alone."""
        up, down = system.particles
        highest = min(up, system.num_orbitals - up) + min(down, system.num_orbitals - down)
        *earlier, last = ["sd", *(more for more in _MORE_EXCITATIONS if len(more) <= highest)]

        def solved(excitations: str) -> ExcitedStatesResult:
            options = {**self.options, "excitations": excitations}
            return replace(self, options=options).solve_system(system, warm)

        for excitations in earlier:
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", ExcitedStatesWarning)
                    result = solved(excitations)
            except InputError:  # too few states are in reach; any other cause will recur
                continue
            is_whole = result.converged.all() and len(result.doubts) == self.k
            errors = [0.0] if result.method_errors is None else result.method_errors
            is_accurate = not self.adds_excitations or max(errors) < _MAX_METHOD_ERROR
            if result.stopped or (is_whole and is_accurate):
                for warning in caught:
                    warnings.warn(warning.message, stacklevel=2)
                return result
        return solved(last)


def solver_class(method: str, options: dict[str, Any]) -> type[Solver]:
    """The class of a method, once it is known to take these options."""
    entry = METHODS[check_choice("method", method, METHODS)]
    solver_type: type[Solver] = entry.load()
    callables: list[Any] = [solver_type.from_problem, solver_type]
    if any(p.kind is p.VAR_KEYWORD for p in inspect.signature(solver_type).parameters.values()):
        callables.append(Solver)
    parameters = (p for each in callables for p in inspect.signature(each).parameters.values())
    known = {p.name for p in parameters if p.kind is not p.VAR_KEYWORD}
    if unknown := sorted(options.keys() - (known - {"problem"})):
        raise InputError(f"method {method} has no option {unknown[0]!r}")
    if (
        isinstance(variant := options.get("variant"), str)
        and variant in entry.single_state_variants
    ):
        raise InputError(f"variant {variant!r} yields one state, not a spectrum")
    return solver_type


def options_of(request: MethodRequest) -> SolveOptions:
    """BRIDGE."""
    r = request
    named = {
        "k": r.k,
        "method": r.method,
        "multiplicity": r.multiplicity,
        "irrep": r.irrep,
        "mapper": r.mapper,
        "estimator": r.estimator,
        "sampler": r.sampler,
        "seed": r.seed,
        "train": r.train,
        "target_error": r.target_error,
        "refit": None if r.refits else False,
        "nuclear_gradients": r.for_gradients,
    }
    return replace(
        SolveOptions.of(named | dict(r.options)),
        trains_for_device=r.adds_excitations,
        scale=r.scale,
    )
