"""A molecule, a lattice model or a qubit operator, in the one form that `solve` works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.circuits.checks import check_hermitian, check_numbers
from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op, check_width
from qiskit_excited.core.checks import check_dimension
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace
from qiskit_excited.core.records import InputRecord
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.size import check_operator_size
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.run import primitives, system_for, training

_OWN_UNIT = Code("model-unit", "Energies are in the {kind}'s own unit.", Severity.NOTE)
_SCALED = Code(
    "scaled-hamiltonian",
    "The solver worked on the Hamiltonian divided by {scale:g}, to which the numbers in its "
    "messages refer.",
    Severity.NOTE,
)


@dataclass(frozen=True)
class Model:
    """What the method runs on.

    Attributes:
        target: Electrons in orbitals, or an operator on qubits.
        source: The record of the input.
        scale: None for a molecule, whose energies are in hartree. Otherwise the power of ten by
            which ``target`` was divided, since tolerances and penalties suit gaps of about 1.
        has_filling: Whether all states have the system's numbers of up and down electrons.
        encoding: Without a filling, that by which each state's electrons are counted, if any.
        has_spin: Whether those electrons have a spin.
        mapper: Without a filling, the name of the mapper's class.
        notes: What a reader of the spectrum must know of how the model was taken.
    """

    target: ElectronicSystem | SparsePauliOp
    source: InputRecord | None
    scale: float | None = None
    has_filling: bool = True
    encoding: Encoding | None = None
    has_spin: bool = False
    mapper: str | None = None
    notes: tuple[Diagnostic, ...] = ()


def molecule_model(space: ActiveSpace, options: SolveOptions) -> Model:
    """The model of a molecule's active space."""
    source = (
        None if space.orbital_info is None else cast(InputRecord, {**space.orbital_info.source})
    )
    return Model(system_for(space, training(options)), source)


def operator_model(
    given: object, options: SolveOptions, unscaled: tuple[float, float] = (0.01, 100)
) -> Model:
    """The model of any of Qiskit's qubit operators.

    One whose largest term lies in the range ``unscaled``, as a molecule's does, is left as it is.
    The numbers in a solver's messages are then in its own unit.
    """
    operator = as_sparse_pauli_op(given, "problem")
    if not operator.num_qubits:
        raise InputError("the operator has no qubits")
    check_width(operator.num_qubits)
    terms = check_hermitian("the operator", PauliSum.from_qiskit(operator))
    refuse_options(
        options,
        ("multiplicity", "irrep", "mapper"),
        "electrons in orbitals, which a qubit operator does not record; leave it out, or give "
        "solve the problem that the operator was made from",
    )
    check_dimension(options.k, 2**operator.num_qubits)
    largest = np.abs(terms.coeffs[(terms.x | terms.z) != 0]).max(initial=0) or 1.0
    scale = 1.0 if unscaled[0] <= largest <= unscaled[1] else 10.0 ** round(np.log10(largest))
    source = InputRecord(model="Qubit operator", qubits=operator.num_qubits, scale=scale)
    notes = unit_notes("operator", scale)
    return Model(operator / scale, source, scale, has_filling=False, notes=notes)


def refuse_options(options: SolveOptions, names: tuple[str, ...], need: str) -> None:
    """Refuse these options, and the methods that excite a ground state, for what they need."""
    if options.entry.excites_ground_state:
        raise InputError(f"method {options.method} needs {need}")
    for name in SolveOptions.among(options.given()).keys() & names:
        raise InputError(f"{name} needs {need}")


def unit_notes(kind: str, scale: float) -> tuple[Diagnostic, ...]:
    """Says in which unit the energies and the messages are."""
    return (_OWN_UNIT(kind=kind), *[_SCALED(scale=scale)] * (scale != 1))


def options_for(model: Model, options: SolveOptions) -> SolveOptions:
    """The options in the solver's unit, with an ansatz where the method has none of its own."""
    is_bare = isinstance(model.target, SparsePauliOp)
    if is_bare and options.entry.has_fixed_ansatz and options.ansatz is None:
        hamiltonian = PauliSum.from_qiskit(model.target)
        if not primitives(training(options)).is_on_backend:
            check_operator_size(hamiltonian.num_qubits)
        num_states = options.k if options.entry.shares_ansatz else 1
        options = replace(options, ansatz=_layered_ansatz(hamiltonian, num_states))
    return options if model.scale in (None, 1) else _scaled(options, model.scale)


def _layered_ansatz(
    hamiltonian: PauliSum, num_states: int, surplus: int = 2, max_parameters: int = 600
) -> QuantumCircuit:
    """Layers of rotations and a line of CX, deep enough for any states of a small model.

    It has ``surplus`` parameters for each real number that its states hold, since with fewer the
    optimiser meets local minima. The cap keeps a large model's run to minutes.
    """
    width = hamiltonian.num_qubits
    layers = real_amplitudes if hamiltonian.is_real else efficient_su2
    most = max_parameters // (width if hamiltonian.is_real else 2 * width)
    return layers(width, reps=min(surplus * num_states * 2**width // width, most - 1))


def _scaled(options: SolveOptions, scale: float) -> SolveOptions:
    further = dict(options.further)
    for name in "betas", "shift", "convergence_threshold":
        if further.get(name) is not None:
            further[name] = (check_numbers(name, further[name]) / scale).tolist()
    if isinstance(further.get("penalties"), list | tuple):
        further["penalties"] = [_scaled_penalty(each, scale) for each in further["penalties"]]
    tolerance_unit = scale if options.entry.only_samples else scale**2
    return replace(
        options,
        tolerance=options.tolerance and options.tolerance / tolerance_unit,
        target_error=options.target_error and options.target_error / scale,
        callback=options.callback and partial(_call_back, options.callback, scale),
        further=further,
        scale=scale,
    )


def _scaled_penalty(penalty: object, scale: float) -> object:
    match penalty:
        case operator, target, weight:
            return operator, target, (check_numbers("penalties", weight) / scale).tolist()
    return penalty  # the solver says what is wrong with it


def _call_back(
    callback: Callable[..., None],
    scale: float,
    count: int,
    point: np.ndarray,
    cost: float,
    metadata: dict[str, Any],
    step: int,
) -> None:
    errors = {"std": metadata["std"] * scale} if "std" in metadata else {}
    callback(count, point, cost * scale, metadata | errors, step)
