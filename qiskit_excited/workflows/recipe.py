"""What the program decides when the user does not: the model, its refinements and the states."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.core.checks import check_choice, check_flag, check_state_count
from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.core.errors import ExcitedStatesWarning, InputError, ProblemTooLargeError
from qiskit_excited.core.orbitals import orbital_info
from qiskit_excited.fermions.ci_vector import fits_whole
from qiskit_excited.fermions.system import ElectronicSystem, checked_shape
from qiskit_excited.molecules.formats.source import Source
from qiskit_excited.molecules.load import load_problem
from qiskit_excited.molecules.selection.options import is_auto
from qiskit_excited.solvers.request import MethodRequest

Loaded = TypeVar("Loaded")

# Those of `load_problem` that say nothing of the states.
MOLECULE_OPTIONS = (
    "basis", "charge", "spin", "active_space", "active_orbitals", "max_orbitals", "freeze_core",
    "unit", "point_group", "symmetry_tolerance",
)  # fmt: skip

_ALL_ARE_TOO_MANY = "this basis has too many orbitals, so an automatic active space is taken"


def loaded_for(
    load: Callable[..., Loaded], options: Mapping[str, Any], states: Mapping[str, Any]
) -> Loaded:
    """The model that the options describe, or the accurate recipe if they name no basis.

    Args:
        load: Takes the options of `load_problem`, and raises `ProblemTooLargeError` if the method
            cannot solve what they give.
        options: Those that the user gave.
        states: The ``states``, ``multiplicity`` and ``irrep`` that an automatic space is for.
    """
    check_state_count(states.get("states", 1))
    options = {"basis": "auto"} | {name: v for name, v in options.items() if v is not None}
    choices = [options.get("active_space"), options.get("active_orbitals")]
    is_whole = all(choice is None for choice in choices)
    automatic = {**options, **states, "active_space": "auto"}
    if is_whole and "max_orbitals" in options:
        return load(**automatic)
    try:
        is_screened = any(map(is_auto, [options["basis"], *choices]))
        return load(**{**options, **(states if is_screened else {})})
    except ProblemTooLargeError as refusal:
        if not is_whole:
            raise
        try:
            loaded = load(**automatic)
        except InputError:  # as for an FCIDUMP, whose size is the true cause
            raise refusal from None
    warnings.warn(_ALL_ARE_TOO_MANY, ExcitedStatesWarning, stacklevel=3)
    return loaded


def solvable_problem(
    source: Source, options: Mapping[str, Any], states: Mapping[str, Any], is_sparse: bool
) -> ElectronicStructureProblem:
    """`loaded_for` one molecule, and a method whose states are whole vectors or sparse ones."""

    def load(**given: Any) -> ElectronicStructureProblem:
        problem = load_problem(source, **given)
        ElectronicSystem(problem, is_sparse=is_sparse)  # it refuses what would not fit
        return problem

    return loaded_for(load, options, states)


def refinements_for(
    request: MethodRequest,
    problem: object,
    optimize_orbitals: bool | None,
    correction: str | None,
    *,
    nuclear_gradients: bool = False,
) -> tuple[bool, str | None]:
    """Whether to optimise the orbitals, and the correction. An automatic model implies both."""
    info = orbital_info(problem)
    is_implied = bool(info and info.is_automatic and (info.core_irreps or info.virtual_irreps))
    if optimize_orbitals is None:
        optimize_orbitals = is_implied
    if correction is None and is_implied and not nuclear_gradients:
        correction = _best_correction(request, problem)
    if correction is not None:
        check_choice("correction", correction, [*CORRECTIONS, "none"])
    is_optimized = check_flag("optimize_orbitals", optimize_orbitals)
    return is_optimized, None if correction == "none" else correction


def _best_correction(request: MethodRequest, problem: Any) -> str | None:
    """NEVPT2 wherever there are whole CI vectors. Density matrices are enough for tPBE."""
    if request.is_planned and request.train == "device":
        return None  # the last measurement is one of energies alone
    has_vectors = request.training.primitives.is_exact and fits_whole(*checked_shape(problem))
    return "nevpt2" if has_vectors else "tpbe"
