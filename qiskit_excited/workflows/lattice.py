"""qiskit-nature's lattice models, at one filling or at all, as the `Model` that `solve` runs."""

from dataclasses import replace
from typing import cast

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q import mappers
from qiskit_nature.second_q.hamiltonians import HeisenbergModel, LatticeModel
from qiskit_nature.second_q.mappers import InterleavedQubitMapper, LogarithmicMapper, QubitMapper
from qiskit_nature.second_q.operators import (
    ElectronicIntegrals,
    FermionicOp,
    PolynomialTensor,
    SparseLabelOp,
    SpinOp,
)
from qiskit_nature.second_q.problems import LatticeModelProblem

from qiskit_excited.circuits.checks import check_hermitian
from qiskit_excited.circuits.paulis import PauliSum, check_width
from qiskit_excited.core.checks import check_count
from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace
from qiskit_excited.core.records import InputRecord
from qiskit_excited.fermions.encoding import MAPPER_CLASSES, mapper_name
from qiskit_excited.fermions.nature import encoding_of
from qiskit_excited.fermions.system import AllFillings, ElectronicSystem
from qiskit_excited.molecules.nature import integrals_of
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.run import system_for, training
from qiskit_excited.workflows.model import Model, refuse_options, unit_notes

_FILLING = Code("filling", "The states have {up} up and {down} down electrons.", Severity.NOTE)
_NO_FILLING = Code(
    "every-filling",
    "No filling was given, so this is the spectrum of the whole operator, with every number of "
    "electrons and every component of a multiplet. num_particles fixes a filling.",
    Severity.NOTE,
)


