"""What the program decides when the user does not: the model, its refinements and the states."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

from qiskit_excited.chemistry.screening import tda_states
from qiskit_excited.core.assignment import CORRECTIONS
from qiskit_excited.core.bits import echelon_basis
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.core.orbitals import ActiveSpace, Block, OrbitalInfo
from qiskit_excited.core.progress import report_stage
from qiskit_excited.fermions.ci_vector import check_whole_vector, fits_whole
from qiskit_excited.fermions.size import check_size
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.molecules.load import load_space
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.runtime.interface import runner_of
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.run import is_planned, primitives, training, trains_on_simulator

if TYPE_CHECKING:
    from qiskit_excited.io.source import Source
    from qiskit_excited.molecules.frames import SpaceFrame

Loaded = TypeVar("Loaded", ActiveSpace, "list[SpaceFrame]")

_TOO_MANY_ORBITALS = Code(
    "automatic-active-space",
    "this basis has too many orbitals, so an automatic active space is taken",
)


def split(values: Mapping[str, Any]) -> tuple[MoleculeOptions, SolveOptions]:
    """Keyword arguments as the options of the molecule, and those of its states."""
    molecule = MoleculeOptions.among(values)
    for name in "states", "multiplicity", "irrep":  # `loaded_for` passes these on
        molecule.pop(name, None)
    others = {name: value for name, value in values.items() if name not in molecule}
    return MoleculeOptions(**molecule), SolveOptions.of(others)


def chip_qubits(options: SolveOptions) -> int | None:
    """How many qubits the chip has, if the estimator is that of a `RuntimeDevice`."""
    runner = runner_of(options.estimator)
    return None if runner is None else runner.compiler.chip.target.num_qubits


def size_check(options: SolveOptions) -> Callable[[int, tuple[int, int]], None]:
    """Refuses so many orbitals and electrons before the SCF, if the method cannot solve them."""
    return partial(check_size, is_sparse=options.entry.only_samples)


def solvable_space(
    source: Source, molecule: MoleculeOptions, options: SolveOptions, qubits: int | None = None
) -> ActiveSpace:
    """`loaded_for` one molecule."""

    def load(given: MoleculeOptions) -> ActiveSpace:
        space = load_space(source, given, size_check(options))
        size_check(options)(space.num_orbitals, space.particles)
        return space

    report_stage("Hartree-Fock")
    return loaded_for(load, molecule, options, qubits)


def loaded_for(
    load: Callable[[MoleculeOptions], Loaded],
    molecule: MoleculeOptions,
    options: SolveOptions,
    qubits: int | None = None,
) -> Loaded:
    """The model that ``molecule`` describes, or the accurate recipe if it names no basis.

    Args:
        load: Raises `ProblemTooLargeError` if the method cannot solve what it would give.
        molecule: The options that the user gave.
        options: They say which states an automatic space is for.
        qubits: Those of a chip that is to measure the states. It limits an automatic space.
    """

    def screened(given: MoleculeOptions) -> Loaded:
        given = replace(
            given, states=options.k, multiplicity=options.multiplicity, irrep=options.irrep
        )
        is_sized = given.size or given.max_orbitals or options.entry.only_samples
        return load(given) if qubits is None or is_sized else _for_chip(load, given, qubits)

    molecule = replace(molecule, basis=molecule.basis or "auto")
    is_whole = molecule.active_space is None and molecule.active_orbitals is None
    try:
        return screened(molecule) if molecule.is_screened else load(molecule)
    except ProblemTooLargeError as refusal:
        if not is_whole:
            raise
        try:
            loaded = screened(replace(molecule, active_space="auto"))
        except InputError:  # as for an FCIDUMP, whose size is the true cause
            raise refusal from None
    report(_TOO_MANY_ORBITALS())
    return loaded


def _for_chip(
    load: Callable[[MoleculeOptions], Loaded],
    molecule: MoleculeOptions,
    qubits: int,
    max_qubits: int = 6,
    orbitals: int = 5,
) -> Loaded:
    """The largest automatic space whose states a chip of so many qubits can measure.

    Ten minutes measure a state well on ``max_qubits``, which hold at most so many ``orbitals``. One
    more qubit doubles the error, which is still better than a state that is left out.
    """
    larger = None
    while True:
        loaded = load(replace(molecule, max_orbitals=orbitals, is_for_chip=True))
        spaces = [frame.space for frame in loaded] if isinstance(loaded, list) else [loaded]
        space = next(
            (s for s in spaces if s and s.orbital_info and s.orbital_info.is_automatic), None
        )
        if space is None:
            return loaded
        width = _measured_qubits(space)
        if width <= min(qubits, max_qubits):
            return larger if larger and _lacks_states(space, molecule) else loaded
        if width <= min(qubits, max_qubits + 1):
            larger = loaded
        orbitals = min(orbitals, space.num_orbitals) - 1


def _lacks_states(space: ActiveSpace, molecule: MoleculeOptions) -> bool:
    """Whether an active space leaves out one of the states that it was chosen for."""
    info = cast(OrbitalInfo, space.orbital_info)
    states = tda_states(info, molecule.states or 1, Block(info.multiplicity, info.irrep))
    return not all(state.is_in_space for state in states)


def _measured_qubits(space: ActiveSpace) -> int:
    """Two for each orbital, less one for each number of electrons and each symmetry."""
    labels = ElectronicSystem(space).labels
    symmetries = len(echelon_basis(label ^ labels[0] for label in labels))
    spins = sum(0 < count < space.num_orbitals for count in space.particles)
    return spins * (space.num_orbitals - 1) - symmetries


def with_available_states(options: SolveOptions, space: ActiveSpace) -> SolveOptions:
    """The options with no more states than there are of their multiplicity and irrep."""
    mapper = "tapered" if options.mapper == "tapered" else None
    system = ElectronicSystem(space, mapper)
    count = system.num_determinants
    if mapper or options.multiplicity or options.irrep:
        count = sum(b.dimension for b in system.select(options.multiplicity, options.irrep))
    return replace(options, k=min(options.k, count))


def resolved(options: SolveOptions, space: ActiveSpace | None) -> SolveOptions:
    """The options with what the space implies, once it is known that they can be used.

    An automatic model implies optimised orbitals and a correction. None stands for a lattice model
    or a qubit operator.
    """
    info = None if space is None else space.orbital_info
    if space is not None and info is not None:
        is_implied = info.is_automatic and bool(info.core_irreps or info.virtual_irreps)
        implied: dict[str, Any] = {"multiplicity": info.multiplicity, "irrep": info.irrep}
        if is_implied:
            implied |= {"optimize_orbitals": True, "correction": _best_correction(options, space)}
        options = replace(
            options, **{n: v for n, v in implied.items() if getattr(options, n) is None}
        )
    correction = None if options.correction == "none" else options.correction
    asked = {
        "optimize_orbitals": options.optimize_orbitals,
        "correction": correction,
        "nuclear_gradients": options.nuclear_gradients,
    }
    if not any(asked.values()):
        return options
    if space is None or info is None or info.virtual_coefficients is None:
        cause = "this problem does not record them; make it with load_problem"
        if space is None:
            cause = "a lattice model or a qubit operator has none"
        elif info is not None and not info.atoms:
            cause = "an FCIDUMP holds only the active orbitals' integrals; load the geometry"
        raise InputError(
            f"{' and '.join(filter(asked.get, asked))} cannot be used without the molecule's "
            f"atoms, basis and orbitals, and {cause}"
        )
    if options.nuclear_gradients:
        _check_gradients(options, space, correction)
    if correction is not None:
        _check_correction(options, space)
    return options


def _measures_energies_alone(options: SolveOptions) -> bool:
    return is_planned(options) and not trains_on_simulator(options)


def _best_correction(options: SolveOptions, space: ActiveSpace) -> str:
    """NEVPT2 wherever there are whole CI vectors. Density matrices are enough for tPBE."""
    if options.nuclear_gradients or _measures_energies_alone(options):
        return "none"
    is_exact = primitives(training(options)).is_exact
    return "nevpt2" if is_exact and fits_whole(space.particles, space.num_orbitals) else "tpbe"


def _check_correction(options: SolveOptions, space: ActiveSpace) -> None:
    if options.correction == "nevpt2" and not primitives(training(options)).is_exact:
        raise InputError(
            "NEVPT2 needs CI vectors, and an estimator gives only density matrices; use "
            'correction="tpbe" (--correction tpbe), train="simulator" (--train simulator), or the '
            "default simulator"
        )
    if options.correction == "nevpt2" and options.entry.only_samples:
        check_whole_vector("NEVPT2", space.particles, space.num_orbitals)
    if _measures_energies_alone(options):
        raise InputError(
            'target_error with a correction needs train="simulator" (--train simulator)'
        )


def _check_gradients(options: SolveOptions, space: ActiveSpace, correction: str | None) -> None:
    if correction is not None:
        raise InputError(
            f"an energy with {CORRECTIONS[correction]} has no nuclear gradient here; leave out the "
            "correction, to get the active space's energies with their gradients"
        )
    if not primitives(options).is_exact:
        raise InputError(
            "nuclear gradients need CI vectors, and an estimator gives only density matrices; use "
            "the default simulator"
        )
    check_whole_vector("a nuclear gradient", space.particles, space.num_orbitals)


def plain_value(value: object) -> object:
    """A JSON value; for an object, the name of its class."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain_value(item) for item in value]
    return value if isinstance(value, str | int | float | None) else type(value).__name__


def options_record(options: SolveOptions) -> dict[str, Any]:
    """The options that repeat a run, as JSON values, without its primitives and seed."""
    unrecorded = "method", "estimator", "sampler", "seed", "callback", "num_particles"
    given = {name: value for name, value in options.given().items() if name not in unrecorded}
    if trains_on_simulator(options):
        given["train"] = "simulator"
    if not isinstance(options.samples, str | None):
        given["samples"] = type(options.samples).__name__  # they may be millions
    always = {"k": options.k, "multiplicity": options.multiplicity, "irrep": options.irrep}
    return always | {name: plain_value(value) for name, value in given.items()}
