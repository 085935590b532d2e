"""`solve`: a molecule, a lattice model or a qubit operator in, its lowest states out."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from importlib.metadata import version
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from qiskit.quantum_info import SparseObservable
from qiskit.quantum_info.operators.base_operator import BaseOperator

from qiskit_excited import __version__
from qiskit_excited.chemistry.molecular_states import MolecularStates, find_molecular_states
from qiskit_excited.core.diagnostics import Code, Severity, report
from qiskit_excited.core.errors import STOPS, DeviceError, InputError, stop_reason
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.options import takes
from qiskit_excited.core.orbitals import ActiveSpace
from qiskit_excited.core.progress import progress_if_long
from qiskit_excited.core.records import OptionsRecord, RunRecord
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.evaluation.choice import runs_circuits
from qiskit_excited.fermions.nature import checked_space
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.results.spectrum import Solved, Spectrum
from qiskit_excited.results.states import rescaled
from qiskit_excited.runtime.interface import runner_of
from qiskit_excited.solvers.checks import report_diagnostics
from qiskit_excited.solvers.options import DEFAULT_STATES, SolveOptions
from qiskit_excited.solvers.result import (
    ExcitedStatesResult,
    ground_circuit_behind,
    output_of,
    rescale,
    selected_result,
    states_of,
)
from qiskit_excited.solvers.run import (
    find_states,
    is_planned,
    report_unused,
    training,
    trains_on_simulator,
)
from qiskit_excited.solvers.states import SelectedStates
from qiskit_excited.workflows.model import Model, molecule_model, operator_model, options_for
from qiskit_excited.workflows.properties import describe
from qiskit_excited.workflows.provenance import with_origin
from qiskit_excited.workflows.recipe import (
    chip_qubits,
    options_record,
    resolved,
    solvable_space,
    split,
)

if TYPE_CHECKING:
    from qiskit_nature.second_q.problems import ElectronicStructureProblem, LatticeModelProblem

    from qiskit_excited.runtime.device import RuntimeDevice

    Problem: TypeAlias = (
        ElectronicStructureProblem | LatticeModelProblem | BaseOperator | SparseObservable
    )

_LIBRARIES = ("qiskit", "qiskit-nature", "qiskit-algorithms", "numpy")
_FLAGGED_BEFORE_SHOTS = Code(
    "flagged-before-shots",
    "already on the simulator, {finding}; no shots can mend that, and Ctrl-C saves them",
    Severity.UNCONVERGED,
)
_FLAGGED_GROUND = Code("flagged-ground-state", "the ground state: {finding}", Severity.UNCONVERGED)


@takes(MoleculeOptions, without=("states",))
@takes(SolveOptions)
def solve(
    problem: str | os.PathLike[str] | Problem, k: int = DEFAULT_STATES, **options: Any
) -> Spectrum:
    """Find the k lowest states of a molecule, a lattice model or a qubit operator.

    States have the problem's own numbers of up and down electrons, so each multiplet appears once.
    A lattice model with no ``num_particles`` gives the spectrum of its whole operator instead.
    Excitations count from the ground state, also with ``multiplicity`` or ``irrep``.
    Ctrl-C, or a device's shot budget, returns the states found so far, with ``stopped`` set.
    Before the first state there is nothing to return, and the interruption is raised.
    On other primitives, a run of more than ten seconds logs its progress to standard error.

    Args:
        problem: A file or a geometry string, which takes the options of `load_problem` too, and
            gets the accurate recipe unless ``basis`` is named. Or any
            ``ElectronicStructureProblem``. Or a ``LatticeModelProblem``, or a qubit operator such
            as a ``SparsePauliOp``, whose energies stay in their own unit.
        k: How many states to find.
        options: Further arguments of the method's constructor.

    Returns:
        The states with their labels and properties, and the solver's own result.

    Raises:
        InputError: An argument cannot be used, or the problem is too large for the memory.
        DeviceError: A job failed, or the run was forecast to exceed its cap or give only noise.

    Example:
        >>> spectrum = solve("H 0 0 0; H 0 0 0.735", k=3, basis="sto-3g")
        >>> [(round(state.energy, 5), state.multiplicity) for state in spectrum.states]
        [(-1.13731, 1), (-0.52462, 3), (-0.16275, 1)]
    """
    if not isinstance(problem, str | os.PathLike):
        for name in MoleculeOptions.among(options).keys() - SolveOptions.among(options).keys():
            raise InputError(
                f"{name} applies only to a file or a geometry; give it to load_problem, which "
                "also takes PySCF's objects"
            )
        return report_findings(spectrum_of(problem, SolveOptions.of({"k": k, **options})))
    molecule, chosen = split({"k": k, **options})
    with progress_if_long():
        space = solvable_space(problem, molecule, chosen, chip_qubits(chosen))
        return report_findings(spectrum_of(space, chosen))


def report_findings(spectrum: Spectrum) -> Spectrum:
    """Warn of all that is wrong with a spectrum, and return it."""
    report_diagnostics(spectrum.diagnostics)
    return spectrum


def spectrum_of(problem: ActiveSpace | Problem, options: SolveOptions) -> Spectrum:
    """`solve`, with what is wrong with the states only in the spectrum's ``diagnostics``."""
    began = perf_counter()
    model, options = _model_of(problem, options)
    report_unused(options)
    scaled = options_for(model, options)
    is_long = runs_circuits(options.estimator, options.sampler)
    with single_threaded_blas(), progress_if_long(is_wanted=is_long), _forecast(model, scaled):
        spectrum = _solved(model, scaled)
    if model.scale is not None:
        spectrum = rescaled(spectrum, model.scale)
        rescale(cast(ExcitedStatesResult, spectrum.result), model.scale)
    run, estimator = spectrum.run, options.estimator
    run["options"] = cast(OptionsRecord, options_record(options) | run["options"])
    name = "SectorEstimator" if estimator is None else type(estimator).__name__
    run["estimator"] = None if options.entry.only_samples else name
    run["seed"] = options.seed or 0
    run["versions"] = {"qiskit-excited": __version__} | {each: version(each) for each in _LIBRARIES}
    run["cost"]["seconds"] = round(perf_counter() - began, 3)
    return with_origin(spectrum, scaled)


