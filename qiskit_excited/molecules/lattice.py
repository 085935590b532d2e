"""A lattice model or a qubit operator, checked, and a model's electrons in the site basis."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any, cast

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy, HeisenbergModel, LatticeModel
from qiskit_nature.second_q.mappers import JordanWignerMapper, LogarithmicMapper, QubitMapper
from qiskit_nature.second_q.operators import (
    ElectronicIntegrals,
    FermionicOp,
    PolynomialTensor,
    SpinOp,
)
from qiskit_nature.second_q.problems import ElectronicStructureProblem, LatticeModelProblem
from qiskit_nature.second_q.properties import AngularMomentum

from qiskit_excited.circuits.checks import check_hermitian
from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op, check_width
from qiskit_excited.core.checks import check_count
from qiskit_excited.core.errors import InputError

# As a share of the largest coefficient: anything smaller is rounding.
_ROUNDING = 1e-12
# The scale is at least this share of the largest coefficient, which would otherwise be so large
# that rounding alone exceeded the tolerance on the variance.
_MIN_SCALE = 1e-5
# A qubit operator whose scale lies in this range is left as it is, so that the numbers in a
# solver's messages are in its own unit. Those of molecules, in hartree, do.
_UNSCALED_RANGE = (0.01, 100)


@dataclass(frozen=True)
class Model:
    """A lattice model as the solvers get it.

    Attributes:
        name: The name of its class.
        operator: Its Hamiltonian, divided by ``scale``.
        scale: The power of ten that is nearest to its largest coupling between sites. The solvers'
            tolerances and penalties suit gaps of about 1, and a model may come in any unit.
        particles: The numbers of up and down electrons, if they are fixed.
    """

    name: str
    num_sites: int
    operator: FermionicOp | SpinOp
    scale: float
    particles: tuple[int, int] | None

    @property
    def has_spin_orbitals(self) -> bool:
        """Whether mode ``2 i`` is the up electron of site i, and ``2 i + 1`` the down one."""
        is_fermionic = isinstance(self.operator, FermionicOp)
        return is_fermionic and self.operator.register_length == 2 * self.num_sites

    @property
    def default_mapper(self) -> QubitMapper:
        """One that gives each spin or mode its own qubit."""
        return LogarithmicMapper() if isinstance(self.operator, SpinOp) else JordanWignerMapper()

    def on_qubits(self, mapper: QubitMapper) -> SparsePauliOp:
        """The operator under a mapper."""
        if not any(self.operator.values()):  # the mappers fail on it, or lose its width
            return SparsePauliOp("I" * self.operator.register_length, 0)
        return mapper.map(self.operator)

    def filled_problem(self, particles: tuple[int, int]) -> ElectronicStructureProblem:
        """`site_problem`, for a model that must have one."""
        if (problem := site_problem(self, particles)) is None:
            raise InputError(
                "num_particles needs two spin orbitals on each site, and one- and two-electron "
                f"terms that keep each spin's electron count; {self.name} differs, so leave it out"
            )
        return problem


@dataclass(frozen=True)
class QubitModel:
    """A bare qubit operator as the solvers get it. The attributes are those of `Model`."""

    operator: SparsePauliOp
    scale: float


def read_operator(given: Any) -> QubitModel:
    """Check any of Qiskit's qubit operators."""
    operator = as_sparse_pauli_op(given, "problem")
    if not operator.num_qubits:
        raise InputError("the operator has no qubits")
    check_width(operator.num_qubits)
    terms = check_hermitian("the operator", PauliSum.from_qiskit(operator))
    largest = np.abs(terms.coeffs[(terms.x | terms.z) != 0]).max(initial=0) or 1.0
    low, high = _UNSCALED_RANGE
    scale = 1.0 if low <= largest <= high else 10.0 ** round(np.log10(largest))
    return QubitModel(operator / scale, scale)


