"""`optimize_geometry`: a molecule and a state in, its relaxed geometry out."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from math import comb
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_excited import __version__
from qiskit_excited.chemistry.ci_vectors import real_vector
from qiskit_excited.chemistry.derivatives.forces import for_gradients
from qiskit_excited.chemistry.derivatives.hartree_fock import HartreeFockResponse
from qiskit_excited.chemistry.molecular_states import find_molecular_states
from qiskit_excited.core.assignment import CORRECTIONS
from qiskit_excited.core.checks import check_count, require_extra
from qiskit_excited.core.diagnostics import Code, Severity, report
from qiskit_excited.core.errors import ExcitedStatesError, InputError
from qiskit_excited.core.options import takes
from qiskit_excited.core.orbitals import ActiveSpace, OrbitalInfo
from qiskit_excited.core.progress import progress_if_long
from qiskit_excited.core.records import RunRecord
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.fermions.nature import checked_space
from qiskit_excited.io.source import Source
from qiskit_excited.molecules.basis import molecule_of
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.molecules.scf import MAX_SERIAL_CASSCF_FUNCTIONS, threads_for
from qiskit_excited.reports import files
from qiskit_excited.reports.files import PathLike
from qiskit_excited.results.geometry import OptimizedGeometry
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.result import states_of
from qiskit_excited.solvers.run import report_unused, system_for
from qiskit_excited.workflows.geometries.search import Search, end_point
from qiskit_excited.workflows.geometries.surface import DeadEndError, Restart, Surface
from qiskit_excited.workflows.recipe import options_record, resolved, solvable_space, split

if TYPE_CHECKING:
    from qiskit_nature.second_q.problems import ElectronicStructureProblem

_FOR_DEVICES = "estimator", "sampler", "train", "target_error", "refit"
_NOT_TAKEN = *_FOR_DEVICES, "irrep", "num_particles", "nuclear_gradients"
_UNFINISHED = "the search was cut off"
_UNCONVERGED = Code(
    "geometry-unconverged",
    "the geometry has not converged, and is the last one reached: {reason}",
    Severity.UNCONVERGED,
)
_NOT_SAVED = Code("search-not-saved", "the search is not saved: {error}")
_CLASSICAL = Code(
    "classical-steps",
    "{method} found the states; {orbitals}, the gradients and the steps are classical.",
    Severity.NOTE,
)
_AT_THE_ENDS = Code(
    "correction-at-the-ends",
    "{name} is added classically at the two ends, and moves no nucleus.",
    Severity.NOTE,
)


@takes(SolveOptions, without=_NOT_TAKEN)
def optimize_geometry(
    problem: Source | ElectronicStructureProblem,
    state: int | None = None,
    *,
    crossing: tuple[int, int] | None = None,
    k: int | None = None,
    max_steps: int = 200,
    path: PathLike | None = None,
    **options: object,
) -> OptimizedGeometry:
    """Relax the geometry of one state, or find the lowest point at which two states meet.

    geomeTRIC, from the extra ``geometry``, moves the nuclei. The method finds the states at every
    step, on the default simulator and without symmetry. A state is followed by its overlap.
    A correction is added at the start and at the end, and does not move the nuclei.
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
        max_steps: The most steps that this call takes.
        path: A JSON file that is saved after every step. If it exists, the search resumes from it.
        options: The method's own, and with a file those of `load_problem`.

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
    wanted = _checked_states(state, crossing)
    may_add_roots, k = k is None, wanted[-1] + 1 if k is None else check_count("k", k)
    if k <= wanted[-1]:
        needs = f"state #{wanted[-1]} needs at least {wanted[-1] + 1}"
        raise InputError(f"k (--states) asks for {k}, and {needs}")
    max_steps = check_count("max_steps", max_steps)
    if refused := [name for name in _NOT_TAKEN if options.get(name)]:
        raise InputError(
            f"a geometry search takes no {refused[0]}; it runs on the default simulator, and "
            "without symmetry"
        )
    molecule, asked = split({**options, "k": k})
    require_extra("geometry", "a geometry search")
    if path is not None:
        files.check_replaceable(path, files.Kind.SEARCH)
    with files.sole_writer(path), progress_if_long():
        if isinstance(problem, str | os.PathLike):
            space = solvable_space(problem, molecule, asked)
        elif given := molecule.given():
            raise InputError(f"{next(iter(given))} is for a file or a geometry, not for a problem")
        else:
            space = checked_space(problem)
        asked = resolved(asked, space)
        report_unused(asked)
        info, save = _checked_molecule(space, asked), _Checkpoint(path)
        correction = asked.correction if asked.correction in CORRECTIONS else None
        tight = for_gradients(asked, system_for(space, asked).num_determinants)
        surface = Surface(tight, info, space.particles, may_add_roots=may_add_roots)
        run = _run_record(space, info, asked, wanted, correction)
        with single_threaded_blas(), threads_for(molecule_of(info), MAX_SERIAL_CASSCF_FUNCTIONS):
            if path is not None and files.has_content(path):
                result = _saved_search(path, run, info)
            else:
                save(result := _new_search(surface, space, asked, run, wanted, correction))
            if not result.converged:  # a finished search is only read
                search = Search(surface, replace(result, stopped=_UNFINISHED), max_steps, save)
                save(result := search.run(correction, asked.seed or 0))
    report(*[_UNCONVERGED(reason=result.stopped)] * (not result.converged), *result.diagnostics)
    return result