def _model_of(problem: object, options: SolveOptions) -> tuple[Model, SolveOptions]:
    """The problem's model, and the options with what it implies."""
    if not isinstance(problem, ActiveSpace | BaseOperator | SparseObservable):
        # qiskit-nature is slow to import, and only its own problems need it.
        from qiskit_nature.second_q.problems import ElectronicStructureProblem, LatticeModelProblem

        from qiskit_excited.workflows.lattice import lattice_model

        if isinstance(problem, LatticeModelProblem):
            return lattice_model(problem, options), resolved(options, None)
        if not isinstance(problem, ElectronicStructureProblem):
            raise InputError(
                "problem must be a file, a geometry, an ElectronicStructureProblem, a "
                "LatticeModelProblem or a qubit operator such as a SparsePauliOp, not "
                f"{type(problem).__name__}; load_problem takes PySCF's objects"
            )
        problem = checked_space(problem)
    if options.num_particles is not None:
        raise InputError(
            "num_particles is for lattice models; a molecule has charge and spin, and a qubit "
            "operator has no electrons"
        )
    if isinstance(problem, ActiveSpace):
        options = resolved(options, problem)
        return molecule_model(problem, options), options
    return operator_model(problem, options), resolved(options, None)


def _forecast(model: Model, options: SolveOptions) -> AbstractContextManager[None]:
    """Has our own device rehearse training before it pays for any. A plan checks itself."""
    runner = runner_of(options.estimator)
    if runner is None or trains_on_simulator(options) or options.entry.only_samples:
        return nullcontext()
    from qiskit_excited.runtime.rehearsal import rehearsal_copy

    if (copy_for := rehearsal_copy(options.for_solver, options.estimator)) is None:
        return nullcontext()

    def rehearse(dry: RuntimeDevice) -> str | None:
        copies: dict[str, Any] = copy_for(dry)
        sampler = options.sampler and dry.sampler
        further = {name: copies.pop(name) for name in options.further}
        rehearsed = replace(
            options, estimator=dry.estimator, sampler=sampler, further=further, **copies
        )
        return report_findings(_solved(model, rehearsed)).stopped

    return runner.rehearsed(rehearse)


