"""`solve`: a molecule in, its lowest states out."""

from __future__ import annotations

import inspect
from importlib.metadata import version
from time import perf_counter
from typing import Any

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited import __version__
from qiskit_excited.core.checks import check_choice, check_count, check_dimension
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import orbital_info
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.evaluation.devices import backend_of
from qiskit_excited.fermions.mappers import named_mapper, shallowest_system
from qiskit_excited.fermions.size import check_size
from qiskit_excited.fermions.system import ElectronicSystem, checked_shape
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.registry import METHODS, MapperName, MethodName
from qiskit_excited.solvers.result import findings_behind, states_of
from qiskit_excited.workflows.properties import describe
from qiskit_excited.workflows.spectrum import Spectrum

_LIBRARIES = ("qiskit", "qiskit-nature", "qiskit-algorithms", "numpy")


def solve(
    problem: ElectronicStructureProblem,
    k: int = 4,
    *,
    method: MethodName = "adapt-vqd",
    multiplicity: int | None = None,
    irrep: str | None = None,
    mapper: QubitMapper | MapperName | None = None,
    estimator: BaseEstimatorV2 | None = None,
    sampler: BaseSamplerV2 | None = None,
    seed: int | None = None,
    **options: Any,
) -> Spectrum:
    """Find the k lowest states of a molecule.

    States have the problem's own numbers of up and down electrons, so each multiplet appears once.
    Ctrl-C, or a device's shot budget, returns the states found so far, with ``stopped`` set.
    Before the first state there is nothing to return, and the interruption is raised.

    Args:
        problem: Any ``ElectronicStructureProblem``, such as `load_problem` gives.
        k: How many states to find.
        method: The name of a solver, such as ``"vqd"`` or ``"qeom"``. The manual's API page
            and ``qiskit-excited solve --help`` list them all.
        multiplicity: Only states with this 2S + 1.
        irrep: Only states of this irrep, such as ``"B1"``.
        mapper: A mapper, or ``"jordan-wigner"``, ``"parity"``, ``"bravyi-kitaev"`` or
            ``"tapered"``. By default Jordan-Wigner, and on a device the shallowest.
        estimator: Any V2 estimator; a `SectorEstimator` by default.
        sampler: Measures overlaps when the estimator is sampled.
        seed: The same seed repeats the run. None stands for 0.
        options: Passed to the method's ``from_problem``.

    Returns:
        The states with their labels and properties, and the solver's own result.

    Raises:
        InputError: An argument cannot be used, or the problem is too large for the memory.
        DeviceError: A job failed, or the shots ran out before the first state.

    Example:
        >>> from qiskit_excited import load_problem
        >>> spectrum = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=3)
        >>> [(round(state.energy, 5), state.multiplicity) for state in spectrum.states]
        [(-1.13731, 1), (-0.52462, 3), (-0.16275, 1)]
    """
    began, seed = perf_counter(), 0 if seed is None else check_count("seed", seed, 0)
    solver_type = solver_class(method, options)
    system = _prepared_system(problem, mapper, method, estimator, options)
    check_dimension(check_count("k", k), system.num_determinants)
    settings = {"multiplicity": multiplicity, "irrep": irrep, **options}
    with single_threaded_blas():
        solver = solver_type.from_problem(
            system,  # type: ignore[arg-type]  # so that the mapping is not made twice
            k=k,
            estimator=estimator,
            sampler=sampler,
            seed=seed,
            **settings,
        )
        result = solver._solve_problem(problem, system.hamiltonian.to_qiskit())
        states, interrupted = describe(system, states_of(result))
    info, constants = orbital_info(problem), dict(problem.hamiltonian.constants)
    nuclear = constants.pop("nuclear_repulsion_energy", None)
    settings |= {"k": k, "mapper": type(system.mapper).__name__}
    run = {
        "input": dict(info.source) if info else None,
        "options": {name: _plain(v) for name, v in settings.items() if name != "callback"},
        "estimator": "SectorEstimator" if estimator is None else type(estimator).__name__,
        "seed": seed,
        "versions": {"qiskit-excited": __version__} | {name: version(name) for name in _LIBRARIES},
        "cost": {
            "seconds": round(perf_counter() - began, 3),
            "evaluations": findings_behind(result).num_evaluations,
            "qubits": system.encoding.num_qubits,
            "determinants": system.num_determinants,
        },
    }
    return Spectrum(
        method,
        states,
        point_group=info.point_group if info else None,
        nuclear_repulsion_energy=None if nuclear is None else float(nuclear),
        core_energy=float(sum(constants.values())),
        stopped=result.stopped or interrupted,
        run=run,
        result=result,
    )


def solver_class(method: str, options: dict[str, Any]) -> type[Solver]:
    """The class of a method, once it is known to take these options."""
    entry = METHODS[check_choice("method", method, METHODS)]
    solver_type: type[Solver] = entry.load()
    callables: list[Any] = [solver_type.from_problem, solver_type]
    if "options" in inspect.signature(solver_type).parameters:
        callables.append(Solver)
    known = {name for each in callables for name in inspect.signature(each).parameters}
    if unknown := sorted(options.keys() - known):
        raise InputError(f"method {method} has no option {unknown[0]!r}")
    if options.get("variant") in entry.single_state_variants:
        raise InputError(f"variant {options['variant']!r} yields one state, not a spectrum")
    return solver_type


def _prepared_system(
    problem: Any, mapper: Any, method: str, estimator: Any, options: dict[str, Any]
) -> ElectronicSystem:
    """The problem under the mapper asked for, or else the one that suits the run."""
    particles, num_orbitals = checked_shape(problem)
    check_size(num_orbitals, particles)
    has_own_circuit = not isinstance(options.get("ansatz", ""), str)
    if mapper is None and not has_own_circuit:
        mapper = METHODS[method].mapper
        if mapper is None and backend_of(estimator) is not None:
            return shallowest_system(problem, is_compact=options.get("ansatz") == "compact")
    return ElectronicSystem(
        problem, named_mapper(mapper, problem) if isinstance(mapper, str) else mapper
    )


def _plain(value: Any) -> Any:
    """A JSON value; for an object, the name of its class."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else type(value).__name__
