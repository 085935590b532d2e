"""`solve`: a molecule, a lattice model or a qubit operator in, its lowest states out."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from inspect import signature
from time import perf_counter
from typing import Any, Literal, cast

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparseObservable
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.problems import ElectronicStructureProblem, LatticeModelProblem

from qiskit_excited import __version__
from qiskit_excited.core.checks import check_count, check_flag, check_positive, warn_unused
from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import orbital_info
from qiskit_excited.core.progress import progress_if_long
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.evaluation.choice import runs_circuits
from qiskit_excited.evaluation.devices import is_our_device
from qiskit_excited.fermions.ci_vector import check_whole_vector
from qiskit_excited.fermions.system import checked_shape
from qiskit_excited.io.source import Source
from qiskit_excited.molecules.lattice import Model, QubitModel, read_model, read_operator
from qiskit_excited.results.spectrum import Solved, Spectrum
from qiskit_excited.solvers.registry import DEFAULT_METHOD, METHODS, MapperName, MethodName
from qiskit_excited.solvers.request import solver_class
from qiskit_excited.solvers.result import findings_behind, ground_circuit_behind
from qiskit_excited.solvers.selection import SelectedStates
from qiskit_excited.solvers.states import States
from qiskit_excited.workflows.lattice import model_notes, solve_model, solve_qubit_model
from qiskit_excited.workflows.measurement_notes import (
    journaled,
    with_measurement,
    with_simulated_marked,
)
from qiskit_excited.workflows.recipe import (
    MOLECULE_OPTIONS,
    chip_qubits,
    refinements_for,
    solvable_problem,
    where_to_train,
)
from qiskit_excited.workflows.request import Outcome, Request
from qiskit_excited.workflows.sampling_notes import with_sampling
from qiskit_excited.workflows.space_check import checked_space

_LIBRARIES = ("qiskit", "qiskit-nature", "qiskit-algorithms", "numpy")
_OPERATORS = (BaseOperator, SparseObservable)
# These may hold the device's own primitives, or random numbers that a rehearsal would use up.
_UNREPEATABLE_OPTIONS = {"ground_state_solver", "fidelity", "optimizer"}
_Found = tuple[Outcome, dict[str, Any], dict[str, Any]]


def solve(
    problem: Source
    | ElectronicStructureProblem
    | LatticeModelProblem
    | BaseOperator
    | SparseObservable,
    k: int = 4,
    *,
    method: MethodName | None = None,
    multiplicity: int | None = None,
    irrep: str | None = None,
    num_particles: int | tuple[int, int] | None = None,
    mapper: QubitMapper | MapperName | None = None,
    estimator: BaseEstimatorV2 | None = None,
    sampler: BaseSamplerV2 | None = None,
    seed: int | None = None,
    optimize_orbitals: bool | None = None,
    correction: Literal["nevpt2", "tpbe", "none"] | None = None,
    train: Literal["device", "simulator"] | None = None,
    target_error: float | None = None,
    refit: bool | None = None,
    nuclear_gradients: bool = False,
    **options: Any,
) -> Spectrum:
    """Find the k lowest states of a molecule, a lattice model or a qubit operator.

    States have the problem's own numbers of up and down electrons, so each multiplet appears once.
    A lattice model with no ``num_particles`` gives the spectrum of its whole operator instead.
    Ctrl-C, or a device's shot budget, returns the states found so far, with ``stopped`` set.
    Before the first state there is nothing to return, and the interruption is raised.
    On other primitives, a run of more than ten seconds logs its progress to standard error.

    Args:
        problem: A file or a geometry string, which gets the accurate recipe unless ``basis`` is
            named. Or any ``ElectronicStructureProblem``, such as `load_problem` gives. Or a
            ``LatticeModelProblem``, or a qubit operator such as a ``SparsePauliOp``, whose
            energies stay in their own unit.
        k: How many states to find.
        method: The name of a solver, such as ``"vqd"`` or ``"qeom"``. The manual's API page
            and ``qiskit-excited solve --help`` list them all. By default ``"adapt-vqd"`` finds the
            states, and a `RuntimeDevice` measures them by qEOM where one determinant leads.
        multiplicity: Only states with this 2S + 1. Excitations still count from the ground state.
        irrep: Only states of this irrep, such as ``"B1"``.
        num_particles: The filling of a Fermi-Hubbard model: a number of electrons, or
            ``(up, down)``. By default the problem's attribute of that name, if it has one.
        mapper: A mapper, or ``"jordan-wigner"``, ``"parity"``, ``"bravyi-kitaev"`` or
            ``"tapered"``. By default that of a ``ground_state_solver``; or else Jordan-Wigner,
            and on a device the shallowest.
        estimator: Any V2 estimator; a `SectorEstimator` by default.
        sampler: Measures overlaps when the estimator is sampled, and gives SQD its bit strings.
        seed: The same seed repeats the run. None stands for 0.
        optimize_orbitals: Whether to optimise the orbitals for the mean energy of the states, with
            PySCF's CASSCF. The method finds the states at every step. By default they are
            optimised if the basis or the active space is automatic.
        correction: ``"nevpt2"`` or ``"tpbe"`` has PySCF add the correlation outside the active
            space. The states are then ordered by their corrected energies. NEVPT2 needs CI
            vectors, and so the default simulator, or ``train="simulator"``. By default an
            automatic model gets the best one that is possible, and ``"none"`` turns that off.
        train: Where the circuits are optimised. With ``"simulator"`` the states are found on this
            computer, and the estimator measures only their energies, on shallow circuits. That is
            the default on a `RuntimeDevice`; any other estimator is trained on.
        target_error: The standard error to reach in each excitation energy, in hartree or the
            problem's own unit. A pilot run decides how the last measurement's shots are shared.
            VQD, if trained on the device, also measures each value of its cost to this error.
            With ``train="simulator"``, a `RuntimeDevice` whose ``shots`` are not set aims at
            0.0005, or at the least that its cap or else ten minutes allow.
        refit: Whether that measurement sends shallow circuits that are fitted to the states. By
            default it does, unless you gave a circuit or a ``ground_state_solver``.
        nuclear_gradients: Whether to add each state's analytic ``nuclear_gradient``, and the
            ``couplings``. That needs the default simulator, Hartree-Fock or optimised orbitals, and
            no ``correction``. The default ``tolerance`` is then tighter.
        options: Passed to the method's ``from_problem``. With a file or a geometry, those of
            `load_problem` are taken too, such as ``basis``, ``charge`` and ``active_space``.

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
    began, seed = perf_counter(), 0 if seed is None else check_count("seed", seed, 0)
    _check_problem(problem, num_particles)
    is_file = isinstance(problem, str | os.PathLike)
    molecule = {n: options.pop(n) for n in MOLECULE_OPTIONS if is_file and n in options}
    is_method_free, method = method is None, DEFAULT_METHOD if method is None else method
    solver_type = solver_class(method, options)
    only_samples = METHODS[method].only_samples
    place = where_to_train(train, estimator, only_samples=only_samples)
    planning = _checked_planning(place, target_error)
    if isinstance(problem, str | os.PathLike):
        states = {"states": check_count("k", k), "multiplicity": multiplicity, "irrep": irrep}
        with progress_if_long(is_wanted=True):
            problem = solvable_problem(
                problem, molecule, states, only_samples, chip_qubits(estimator)
            )
    if (info := orbital_info(problem)) is not None:
        multiplicity = info.multiplicity if multiplicity is None else multiplicity
        irrep = info.irrep if irrep is None else irrep
    if "target_error" in planning and "target_error" in signature(solver_type).parameters:
        options = options | {"target_error": target_error}
    request = Request(
        method, solver_type, check_count("k", k), multiplicity, irrep, mapper, estimator, sampler,
        seed, options, **planning,
    )  # fmt: skip
    is_users = request.has_own_circuit or options.get("ground_state_solver") is not None
    request = replace(
        request,
        refits=not is_users if refit is None else check_flag("refit", refit),
        chooses_method=is_method_free and place == "simulator" and is_our_device(estimator),
    )
    request.warn_of_unused()
    warn_unused("without a planned measurement", refit=bool(refit) and not request.is_planned)
    refinements = checked_refinements(
        request, problem, optimize_orbitals, correction, nuclear_gradients
    )
    may_be_long = is_file or runs_circuits(estimator, sampler)
    find = partial(_found, problem, num_particles, refinements)
    with single_threaded_blas(), progress_if_long(is_wanted=may_be_long), _forecast(request, find):
        outcome, fields, about = find(request)
    outcome = with_simulated_marked(outcome, request)
    fields["ground_state"] = outcome.ground_state
    settings = {"multiplicity": multiplicity, "irrep": irrep, **refinements, **planning, **options}
    if train == "device" and is_our_device(estimator):
        settings["train"] = train
    if refit is not None:
        settings["refit"] = refit
    if info is not None and info.is_automatic:  # so that the record repeats the run
        settings = {"optimize_orbitals": False, "correction": "none"} | settings
    settings |= {"k": k, "mapper": plain_value(outcome.mapper)}
    if not isinstance(samples := settings.get("samples", ""), str | None):
        settings["samples"] = type(samples).__name__  # they may be millions
    estimator_name = "SectorEstimator" if estimator is None else type(estimator).__name__
    run = with_measurement(about, request, outcome.result) | {
        "options": {name: plain_value(v) for name, v in settings.items() if name != "callback"},
        "estimator": None if request.only_samples else estimator_name,
        "seed": seed,
        "versions": {"qiskit-excited": __version__} | {name: version(name) for name in _LIBRARIES},
        "cost": {
            "seconds": round(perf_counter() - began, 3),
            "evaluations": findings_behind(outcome.result).num_evaluations,
            "qubits": outcome.num_qubits,
            "determinants": outcome.dimension,
        },
    }
    if (ground := ground_circuit_behind(outcome.result)) is not None:
        run["ground_circuit"] = {
            "num_parameters": ground.num_parameters,
            "num_two_qubit_gates": ground.num_two_qubit_gates,
        }
    stopped = outcome.result.stopped or outcome.interrupted
    if request.chooses_method and (measurement := findings_behind(outcome.result).measurement):
        method = measurement["equations"] or method
    spectrum = Spectrum(
        method, outcome.states, stopped=stopped, run=run, result=outcome.result, **fields
    )
    return journaled(spectrum, request)


