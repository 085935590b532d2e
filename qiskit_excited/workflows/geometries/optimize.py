"""`optimize_geometry`: a molecule and a state in, its relaxed geometry out."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any, Literal

import numpy as np
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited import __version__
from qiskit_excited.chemistry.derivatives.hartree_fock import check_canonical
from qiskit_excited.chemistry.fcisolver.states import real_vector
from qiskit_excited.core.checks import check_count
from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.core.diagnostics import Code, Severity, report
from qiskit_excited.core.errors import (
    STOPS,
    ExcitedStatesError,
    InputError,
    stop_reason,
)
from qiskit_excited.core.orbitals import OrbitalInfo, orbital_info
from qiskit_excited.core.progress import progress_if_long
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.io.source import Source
from qiskit_excited.molecules.mean_field import MeanField, all_orbitals
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.molecules.orbitals.scf import MAX_SERIAL_CASSCF_FUNCTIONS, threads_for
from qiskit_excited.reports.file_kinds import Kind
from qiskit_excited.reports.files import PathLike, check_replaceable
from qiskit_excited.reports.lock import sole_writer
from qiskit_excited.results.geometry import OptimizedGeometry
from qiskit_excited.results.geometry_step import GeometryStep
from qiskit_excited.solvers.registry import METHODS, MapperName, MethodName
from qiskit_excited.solvers.request import solver_class
from qiskit_excited.solvers.result import states_of
from qiskit_excited.workflows.geometries.anchor import Anchor
from qiskit_excited.workflows.geometries.minimization import check_geometric
from qiskit_excited.workflows.geometries.resuming import (
    UNFINISHED,
    Checkpoint,
    earlier_search,
    identity_of,
)
from qiskit_excited.workflows.geometries.search import (
    FAILURES,
    FIRST_STRENGTH,
    Search,
    resumption,
    step_of,
)
from qiskit_excited.workflows.geometries.surface import DeadEndError, Point, Surface
from qiskit_excited.workflows.recipe import MOLECULE_OPTIONS, solvable_problem
from qiskit_excited.workflows.request import Request
from qiskit_excited.workflows.scans.optimized_orbitals import averaged_states
from qiskit_excited.workflows.solve import checked_refinements, plain_value, solve

_RETRACED = (
    "The active space or the averaged states changed on the way, so the start was solved again "
    "with those of the end."
)
_JUMP = (
    "the active space changes on the way and on the way back, so the adiabatic energy compares two "
    "different ones; take a space without nearly full or empty orbitals"
)
_UNCONVERGED = Code(
    "geometry-unconverged",
    "the geometry has not converged, and is the last one reached: {reason}",
    Severity.UNCONVERGED,
)
_END_POINT = Code("end-point-unreliable", "{reason}", Severity.UNCONVERGED)


def optimize_geometry(
    problem: Source | ElectronicStructureProblem,
    state: int | None = None,
    *,
    crossing: tuple[int, int] | None = None,
    k: int | None = None,
    method: MethodName = "adapt-vqd",
    multiplicity: int | None = None,
    mapper: QubitMapper | MapperName | None = None,
    seed: int | None = None,
    optimize_orbitals: bool | None = None,
    correction: Literal["nevpt2", "tpbe", "none"] | None = None,
    max_steps: int = 200,
    path: PathLike | None = None,
    **options: Any,
) -> OptimizedGeometry:
    """Relax the geometry of one state, or find the lowest point at which two states meet.

    geomeTRIC, from the extra ``geometry``, moves the nuclei. The method finds the states at every
    step, on the default simulator and without symmetry. A state is followed by its overlap.
    Ctrl-C, or any other early end, returns the last geometry, with ``stopped`` set.

    Args:
        problem: The molecule at the start: a file or a geometry string, which gets the accurate
            recipe unless ``basis`` is named, or a problem from `load_problem`. The excitation
            energies take that to be the geometry of the ground state.
        state: The state to relax, by its index in the spectrum that `solve` gives with the same
            options. The lowest is 0.
        crossing: Instead, the indices of two states that are to meet.
        k: How many states to find, and to optimise the orbitals for. By default just enough,
            and more if another state comes below the one that is followed.
        method: The name of a solver, as for `solve`.
        multiplicity: Only states with this 2S + 1. Excitations still count from the ground state.
        mapper: As for `solve`.
        seed: The same seed repeats the search. None stands for 0.
        optimize_orbitals: Whether to optimise the orbitals at every step, for the mean of the
            states. Otherwise they are those of Hartree-Fock. By default they are optimised if
            the basis or the active space is automatic.
        correction: ``"nevpt2"`` or ``"tpbe"``, for the energies at the start and at the end. It
            does not move the nuclei. An automatic model gets NEVPT2 unless this is ``"none"``.
        max_steps: The most steps that this call takes.
        path: A JSON file that is saved after every step. If it exists, the search resumes from it.
        options: As for `solve`: the method's own, and with a file those of `load_problem`.

    Returns:
        The geometry, the steps to it, and the vertical, adiabatic and emission energies.

    Raises:
        InputError: An argument cannot be used, the problem has no nuclear gradients, geomeTRIC is
            missing, or ``path`` holds something else than this search, or another run is using it.

    Example:
        >>> relaxed = optimize_geometry("H 0 0 0; H 0 0 0.9", state=0, basis="sto-3g")
        >>> first, second = relaxed.positions
        >>> print(f"{sum((first - second) ** 2) ** 0.5:.3f}", relaxed.converged)
        0.735 True
    """
    wanted = checked_states(state, crossing)
    seed = 0 if seed is None else check_count("seed", seed, 0)
    may_add_roots, k = k is None, wanted[-1] + 1 if k is None else check_count("k", k)
    if k <= wanted[-1]:
        raise InputError(f"k asks for {k}, and state #{wanted[-1]} needs at least {wanted[-1] + 1}")
    max_steps = check_count("max_steps", max_steps)
    if refused := sorted(options.keys() & {"estimator", "sampler", "irrep"}):
        raise InputError(
            f"a geometry search takes no {refused[0]}; it runs on the default simulator, and "
            "without symmetry"
        )
    is_file = isinstance(problem, str | os.PathLike)
    molecule = {n: options.pop(n) for n in MOLECULE_OPTIONS if is_file and n in options}
    solver_type = solver_class(method, options)
    check_geometric()
    if path is not None:
        check_replaceable(path, Kind.SEARCH)
    if isinstance(problem, str | os.PathLike):
        states = {"states": k, "multiplicity": multiplicity}
        problem = solvable_problem(problem, molecule, states, METHODS[method].only_samples)
    if multiplicity is None and (stated := orbital_info(problem)) is not None:
        multiplicity = stated.multiplicity
    request = Request(method, solver_type, k, multiplicity, None, mapper, None, None, seed, options)
    refinements = checked_refinements(request, problem, optimize_orbitals, correction)
    is_optimized, added = "optimize_orbitals" in refinements, refinements.get("correction")
    info = _checked_molecule(request, problem, is_optimized)
    settings = {"method": method, "multiplicity": multiplicity, "mapper": mapper, "seed": seed}
    settings |= {"optimize_orbitals": is_optimized, "correction": added, **options}
    run, save = _about(problem, {"states": wanted, "k": k, **settings}), Checkpoint(path)
    with (
        sole_writer(path),
        single_threaded_blas(),
        threads_for(molecule_of(info), MAX_SERIAL_CASSCF_FUNCTIONS),
        progress_if_long(is_wanted=True, has_many_solves=True),
    ):
        earlier = None if path is None else earlier_search(path, run, all_orbitals(info).shape)
        request = request.with_gradients(request.system(problem).num_determinants)
        surface = Surface(request, info, is_optimized=is_optimized, may_add_roots=may_add_roots)
        if earlier is None:
            settings["correction"] = added or "none"
            first = _first_point(surface, problem, wanted, k, settings)
            step, doubts = _judged(surface, first, added, "start")
            record = OptimizedGeometry(
                tuple(symbol for symbol, _ in info.atoms), (step,), False, UNFINISHED,
                run | {"doubts": doubts}, resumption(first.anchor, FIRST_STRENGTH),
            )  # fmt: skip
            save(record)
            earlier = record, first.anchor, FIRST_STRENGTH
        result, anchor, strength = earlier
        if anchor is not None:  # a finished search is only read
            search = Search(surface, replace(result, stopped=UNFINISHED), anchor, strength, save)
            save(result := _finished(search, surface, added, max_steps, seed))
    return _warned(result)


def _warned(result: OptimizedGeometry) -> OptimizedGeometry:
    if not result.converged:
        report(_UNCONVERGED(reason=result.stopped))
    for doubt in result.doubts:
        report(_END_POINT(reason=doubt))
    return result


def checked_states(state: int | None, crossing: Any) -> list[int]:
    """The index of the state, or those of the two in ascending order."""
    if (state is None) == (crossing is None):
        raise InputError("give either state (--state N) or crossing (--crossing I,J)")
    if crossing is None:
        return [check_count("state", state, 0)]
    if not isinstance(crossing, tuple | list) or len(crossing) != 2 or crossing[0] == crossing[1]:
        raise InputError(f"crossing must be the indices of two different states, not {crossing!r}")
    return sorted(check_count("a state of crossing", index, 0) for index in crossing)


def _checked_molecule(request: Request, problem: Any, optimize_orbitals: bool) -> OrbitalInfo:
    checked_refinements(request, problem, False, "none", nuclear_gradients=True)
    info: OrbitalInfo = problem.orbital_info
    if len(info.atoms) < 2:
        raise InputError("a single atom has no geometry to optimise")
    if not molecule_of(info).atom_charges().all():
        raise InputError("a geometry search cannot move ghost atoms; leave them out")
    if not optimize_orbitals:
        check_canonical(MeanField(problem, may_fit=False))
    return info


def _about(problem: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The result's ``run``, in the form that it has when it is read back."""
    method, correction = settings["method"], settings["correction"]
    kind = "CASSCF" if settings["optimize_orbitals"] else "Hartree-Fock"
    notes = [f"{method} found the states; {kind}, the gradients and the steps are classical."]
    if correction is not None:
        notes.append(
            f"{CORRECTIONS[correction]} is added classically at the two ends, and moves no nucleus."
        )
    up, down = problem.num_particles
    run = {
        "input": dict(problem.orbital_info.source),
        "active_space": [int(up + down), problem.num_spatial_orbitals],
        "spin": abs(int(up - down)),
        "options": {name: plain_value(v) for name, v in settings.items() if name != "callback"},
        "start": identity_of(problem),
        "versions": {"qiskit-excited": __version__}
        | {name: version(name) for name in ("pyscf", "geometric")},
        "notes": notes,
    }
    return dict(json.loads(json.dumps(run)))