def _checked_states(state: int | None, crossing: object) -> list[int]:
    """The index of the state, or those of the two in ascending order."""
    if (state is None) == (crossing is None):
        raise InputError("give either state (--state N) or crossing (--crossing I,J)")
    if crossing is None:
        return [check_count("state", state, 0)]
    if not isinstance(crossing, tuple | list) or len(crossing) != 2 or crossing[0] == crossing[1]:
        raise InputError(f"crossing must be the indices of two different states, not {crossing!r}")
    return sorted(check_count("a state of crossing", index, 0) for index in crossing)


def _checked_molecule(space: ActiveSpace, options: SolveOptions) -> OrbitalInfo:
    resolved(replace(options, correction="none", nuclear_gradients=True), space)
    if (info := space.orbital_info) is None or len(info.atoms) < 2:
        raise InputError("a single atom has no geometry to optimise")
    if not molecule_of(info).atom_charges().all():
        raise InputError("a geometry search cannot move ghost atoms; leave them out")
    if not options.optimize_orbitals:
        HartreeFockResponse(MeanField(space, may_fit=False))  # it refuses other orbitals
    return info


def _run_record(
    space: ActiveSpace,
    info: OrbitalInfo,
    options: SolveOptions,
    wanted: Sequence[int],
    correction: str | None,
) -> RunRecord:
    """The result's ``run``, in the form that it has when it is read back."""
    up, down = space.particles
    always = {"method": options.method_name, "mapper": None, "seed": options.seed or 0}
    model = {"optimize_orbitals": bool(options.optimize_orbitals), "correction": correction}
    run: RunRecord = files.json_value(
        {
            "input": dict(info.source),
            "active_space": [up + down, space.num_orbitals],
            "spin": abs(up - down),
            "options": {"states": wanted, **always, **options_record(options), **model},
            # These tell a molecule, its basis and its active space from any other.
            "start": {
                "geometry": [x for _, position in info.atoms for x in position],
                "electrons": [float(up), float(down)],
                "orbitals": np.linalg.eigvalsh(space.packed.one_body[0]).tolist(),
            },
            "versions": {"qiskit-excited": __version__}
            | {name: version(name) for name in ("pyscf", "geometric")},
        }
    )
    return run