def _found(
    problem: Any, num_particles: Any, refinements: dict[str, Any], request: Request
) -> _Found:
    """The outcome, further fields of the spectrum, and the entries of its ``run``."""
    if isinstance(problem, LatticeModelProblem):
        model = read_model(problem, num_particles)
        outcome, (fields, about) = solve_model(model, request), _about_model(model)
        return outcome, fields, with_sampling(about, outcome, model.scale)
    if isinstance(problem, _OPERATORS):
        bare = read_operator(problem)
        outcome, (fields, about) = solve_qubit_model(bare, request), _about_operator(bare)
        return outcome, fields, with_sampling(about, outcome, bare.scale)
    outcome, solved, record = _solve_molecule(request, problem, refinements)
    fields, about = _about_molecule(solved.problem)
    fields |= {"orbitals": outcome.orbitals, "couplings": outcome.couplings, "_solved": solved}
    return outcome, fields, with_sampling(about | record, outcome, None)


def _forecast(request: Request, find: Callable[[Request], _Found]) -> AbstractContextManager[None]:
    """Has our own device rehearse training before it pays for any. A plan checks itself."""
    forecast_by = getattr(request.estimator, "forecast_by", None)
    trains = request.train == "device" and not request.only_samples
    if forecast_by is None or not trains or request.options.keys() & _UNREPEATABLE_OPTIONS:
        return nullcontext()

    def rehearse(dry: Any) -> str | None:
        options = {name: v for name, v in request.options.items() if name != "callback"}
        sampler = request.sampler and dry.sampler
        outcome = find(replace(request, estimator=dry.estimator, sampler=sampler, options=options))[
            0
        ]
        return outcome.result.stopped or outcome.interrupted

    return cast(AbstractContextManager[None], forecast_by(rehearse))