def _solved(model: Model, options: SolveOptions) -> Spectrum:
    """Find the states, measure them if so planned, and describe them, in the solver's unit."""
    found, target = None, model.target
    if isinstance(target, ElectronicSystem) and model.has_filling:
        found = find_molecular_states(target, options)
        result, corrected, target = found.result, found.corrected, found.system
    else:
        result, corrected = find_states(target, training(options)), None
    skipped = int(found is not None and found.has_outside_ground)
    if is_planned(options):
        result, corrected = _measured(result, corrected, skipped, options)
    count, states = len(result.eigenvalues), states_of(result)
    if corrected is not None:
        states = SelectedStates(states, range(count), corrected)
    described = describe(
        states,
        options,
        found,
        uncorrected=None if corrected is None else result.eigenvalues,
        encoding=model.encoding,
        has_spin=model.has_spin,
    )
    ground = [_FLAGGED_GROUND(finding=text) for text in result.doubts[:skipped] if text]
    own = selected_result(result, range(skipped, count)) if skipped else result
    diagnostics = (*own.diagnostics, *ground, *(found.diagnostics if found else ()))
    if found is not None and skipped and not is_planned(options):
        own = found.requested
    counts = [state.num_electrons for state in described.states]
    if model.encoding is not None and None not in counts:
        own.num_electrons = np.array(counts)
    run = _record(model, target, own, found)
    equations = run["measurement"].get("equations") if "measurement" in run else None
    spectrum = Spectrum(
        options.method or equations or options.method_name,
        described.states,
        stopped=own.stopped or described.interrupted,
        run=run,
        result=own,
        energy_unit="hartree" if model.scale is None else "model",
        orbitals=described.orbitals,
        couplings=described.couplings,
        ground_state=described.ground_state,
        diagnostics=(*model.notes, *diagnostics, *described.diagnostics),
    )
    if found is None or model.scale is not None:
        return spectrum
    space = found.system.active_space
    constants = dict(space.constants)
    nuclear = constants.pop("nuclear_repulsion_energy", None)
    return replace(
        spectrum,
        point_group=space.orbital_info.point_group if space.orbital_info else None,
        nuclear_repulsion_energy=None if nuclear is None else float(nuclear),
        core_energy=float(sum(constants.values())),
        _solved=Solved(
            space, SelectedStates(states, range(skipped, count)) if skipped else states, states
        ),
    )


def _measured(
    trained: ExcitedStatesResult, corrected: Estimates | None, skipped: int, options: SolveOptions
) -> tuple[ExcitedStatesResult, Estimates | None]:
    """The result after its planned measurement, and its energies with the trained corrections.

    The first ``skipped`` states are the ground state, which stays first.
    """
    # Only such a run needs these modules.
    from qiskit_excited.solvers.measured_energies import measure_energies

    is_unmeasured, is_ours = trains_on_simulator(options), bool(runner_of(options.estimator))
    if trained.stopped and is_unmeasured:
        raise KeyboardInterrupt  # so there is nothing to report
    if trained.stopped:
        return trained, corrected
    if is_unmeasured:
        flagged = [each for each in trained.diagnostics if each.state is not None]
        report(*(_FLAGGED_BEFORE_SHOTS(finding=str(each)) for each in flagged))
    try:
        result, before = measure_energies(
            trained,
            options.estimator,
            seed=options.seed or 0,
            target_error=options.target_error,
            refits=not options.has_own_circuit if options.refit is None else options.refit,
            chooses_method=is_unmeasured and is_ours and not options.method,
            scale=options.scale,
        )
    except STOPS as stop:
        if is_unmeasured:
            raise
        everything = range(len(trained.eigenvalues))
        return selected_result(trained, everything, stopped=stop_reason(stop)), corrected
    if skipped and 0 not in before:
        raise DeviceError("noise has left no root for the ground state")
    energies = states_of(result).energies
    if corrected is not None:
        energies = Estimates(energies.rows + (corrected.values - trained.eigenvalues)[before])
    order = np.lexsort((energies.values, np.array(before) >= skipped)).tolist()
    if order != sorted(order):
        result = selected_result(result, order)
    return result, None if corrected is None else energies[order]


def _record(
    model: Model, target: object, result: ExcitedStatesResult, found: MolecularStates | None
) -> RunRecord:
    """What the model and the solver have to say of the run."""
    output, run = output_of(result), RunRecord(input=model.source)
    if isinstance(target, ElectronicSystem):
        mapper: str | None = model.mapper or target.mapper_class
        qubits, dimension = target.encoding.num_qubits, target.num_determinants
    else:
        qubits = cast(BaseOperator, target).num_qubits
        mapper, dimension = model.mapper, 2**qubits
    if found is not None and model.scale is None:
        up, down = found.system.particles
        run["active_space"], run["spin"] = [up + down, found.system.num_orbitals], abs(up - down)
        run.update(found.record)
    run["options"] = cast(OptionsRecord, {"mapper": mapper})
    run["cost"] = {
        "seconds": 0.0,
        "evaluations": output.num_evaluations,
        "qubits": qubits,
        "determinants": dimension,
    }
    if (ground := ground_circuit_behind(result)) is not None:
        run["ground_circuit"] = {
            "num_parameters": cast(int, ground.num_parameters),
            "num_two_qubit_gates": cast(int, ground.num_two_qubit_gates),
        }
    if output.measurement is not None:
        run["measurement"] = output.measurement
    if output.sampling is not None:
        run["sampling"] = output.sampling
    return run
