"""`solve` for a lattice model, at one filling or at all, and for a bare qubit operator."""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace
from typing import cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.mappers import (
    InterleavedQubitMapper,
    LogarithmicMapper,
    QubitMapper,
)
from qiskit_nature.second_q.mappers.fermionic_mapper import FermionicMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.checks import check_dimension
from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.nature import named_mapper
from qiskit_excited.fermions.size import check_operator_size
from qiskit_excited.fermions.system import AllFillings, ElectronicSystem
from qiskit_excited.molecules.lattice import Model, QubitModel, site_problem
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of
from qiskit_excited.workflows.model_units import in_model_unit, scaled_request
from qiskit_excited.workflows.properties import describe_without_filling
from qiskit_excited.workflows.request import Outcome, Request

# A default circuit has this many parameters for each real number that its states hold, since with
# fewer the optimiser meets local minima. The cap keeps a large model's run to minutes.
_PARAMETER_SURPLUS = 2
_MAX_PARAMETERS = 600


def solve_model(model: Model, request: Request) -> Outcome:
    """Run the request on a model, with its options and its outcome in the model's own unit."""
    if request.irrep is not None:
        raise InputError("irrep cannot be chosen: a lattice model has no symmetry labels")
    request = scaled_request(request, model.scale)
    if model.particles is None:
        outcome = _whole_operator(model, request)
    else:
        outcome = request.outcome(_filled_system(model.filled_problem(model.particles), request))
    return in_model_unit(outcome, model.scale)


def solve_qubit_model(model: QubitModel, request: Request) -> Outcome:
    """`solve_model` for a bare operator."""
    needs_electrons = {
        f"method {request.method}": request.takes("ground_state_solver"),
        **{
            name: getattr(request, name) is not None for name in ("multiplicity", "irrep", "mapper")
        },
    }
    for name in filter(needs_electrons.get, needs_electrons):
        raise InputError(
            f"{name} needs electrons in orbitals, which a qubit operator does not record; leave it "
            "out, or give solve the problem that the operator was made from"
        )
    width = model.operator.num_qubits
    check_dimension(request.k, 2**width)
    result = _solved_bare(model.operator, scaled_request(request, model.scale))
    states, interrupted = describe_without_filling(states_of(result), None, has_spin=False)
    return in_model_unit(Outcome(result, states, interrupted, None, width, 2**width), model.scale)


def model_notes(model: Model | QubitModel) -> list[str]:
    """What a reader of the spectrum must know of how the model was taken."""
    if isinstance(model, QubitModel):
        return ["Energies are in the operator's own unit.", *_scale_notes(model.scale)]
    notes = ["Energies are in the model's own unit."]
    if model.particles is not None:
        notes.append("The states have {} up and {} down electrons.".format(*model.particles))
    elif isinstance(model.operator, FermionicOp):
        notes.append(
            "No filling was given, so this is the spectrum of the whole operator, with every "
            "number of electrons and every component of a multiplet. num_particles fixes a filling."
        )
    return notes + _scale_notes(model.scale)


def _scale_notes(scale: float) -> list[str]:
    note = (
        f"The solver worked on the Hamiltonian divided by {scale:g}, to which the numbers in its "
        "messages refer."
    )
    return [note] * (scale != 1)


def _filled_system(problem: ElectronicStructureProblem, request: Request) -> ElectronicSystem:
    """The problem on the qubits that the mapper gives the model's own operator, where it can be."""
    system = request.training.system(problem)
    # Removing qubits takes a molecule's order of modes, and so does a ground-state solver.
    if system.encoding.num_removed or request.ground_state_mapper is not None:
        return system
    return ElectronicSystem(problem, _in_site_order(system.mapper), is_sparse=request.only_samples)