def _check_problem(problem: object, num_particles: object) -> None:
    problems = ElectronicStructureProblem, LatticeModelProblem
    if not isinstance(problem, (str, os.PathLike, *problems, *_OPERATORS)):
        raise InputError(
            "problem must be a file, a geometry, an ElectronicStructureProblem, a "
            "LatticeModelProblem or a qubit operator such as a SparsePauliOp, not "
            f"{type(problem).__name__}; load_problem takes PySCF's objects"
        )
    if num_particles is not None and not isinstance(problem, LatticeModelProblem):
        is_bare = isinstance(problem, _OPERATORS)
        cause = "a qubit operator has no electrons" if is_bare else "a molecule has charge and spin"
        raise InputError(f"num_particles is for lattice models; {cause}")


def _checked_planning(train: str, target_error: float | None) -> dict[str, Any]:
    """Those of the two options that are given."""
    given: dict[str, Any] = {}
    if train != "device":
        given["train"] = train
    if target_error:  # VQD has always taken 0 for none
        given["target_error"] = check_positive("target_error", target_error)
    return given


def checked_refinements(
    request: Request,
    problem: object,
    optimize_orbitals: bool | None,
    correction: str | None,
    nuclear_gradients: bool = False,
) -> dict[str, Any]:
    """Those of the three options that are given or implied, if they can be used."""
    optimize_orbitals, correction = refinements_for(
        request, problem, optimize_orbitals, correction, nuclear_gradients=nuclear_gradients
    )
    given: dict[str, Any] = {}
    if optimize_orbitals:
        given["optimize_orbitals"] = True
    if correction is not None:
        given["correction"] = correction
    if check_flag("nuclear_gradients", nuclear_gradients):
        given["nuclear_gradients"] = True
    info = orbital_info(problem)
    if given and (info is None or info.virtual_coefficients is None):
        if isinstance(problem, LatticeModelProblem):
            cause = "a lattice model has none"
        elif isinstance(problem, _OPERATORS):
            cause = "a qubit operator has none"
        elif info is not None and not info.atoms:
            cause = "an FCIDUMP holds only the active orbitals' integrals; load the geometry"
        else:
            cause = "this problem does not record them; make it with load_problem"
        raise InputError(
            f"{' and '.join(given)} cannot be used without the molecule's atoms, basis and "
            f"orbitals, and {cause}"
        )
    if nuclear_gradients:
        _check_gradients(request, problem, correction)
    if correction == "nevpt2" and not request.training.primitives.is_exact:
        raise InputError(
            "NEVPT2 needs CI vectors, and an estimator gives only density matrices; use "
            'correction="tpbe" (--correction tpbe), train="simulator" (--train simulator), or the '
            "default simulator"
        )
    if correction == "nevpt2" and request.only_samples:
        check_whole_vector("NEVPT2", *checked_shape(problem))
    if correction is not None and request.is_planned and request.train == "device":
        raise InputError(
            'target_error with a correction needs train="simulator" (--train simulator)'
        )
    return given