def _new_search(
    surface: Surface,
    space: ActiveSpace,
    options: SolveOptions,
    run: RunRecord,
    wanted: Sequence[int],
    correction: str | None,
) -> OptimizedGeometry:
    """The states that `solve` numbers so, found again in the way that all later steps are."""
    found = find_molecular_states(system_for(space, options), options)
    if found.result.stopped:
        raise KeyboardInterrupt
    report(*found.result.diagnostics, *found.diagnostics)
    states, info, size = states_of(found.requested), found.info, space.num_orbitals
    vectors = [
        real_vector(states, i, size, space.particles) for i in wanted if i < len(states.summaries)
    ]
    if info is None or len(vectors) < len(wanted) or any(vector is None for vector in vectors):
        raise InputError(f"method {options.method_name} gives no CI vector of state #{wanted[-1]}")
    counts = Counter(each.multiplicity for each in states_of(found.result).summaries)
    if "optimization" in found.record:
        averaged = found.record["optimization"]["averaged"]
        counts = Counter(each["multiplicity"] for each in averaged for _ in range(each["states"]))
    symbols, bohr = zip(*info.atoms, strict=True)
    spins = tuple(states.summaries[index].multiplicity for index in wanted)
    start = Restart(
        np.array(bohr), info.all_coefficients, np.eye(size), np.array(vectors), spins, counts
    )
    try:
        point = surface.at(start.positions, start)
    except DeadEndError as cause:
        raise ExcitedStatesError(f"the search cannot start, since {cause}") from None
    step, flags = end_point(surface, point, correction, "start")
    orbitals = "CASSCF" if options.optimize_orbitals else "Hartree-Fock"
    notes = [_CLASSICAL(method=options.method_name, orbitals=orbitals)]
    notes += [_AT_THE_ENDS(name=CORRECTIONS[correction])] if correction else []
    resume = point.restart.to_json()
    return OptimizedGeometry(symbols, (step,), False, _UNFINISHED, run, resume, (*notes, *flags))


def _saved_search(
    path: PathLike, run: RunRecord, info: OrbitalInfo, tol: float = 1e-4
) -> OptimizedGeometry:
    """The search in a file, if it is this one. Two SCF runs agree far better than ``tol``."""

    def read(document: dict[str, Any]) -> tuple[OptimizedGeometry, list[str]]:
        search = OptimizedGeometry.from_document(document)
        saved, own, start = search.run["options"], run["options"], search.run["start"]
        differing = [n for n in sorted({*saved, *own}) if saved.get(n) != own.get(n)]
        for name, values in run["start"].items():
            if len(values) != len(start[name]) or not np.allclose(values, start[name], 0, tol):
                differing.append(name)
        if not differing and not search.converged:
            at, size = Restart.from_json(document["resume"]), len(info.irreps)
            vectors = len(own["states"]), *(comb(size, int(n)) for n in start["electrons"])
            shapes = search.positions.shape, info.all_coefficients.shape, (size, size), vectors
            if tuple(map(np.shape, (at.positions, at.orbitals, at.rotation, at.vectors))) != shapes:
                raise ValueError("its orbitals or states do not fit its molecule")
        return search, differing

    try:
        search, differing = files.read_document(path, "geometry search", read)
        if differing:
            raise InputError(
                f"{os.fspath(path)} holds a search that differs in {', '.join(differing)}"
            )
    except InputError as error:
        raise InputError(f"{error}; remove it, or give another file") from None
    return search


class _Checkpoint:
    """Saves each step. A failure is only reported, since to raise it would lose the search."""

    def __init__(self, path: PathLike | None) -> None:
        self._path, self._has_failed = path, False

    def __call__(self, search: OptimizedGeometry) -> None:
        """A pipe gets only the finished search."""
        if self._path is None or (files.is_stream(self._path) and search.stopped == _UNFINISHED):
            return
        try:
            search.save(self._path)
        except (OSError, InputError) as error:
            if not self._has_failed or search.stopped != _UNFINISHED:
                report(_NOT_SAVED(error=str(error)))
            self._has_failed = True
