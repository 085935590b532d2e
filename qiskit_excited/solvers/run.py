"""Run the method that `SolveOptions` names: find the states, and measure them if so planned."""

from contextlib import suppress
from dataclasses import replace
from enum import Enum

from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.core.checks import check_dimension, warn_unused
from qiskit_excited.core.diagnostics import collected, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace
from qiskit_excited.core.units import SMALL_SPACE
from qiskit_excited.evaluation.choice import Primitives, check_sampler
from qiskit_excited.fermions.ansatz import shallowest_system
from qiskit_excited.fermions.size import check_size
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.warm_start import WarmStart
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.registry import SHOT_OPTIONS
from qiskit_excited.solvers.result import ExcitedStatesResult
from qiskit_excited.solvers.sqd.sampling import in_orbitals_of_samples


def trains_on_simulator(options: SolveOptions) -> bool:
    """By default our own device only measures, and any other estimator is trained on."""
    if options.train is None:
        return Primitives(options.estimator).is_our_device and not options.entry.only_samples
    return options.train == "simulator"


def is_planned(options: SolveOptions) -> bool:
    """Whether the states are first found, and their energies then get a planned measurement."""
    estimator = Primitives(options.estimator)
    if options.entry.only_samples:
        return False
    if trains_on_simulator(options):
        return not estimator.is_exact
    if options.target_error is None or not estimator.is_sampled:
        return False
    # VQD has a target_error of its own, for the values that it measures on any other estimator.
    return "target_error" not in options.for_solver or Primitives(options.estimator).is_our_device


def training(options: SolveOptions) -> SolveOptions:
    """The options with which the states are found, before any planned measurement."""
    if not (is_planned(options) and trains_on_simulator(options)):
        return options
    on_simulator = options.without("estimator", "sampler", "target_error", *SHOT_OPTIONS)
    return replace(on_simulator, trains_for_device=True)


def primitives(options: SolveOptions) -> Primitives:
    """The estimator, with whatever makes the method's values sampled ones besides."""
    if options.entry.only_samples:
        return Primitives(None)
    given = options.for_solver
    overlaps = options.sampler if given.keys() & {"overlap", "postselect"} else None
    return Primitives(
        options.estimator, given.get("fidelity", overlaps), target_error=given.get("target_error")
    )


def _uses_sampler(options: SolveOptions) -> bool:
    return options.estimator is not None or bool(options.further.keys() & {"overlap", "postselect"})


def report_unused(options: SolveOptions) -> None:
    """Name each option that the method would accept, and that can change nothing here."""
    given, rules = options.for_solver, options.further.get("aux_eval_rules")
    warn_unused(
        "in solve; call the result's transition_amplitudes with an operator, or use the "
        "solver's own solve method",
        # Anything else is refused by the solver.
        aux_eval_rules=isinstance(rules, dict | Enum) or str(rules) in ("diag", "all"),
    )
    check_sampler(options.sampler)
    has_target, has_sampler = bool(options.target_error), options.sampler is not None
    planned = is_planned(options)
    warn_unused("without a planned measurement", refit=bool(options.refit) and not planned)
    if options.entry.only_samples:
        reason = f"on {options.method}, which trains no circuit and measures no energy"
        warn_unused(reason, train=options.train == "simulator", target_error=has_target)
        return
    if not Primitives(options.estimator).is_sampled and "target_error" not in given:
        warn_unused("without an estimator that takes shots", target_error=has_target)
    if planned and trains_on_simulator(options):
        unused = {name: name in given for name in SHOT_OPTIONS}
        warn_unused('with train="simulator", which measures no overlap', **unused)
    # With an estimator, a sampler only completes the pair that a device gives every method.
    if "fidelity" in given:
        warn_unused("when fidelity is given", sampler=has_sampler)
    elif not _uses_sampler(options):
        reason = "without an estimator, since the default simulator's overlaps are exact"
        warn_unused(reason, sampler=has_sampler)


def system_for(space: ActiveSpace, options: SolveOptions) -> ElectronicSystem:
    """The active space under the mapper asked for, or else the one that suits the run."""
    is_sparse, mapper = options.entry.only_samples, options.mapper
    if is_sparse:
        space = in_orbitals_of_samples(space, options.for_solver)
    check_size(space.num_orbitals, space.particles, is_sparse=is_sparse)
    if mapper is None:  # a user's ground state lies on the qubits of its solver's mapper
        mapper = getattr(options.further.get("ground_state_solver"), "qubit_mapper", None)
    if mapper is None and isinstance(options.ansatz, str | None):
        mapper = options.entry.mapper
        if mapper is None and primitives(options).is_on_backend:
            return shallowest_system(space, is_compact=options.ansatz == "compact")
    return ElectronicSystem(space, mapper)


def find_states(
    target: ElectronicSystem | SparsePauliOp, options: SolveOptions, warm: WarmStart | None = None
) -> ExcitedStatesResult:
    """Run the method. What is wrong with the states is in the result, and is not reported."""

    def run(**more: str) -> ExcitedStatesResult:
        return options.entry.load().find_states(
            target,
            k=options.k,
            estimator=options.estimator,
            sampler=options.sampler,
            seed=options.seed or 0,
            multiplicity=options.multiplicity,
            irrep=options.irrep,
            warm=warm,
            **options.for_solver | more,
        )

    if not isinstance(target, ElectronicSystem):
        return run()
    check_dimension(options.k, target.num_determinants)
    if not (ranks := _excitations_to_try(target, options)):
        return run()
    for excitations in ranks[:-1]:
        # An error means that too few states are in reach. Any other cause will recur.
        with suppress(InputError):
            with collected() as remarks:
                result = run(excitations=excitations)
            if result.stopped or _is_accurate(result, options):
                report(*remarks)
                return result
    return run(excitations=ranks[-1])


def _excitations_to_try(
    system: ElectronicSystem, options: SolveOptions, max_for_device: int = 400
) -> list[str]:
    """Those that qEOM or QSE takes in turn, until no state is flagged or inaccurate.

    A device must measure the matrices too, and so gets more only in a smaller space.
    """
    if not options.entry.excites_ground_state or "excitations" in options.further:
        return []
    is_ours = primitives(options).is_exact and not (options.has_own_circuit or options.ansatz)
    limit = max_for_device if options.trains_for_device else SMALL_SPACE
    if not (options.trains_for_device or is_ours) or system.num_determinants > limit:
        return []
    highest = sum(min(count, system.num_orbitals - count) for count in system.particles)
    return ["sd", *(more for more in ("sdt", "sdtq") if len(more) <= highest)]


def _is_accurate(
    result: ExcitedStatesResult, options: SolveOptions, max_error_for_device: float = 2e-4
) -> bool:
    errors = result.method_errors if options.trains_for_device else None
    is_whole = result.converged.all() and len(result.eigenvalues) == options.k
    return bool(is_whole and (errors is None or max(errors) < max_error_for_device))