def _check_gradients(request: Request, problem: Any, correction: str | None) -> None:
    if correction is not None:
        raise InputError(
            f"an energy with {CORRECTIONS[correction]} has no nuclear gradient here; leave out the "
            "correction, to get the active space's energies with their gradients"
        )
    if not request.primitives.is_exact:
        raise InputError(
            "nuclear gradients need CI vectors, and an estimator gives only density matrices; use "
            "the default simulator"
        )
    check_whole_vector("a nuclear gradient", *checked_shape(problem))


def _solve_molecule(
    request: Request, problem: ElectronicStructureProblem, refinements: dict[str, Any]
) -> tuple[Outcome, Solved, dict[str, Any]]:
    """The outcome, what lies behind it, and further entries of the spectrum's ``run``."""
    system = request.training.system(problem)
    if refinements:
        # PySCF's CASSCF is slow to import, and most runs do without it.
        from qiskit_excited.workflows.refinement import refined

        outcome, problem, record = refined(request, system, **refinements)
    else:
        outcome, cautions = checked_space(request, orbital_info(problem), request.outcome(system))
        record = {"cautions": cautions}
    states = described = cast(States, outcome.described)
    if outcome.ground_state is not None:
        states = SelectedStates(described, range(1, len(described.summaries)))
    record["notes"] = record.get("notes", []) + record["cautions"]
    record["active_space"] = [sum(system.particles), system.num_orbitals]
    record["spin"] = abs(system.particles[0] - system.particles[1])
    return outcome, Solved(problem, states, described), record


def _about_molecule(problem: ElectronicStructureProblem) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of the spectrum, and the entries of its ``run``, that the problem decides."""
    info, constants = orbital_info(problem), dict(problem.hamiltonian.constants)
    nuclear = constants.pop("nuclear_repulsion_energy", None)
    fields = {
        "point_group": info.point_group if info else None,
        "nuclear_repulsion_energy": None if nuclear is None else float(nuclear),
        "core_energy": float(sum(constants.values())),
    }
    return fields, {"input": dict(info.source) if info else None}


def _about_model(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    """The same for a lattice model."""
    source = {
        "model": model.name,
        "sites": model.num_sites,
        "num_particles": plain_value(model.particles),
        "scale": model.scale,
    }
    return {"energy_unit": "model"}, {"input": source, "notes": model_notes(model)}


def _about_operator(model: QubitModel) -> tuple[dict[str, Any], dict[str, Any]]:
    """The same for a qubit operator."""
    source = {"model": "Qubit operator", "qubits": model.operator.num_qubits, "scale": model.scale}
    return {"energy_unit": "model"}, {"input": source, "notes": model_notes(model)}


def plain_value(value: Any) -> Any:
    """A JSON value; for an object, the name of its class."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain_value(item) for item in value]
    return value if isinstance(value, str | int | float | None) else type(value).__name__