def read_model(problem: LatticeModelProblem, num_particles: Any = None) -> Model:
    """Check a model, and its filling: the argument, or else the problem's own attribute."""
    name, num_sites = type(problem.hamiltonian).__name__, problem.hamiltonian.lattice.num_nodes
    if not num_sites:
        raise InputError("the lattice has no sites")
    operator = _operator_of(problem.hamiltonian)
    if not isinstance(operator, FermionicOp | SpinOp):
        raise InputError(f"{name} gives a {type(operator).__name__}, not a FermionicOp or SpinOp")
    if operator.is_parameterized():
        raise InputError(f"{name} has unbound parameters; give each a number")
    if not np.isfinite(list(operator.values())).all():
        raise InputError(f"the couplings of {name} contain NaN or infinity")
    if isinstance(operator, SpinOp) and operator.spin != 0.5:
        raise InputError(f"{name} has spins of {operator.spin}; only spins of 1/2 are supported")
    check_width(operator.register_length)
    if num_particles is None:
        num_particles = getattr(problem, "num_particles", None)
    if num_particles is not None and isinstance(operator, SpinOp):
        raise InputError(f"num_particles needs a model of electrons, and {name} is one of spins")
    particles = None if num_particles is None else _up_and_down(num_particles, num_sites)
    scale = _scale(operator, max(operator.register_length // num_sites, 1))
    scaled = cast(FermionicOp | SpinOp, operator / scale)
    model = Model(name, num_sites, scaled, scale, particles)
    check_hermitian(name, PauliSum.from_qiskit(model.on_qubits(model.default_mapper)))
    return model


def site_problem(model: Model, particles: tuple[int, int]) -> ElectronicStructureProblem | None:
    """The model as a molecule with one orbital on each site.

    None unless it has one- and two-electron terms alone, which keep each spin's electron count.
    """
    if not model.has_spin_orbitals:
        return None
    size, constant = model.num_sites, 0j
    one_body = np.zeros((2, size, size), dtype=complex)
    # Up with up, down with up, and down with down, each in the order of a+ a+ a a.
    two_body = np.zeros((3, size, size, size, size), dtype=complex)
    for term, coeff in model.operator.normal_order().terms():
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
    problem = ElectronicStructureProblem(ElectronicEnergy(_integrals(constant, one_body, two_body)))
    problem.num_particles, problem.num_spatial_orbitals = particles, size
    # Both spins have the same sites, even where their integrals differ.
    problem.properties.angular_momentum = AngularMomentum(size, np.eye(size))
    vars(problem)["has_own_unit"] = True  # so that no message speaks of hartree
    return problem


def _integrals(
    constant: complex, one_body: np.ndarray, two_body: np.ndarray
) -> ElectronicIntegrals:
    """The same for both spins wherever the operator allows it, which gives the states a spin."""
    up, mixed, down = two_body
    up, down = (pairs + pairs.transpose(1, 0, 3, 2) for pairs in (up, down))
    # Only the antisymmetric part acts between equal spins. It lacks the on-site repulsion.
    differences = [pairs - mixed - (pairs - mixed).swapaxes(0, 1) for pairs in (up, down)]
    differences.append(mixed - mixed.transpose(1, 0, 3, 2))
    if np.abs(differences).max() <= _ROUNDING * np.abs(two_body).max():
        up = down = mixed
    parts: list[dict[str, Any]] = [
        {"": constant, "+-": one_body[0], "++--": up},
        {"+-": one_body[1], "++--": down},
        {"++--": mixed},
    ]
    return ElectronicIntegrals(
        *(PolynomialTensor({key: np.real_if_close(part[key]) for key in part}) for part in parts)
    )


def _up_and_down(num_particles: Any, num_sites: int) -> tuple[int, int]:
    if isinstance(num_particles, Integral):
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


def _scale(operator: FermionicOp | SpinOp, modes_per_site: int) -> float:
    terms = [(term, abs(coeff)) for term, coeff in operator.terms() if term and coeff]
    largest = max((size for _, size in terms), default=1.0)
    couplings = [
        size for term, size in terms if len({mode // modes_per_site for _, mode in term}) > 1
    ]
    return 10.0 ** round(np.log10(max(*couplings or [largest], _MIN_SCALE * largest)))


def _operator_of(model: LatticeModel) -> Any:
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