def _whole_operator(model: Model, request: Request) -> Outcome:
    """The lowest states, whatever their electrons or spin."""
    remedy = "; give num_particles" if model.has_spin_orbitals else f", which {model.name} lacks"
    needs_filling = {
        f"method {request.method}": request.takes("ground_state_solver"),
        "multiplicity": request.multiplicity is not None,
    }
    for name in filter(needs_filling.get, needs_filling):
        raise InputError(f"{name} needs fixed numbers of up and down electrons{remedy}")
    mapper, width = _whole_mapper(model, request.mapper), model.operator.register_length
    half_filled = site_problem(model, (model.num_sites // 2,) * 2)
    if half_filled is not None and _searches_by_filling(request):
        system = AllFillings(half_filled, _in_site_order(mapper))
        result = request.planned(lambda each: each.solve_system(system))
    else:
        result = _solved_bare(model.on_qubits(mapper), request)
    encoding = None
    if isinstance(model.operator, FermionicOp):
        encoding = Encoding.of(_in_site_order(mapper) if model.has_spin_orbitals else mapper, width)
    states, interrupted = describe_without_filling(
        states_of(result), encoding, has_spin=model.has_spin_orbitals
    )
    counts = [state.num_electrons for state in states]
    result.num_electrons = None if None in counts else np.array(counts)
    return Outcome(result, states, interrupted, mapper, width, 2**width)


def _solved_bare(operator: SparsePauliOp, request: Request) -> ExcitedStatesResult:
    return _with_defaults(request, operator).planned(lambda each: each.solve_operator(operator))


def _with_defaults(request: Request, operator: SparsePauliOp) -> Request:
    """The request with what ``from_problem`` would have chosen for a molecule."""
    if not request.takes("ansatz") or "ansatz" in request.options:
        return request
    if not request.training.primitives.is_on_backend:
        check_operator_size(operator.num_qubits)
    num_states = request.k if request.takes("weights") else 1  # SSVQE has one circuit for all
    ansatz = _layered_ansatz(PauliSum.from_qiskit(operator), num_states)
    return replace(request, options={**request.options, "ansatz": ansatz})


def _layered_ansatz(hamiltonian: PauliSum, num_states: int) -> QuantumCircuit:
    """Layers of rotations and a line of CX, deep enough for any states of a small model."""
    width = hamiltonian.num_qubits
    wanted = _PARAMETER_SURPLUS * num_states * 2**width
    layers = real_amplitudes if hamiltonian.is_real else efficient_su2
    most = _MAX_PARAMETERS // (width if hamiltonian.is_real else 2 * width)
    return layers(width, reps=min(wanted // width, most - 1))


def _searches_by_filling(request: Request) -> bool:
    """Whether the method makes its own starts and gates, which can then keep to one filling."""
    has_own_parts = any(request.options.get(n) is not None for n in ("pool", "initial_states"))
    has_other_starts = request.options.get("starts", "csf") != "csf"
    return not (
        request.only_samples or request.has_own_circuit or has_own_parts or has_other_starts
    )


def _whole_mapper(model: Model, given: QubitMapper | str | None) -> QubitMapper:
    """The mapper asked for, which must keep all of the model's states and add none."""
    if given is None:
        return model.default_mapper
    if not isinstance(model.operator, FermionicOp):
        if not isinstance(given, LogarithmicMapper):
            raise InputError(f"mapper must be a LogarithmicMapper for the spins of {model.name}")
        return given
    if isinstance(given, InterleavedQubitMapper):
        given = given.mapper
    if isinstance(given, str):
        # With no electron counts, the parity mapper keeps its two qubits.
        no_filling = cast(ElectronicStructureProblem, SimpleNamespace(num_particles=None))
        given = None if given.lower() == "tapered" else named_mapper(given, no_filling)
    if given is None or Encoding.of(given, model.operator.register_length).num_removed:
        raise InputError("a mapper that removes qubits loses states unless num_particles is given")
    return given


def _in_site_order(mapper: QubitMapper) -> QubitMapper:
    """A molecule has all its up modes first, where a model has up and down for each site."""
    if isinstance(mapper, InterleavedQubitMapper):
        return mapper
    return InterleavedQubitMapper(cast(FermionicMapper, mapper))