def _first_point(
    surface: Surface, problem: Any, wanted: list[int], k: int, settings: Mapping[str, Any]
) -> Point:
    """The states that `solve` numbers so, found again in the way that all later steps are."""
    spectrum = solve(problem, k, **settings)
    if spectrum.stopped:
        raise KeyboardInterrupt
    assert spectrum._solved is not None
    start, states = spectrum._solved.problem, spectrum._solved.states
    vectors = [states.ci_vector(index) for index in wanted if index < len(spectrum.states)]
    if len(vectors) < len(wanted) or any(vector is None for vector in vectors):
        raise InputError(f"method {spectrum.method} gives no CI vector of state #{wanted[-1]}")
    averaged: Counter[int | None] = Counter()
    for block, count in averaged_states(spectrum).items():
        averaged[block.multiplicity] += count
    info = start.orbital_info
    anchor = Anchor(
        np.array([position for _, position in info.atoms]),
        all_orbitals(info),
        np.eye(len(info.irreps)),
        np.array([real_vector(vector, start.num_particles) for vector in vectors]),
        tuple(spectrum.states[index].multiplicity for index in wanted),
        tuple((averaged or Counter(each.multiplicity for each in spectrum._with_ground)).items()),
    )
    try:
        return surface.at(anchor.positions, anchor)
    except DeadEndError as cause:
        raise ExcitedStatesError(f"the search cannot start, since {cause}") from None


