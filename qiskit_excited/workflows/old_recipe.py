"""What the program decides when the user does not: the model, its refinements and the states."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.chemistry.refinement.foreseen import foreseen_states
from qiskit_excited.core.bits import echelon_basis
from qiskit_excited.core.checks import check_choice, check_flag, check_state_count
from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.core.errors import ExcitedStatesWarning, InputError, ProblemTooLargeError
from qiskit_excited.core.orbitals import Block, orbital_info
from qiskit_excited.evaluation.devices import is_our_device
from qiskit_excited.fermions.ci_vector import fits_whole
from qiskit_excited.fermions.size import check_size
from qiskit_excited.fermions.system import ElectronicSystem, checked_shape
from qiskit_excited.io.source import Source
from qiskit_excited.molecules.load import load_problem
from qiskit_excited.molecules.selection.options import ForChip, is_auto
from qiskit_excited.solvers.request import MethodRequest

Loaded = TypeVar("Loaded")

# Those of `load_problem` that say nothing of the states.
MOLECULE_OPTIONS = (
    "basis", "charge", "spin", "active_space", "active_orbitals", "max_orbitals", "freeze_core",
    "unit", "point_group", "symmetry_tolerance",
)  # fmt: skip

# Ten minutes measure a state well on this many qubits, which hold at most this many orbitals. One
# more qubit doubles the error, which is still better than a state that is left out.
_CHIP_QUBITS, _CHIP_ORBITALS = 6, 5

_ALL_ARE_TOO_MANY = "this basis has too many orbitals, so an automatic active space is taken"


def where_to_train(train: str | None, estimator: object, *, only_samples: bool) -> str:
    """By default our own device only measures, and any other estimator is trained on."""
    if train is None:
        return "simulator" if is_our_device(estimator) and not only_samples else "device"
    return check_choice("train", train, ("device", "simulator"))


def chip_qubits(estimator: object) -> int | None:
    """How many qubits the chip of one of our estimators has."""
    return getattr(estimator, "num_qubits", None) if is_our_device(estimator) else None


def loaded_for(
    load: Callable[..., Loaded],
    options: Mapping[str, Any],
    states: Mapping[str, Any],
    qubits: int | None = None,
) -> Loaded:
    """The model that the options describe, or the accurate recipe if they name no basis.

    Args:
        load: Takes the options of `load_problem`, and raises `ProblemTooLargeError` if the method
            cannot solve what they give.
        options: Those that the user gave.
        states: The ``states``, ``multiplicity`` and ``irrep`` that an automatic space is for.
        qubits: Those of a chip that is to measure the states. It limits an automatic space.
    """
    check_state_count(states.get("states", 1))
    options = {"basis": "auto"} | {name: v for name, v in options.items() if v is not None}
    choices = [options.get("active_space"), options.get("active_orbitals")]
    is_whole = all(choice is None for choice in choices)
    automatic = {**options, **states, "active_space": "auto"}
    if is_whole and "max_orbitals" in options:
        return load(**automatic)
    is_screened = any(map(is_auto, [options["basis"], *choices]))
    has_free_size = "max_orbitals" not in options and all(c is None or is_auto(c) for c in choices)
    try:
        if is_screened and has_free_size:
            return _sized(load, {**options, **states}, qubits)
        return load(**{**options, **(states if is_screened else {})})
    except ProblemTooLargeError as refusal:
        if not is_whole:
            raise
        try:
            loaded = _sized(load, automatic, qubits)
        except InputError:  # as for an FCIDUMP, whose size is the true cause
            raise refusal from None
    warnings.warn(_ALL_ARE_TOO_MANY, ExcitedStatesWarning, stacklevel=3)
    return loaded


def _sized(load: Callable[..., Loaded], options: Mapping[str, Any], qubits: int | None) -> Loaded:
    """The largest automatic space whose states a chip of so many qubits can measure."""
    if qubits is None:
        return load(**options)
    orbitals, roomier = _CHIP_ORBITALS, None
    while True:
        loaded = load(**options, max_orbitals=ForChip(orbitals))
        problems = [frame.problem for frame in loaded] if isinstance(loaded, list) else [loaded]
        screened = [p for p in problems if (info := orbital_info(p)) and info.is_automatic]
        width = _measured_qubits(screened[0]) if screened else 0
        if width <= min(qubits, _CHIP_QUBITS):
            return roomier if roomier and _lacks_states(screened[0]) else loaded
        if width <= min(qubits, _CHIP_QUBITS + 1):
            roomier = loaded
        orbitals = min(orbitals, checked_shape(screened[0])[1]) - 1


def _lacks_states(problem: Any) -> bool:
    """Whether its active space leaves out one of the states that it was chosen for."""
    info = problem.orbital_info
    k, wanted = info.source["states"], Block(info.multiplicity, info.irrep)
    return not all(state.is_in_space for state in foreseen_states(info, k, wanted, info.screened))


def _measured_qubits(problem: Any) -> int:
    """Two for each orbital, less one for each number of electrons and each symmetry."""
    system = ElectronicSystem(problem)
    symmetries = len(echelon_basis(label ^ system.labels[0] for label in system.labels))
    spins = sum(0 < count < system.num_orbitals for count in system.particles)
    return spins * (system.num_orbitals - 1) - symmetries


def solvable_problem(
    source: Source,
    options: Mapping[str, Any],
    states: Mapping[str, Any],
    is_sparse: bool,
    qubits: int | None = None,
) -> ElectronicStructureProblem:
    """`loaded_for` one molecule, and a method whose states are whole vectors or sparse ones."""

    def load(**given: Any) -> ElectronicStructureProblem:
        early = partial(check_size, is_sparse=is_sparse)
        problem = load_problem(source, **given, _check_size=early)
        ElectronicSystem(problem, is_sparse=is_sparse)  # it refuses what would not fit
        return problem

    return loaded_for(load, options, states, None if is_sparse else qubits)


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