def lattice_model(problem: LatticeModelProblem, options: SolveOptions) -> Model:
    """The model at the filling of the options, or else of the problem, or else at all."""
    name, sites = type(problem.hamiltonian).__name__, problem.hamiltonian.lattice.num_nodes
    operator = _checked_operator(problem.hamiltonian)
    scale = _scale(operator, max(operator.register_length // sites, 1))
    operator = cast(FermionicOp | SpinOp, operator / scale)
    check_hermitian(name, PauliSum.from_qiskit(_on_qubits(operator, _whole_mapper(operator, None))))
    if options.irrep is not None:
        raise InputError("irrep cannot be chosen: a lattice model has no symmetry labels")
    filling = options.num_particles
    filling = getattr(problem, "num_particles", None) if filling is None else filling
    source = InputRecord(model=name, sites=sites, num_particles=None, scale=scale)
    notes = unit_notes("model", scale)
    # Mode 2 i is then the up electron of site i, and 2 i + 1 the down one.
    has_spin = isinstance(operator, FermionicOp) and operator.register_length == 2 * sites
    if filling is None:
        remedy = "; give num_particles" if has_spin else f", which {name} lacks"
        refuse_options(
            options, ("multiplicity",), f"fixed numbers of up and down electrons{remedy}"
        )
        whole = Model(operator, source, scale, has_filling=False, has_spin=has_spin, notes=notes)
        return _at_every_filling(whole, operator, options)
    if isinstance(operator, SpinOp):
        raise InputError(f"num_particles needs a model of electrons, and {name} is one of spins")
    up, down = _up_and_down(filling, sites)
    if not has_spin or (space := _site_space(operator, (up, down))) is None:
        raise InputError(
            "num_particles needs two spin orbitals on each site, and one- and two-electron "
            f"terms that keep each spin's electron count; {name} differs, so leave it out"
        )
    system = system_for(space, training(options))
    # Removing qubits takes a molecule's order of modes, and so does a ground-state solver.
    if not system.encoding.num_removed and options.further.get("ground_state_solver") is None:
        system = ElectronicSystem(space, _in_site_order(system.mapper))
    source["num_particles"] = [up, down]
    return Model(system, source, scale, notes=(*notes, _FILLING(up=up, down=down)))


def _at_every_filling(model: Model, operator: FermionicOp | SpinOp, options: SolveOptions) -> Model:
    """The model on qubits, for its lowest states whatever their electrons or spin."""
    mapper, width = _whole_mapper(operator, options.mapper), operator.register_length
    model = replace(model, target=_on_qubits(operator, mapper), mapper=type(mapper).__name__)
    if isinstance(operator, SpinOp):
        return model
    encoding = encoding_of(_in_site_order(mapper) if model.has_spin else mapper, width)
    model = replace(model, encoding=encoding, notes=(*model.notes, _NO_FILLING()))
    # A method that makes its own starts and gates can keep each state to one filling.
    given = options.further
    has_own_parts = any(given.get(name) is not None for name in ("pool", "initial_states"))
    has_own_parts |= options.has_own_circuit or given.get("starts", "csf") != "csf"
    if has_own_parts or options.entry.only_samples or not model.has_spin:
        return model
    if (half_filled := _site_space(operator, (width // 4, width // 4))) is None:
        return model
    return replace(model, target=AllFillings(half_filled, _in_site_order(mapper)))


def _checked_operator(model: LatticeModel) -> FermionicOp | SpinOp:
    name = type(model).__name__
    if not model.lattice.num_nodes:
        raise InputError("the lattice has no sites")
    operator = _operator_of(model)
    if not isinstance(operator, FermionicOp | SpinOp):
        raise InputError(f"{name} gives a {type(operator).__name__}, not a FermionicOp or SpinOp")
    if operator.is_parameterized():
        raise InputError(f"{name} has unbound parameters; give each a number")
    if not np.isfinite(list(operator.values())).all():
        raise InputError(f"the couplings of {name} contain NaN or infinity")
    if isinstance(operator, SpinOp) and operator.spin != 0.5:
        raise InputError(f"{name} has spins of {operator.spin}; only spins of 1/2 are supported")
    check_width(operator.register_length)
    return operator


def _on_qubits(operator: FermionicOp | SpinOp, mapper: QubitMapper) -> SparsePauliOp:
    if not any(operator.values()):  # the mappers fail on it, or lose its width
        return SparsePauliOp("I" * operator.register_length, 0)
    return mapper.map(operator)


def _whole_mapper(operator: FermionicOp | SpinOp, given: QubitMapper | str | None) -> QubitMapper:
    """The mapper asked for, which must keep all of the model's states and add none."""
    if isinstance(operator, SpinOp):
        if not isinstance(given, LogarithmicMapper | None):
            raise InputError("mapper must be a LogarithmicMapper for a model of spins")
        return given or LogarithmicMapper()
    mapper = given.mapper if isinstance(given, InterleavedQubitMapper) else given or "jordan-wigner"
    if isinstance(mapper, str) and (mapper := mapper_name(mapper)) != "tapered":
        return getattr(mappers, MAPPER_CLASSES[mapper])()  # so parity keeps its two qubits
    if isinstance(mapper, str) or encoding_of(mapper, operator.register_length).num_removed:
        raise InputError("a mapper that removes qubits loses states unless num_particles is given")
    return mapper


def _in_site_order(mapper: QubitMapper) -> QubitMapper:
    """A molecule has all its up modes first, where a model has up and down for each site."""
    if isinstance(mapper, InterleavedQubitMapper):
        return mapper
    return InterleavedQubitMapper(mapper)  # type: ignore[arg-type]


def _site_space(operator: FermionicOp, particles: tuple[int, int]) -> ActiveSpace | None:
    """The model as a molecule with one orbital on each site.

    None unless it has one- and two-electron terms alone, which keep each spin's electron count.
    """
    size, constant = operator.register_length // 2, 0j
    one_body = np.zeros((2, size, size), dtype=complex)
    # Up with up, down with up, and down with down, each in the order of a+ a+ a a.
    two_body = np.zeros((3, size, size, size, size), dtype=complex)
    for term, coeff in operator.normal_order().terms():
        created, removed = (
            [divmod(mode, 2) for action, mode in term if action == kind] for kind in "+-"
        )
        spins = sorted(spin for _, spin in created)
        if len(spins) > 2 or spins != sorted(spin for _, spin in removed):
            return None
        if not spins:
            constant += coeff
        elif len(spins) == 1:
            one_body[spins[0], created[0][0], removed[0][0]] += coeff
        else:
            # A mixed term is stored as down, up, up, down. Each exchange changes its sign.
            if created[0][1] < created[1][1]:
                created, coeff = created[::-1], -coeff
            if removed[0][1] > removed[1][1]:
                removed, coeff = removed[::-1], -coeff
            two_body[sum(spins)][tuple(site for site, _ in created + removed)] += coeff
    integrals = integrals_of(_integrals(constant, one_body, two_body))
    # Both spins have the same sites, even where their integrals differ.
    return ActiveSpace(integrals, particles, spin_overlap=np.eye(size), is_molecular=False)


def _integrals(
    constant: complex, one_body: np.ndarray, two_body: np.ndarray
) -> ElectronicIntegrals:
    """The same for both spins wherever the operator allows it, which gives the states a spin."""
    up, mixed, down = two_body
    up, down = (pairs + pairs.transpose(1, 0, 3, 2) for pairs in (up, down))
    # Only the antisymmetric part acts between equal spins. It lacks the on-site repulsion.
    differences = [pairs - mixed - (pairs - mixed).swapaxes(0, 1) for pairs in (up, down)]
    differences.append(mixed - mixed.transpose(1, 0, 3, 2))
    if np.abs(differences).max() <= 1e-12 * np.abs(two_body).max():
        up = down = mixed
    parts: list[dict[str, complex | np.ndarray]] = [
        {"": constant, "+-": one_body[0], "++--": up},
        {"+-": one_body[1], "++--": down},
        {"++--": mixed},
    ]
    return ElectronicIntegrals(
        *(PolynomialTensor({key: np.real_if_close(part[key]) for key in part}) for part in parts)
    )


def _up_and_down(num_particles: int | tuple[int, int], num_sites: int) -> tuple[int, int]:
    if isinstance(num_particles, int | np.integer):
        total = check_count("num_particles", num_particles, 0)
        num_particles = total - total // 2, total // 2
    try:
        up, down = (check_count("num_particles", count, 0) for count in num_particles)
    except (TypeError, ValueError):
        raise InputError(
            f"num_particles must be a number of electrons or (up, down), not {num_particles!r}"
        ) from None
    if max(up, down) > num_sites:
        raise InputError(f"{up} up and {down} down electrons do not fit on {num_sites} sites")
    return up, down


def _scale(operator: FermionicOp | SpinOp, modes_per_site: int, least: float = 1e-5) -> float:
    """The power of ten that is nearest to the largest coupling between sites.

    Below the share ``least`` of the largest coefficient, rounding alone would exceed a tolerance.
    """
    terms = [(term, abs(coeff)) for term, coeff in operator.terms() if term and coeff]
    largest = max((size for _, size in terms), default=1.0)
    couplings = [
        size for term, size in terms if len({mode // modes_per_site for _, mode in term}) > 1
    ]
    return 10.0 ** round(np.log10(max(*couplings or [largest], least * largest)))


def _operator_of(model: LatticeModel) -> SparseLabelOp:
    """The model's operator, with all that qiskit-nature leaves out of a ``HeisenbergModel``'s.

    That is the edges' weights, the field on sites with no self-loop, and any term below 1e-8.
    """
    if type(model).second_q_op is not HeisenbergModel.second_q_op:
        return model.second_q_op()
    lattice, heisenberg = model.lattice, cast(HeisenbergModel, model)
    terms = {
        f"{axis}_{site} {axis}_{other}": weight * coupling
        for site, other, weight in lattice.weighted_edge_list
        for axis, coupling in zip("XYZ", heisenberg.coupling_constants, strict=False)
        if site != other and coupling
    } | {
        f"{axis}_{site}": field
        for site in range(lattice.num_nodes)
        for axis, field in zip("XYZ", heisenberg.ext_magnetic_field, strict=False)
        if field
    }
    return SpinOp(terms, num_spins=lattice.num_nodes)