def _judged(
    surface: Surface, point: Point, correction: str | None, end: str
) -> tuple[GeometryStep, list[str]]:
    """One end of the search with its corrected energies, and what is not to be trusted there."""
    summaries = [each for result in point.results for each in states_of(result).summaries]
    step, reasons = step_of(point), []
    for index, place in enumerate(point.order):
        if summaries[place].doubt or not summaries[place].checked:
            reasons.append((index, summaries[place].doubt or "it could not be checked"))
    if correction is not None:
        energies, doubts = surface.corrected(point, correction)
        step = replace(step, corrected_energies=tuple(energies.tolist()))
        reasons += [(i, doubts[i]) for i in sorted({0, *point.followed}) if doubts[i]]
    names = {0: "the lowest state"} | dict.fromkeys(point.followed, "the followed state")
    return step, [
        f"at the {end}, {names.get(i, 'a state')} is doubtful: {why}" for i, why in reasons
    ]


def _finished(
    search: Search, surface: Surface, correction: str | None, max_steps: int, seed: int
) -> OptimizedGeometry:
    """Run the search, and judge and correct its last states."""
    try:
        stopped, point, record = search.run(max_steps, seed), search.point, search.record
        if stopped or point is None:
            return replace(record, stopped=stopped)
        if doubt := next((d for result in point.results for d in result.doubts if d), None):
            return replace(record, stopped=f"a state there is doubtful, since {doubt}")
        steps, notes, doubts = [*record.steps], [*record.run["notes"]], [*record.doubts]
        if record.run.get("jumped") and (start := search.retraced()) is not None:
            steps[0], doubts = _judged(surface, start, correction, "start")
            notes.append(_RETRACED)
        elif record.run.get("jumped"):
            doubts.append(_JUMP)
        last, more = _judged(surface, point, correction, "end")
    except STOPS as stop:
        return replace(search.record, stopped=stop_reason(stop))
    except FAILURES as cause:
        return replace(search.record, stopped=f"its energies could not be completed: {cause}")
    steps[-1] = replace(steps[-1], corrected_energies=last.corrected_energies)
    run = {**record.run, "notes": notes, "doubts": doubts + more}
    return OptimizedGeometry(record.symbols, tuple(steps), True, None, run)
