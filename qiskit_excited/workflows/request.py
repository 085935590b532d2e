"""What `solve` was asked for, and running that on a system of electrons or a bare operator."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.mappers import QubitMapper

from qiskit_excited.chemistry.ground_state import outside_ground_state
from qiskit_excited.chemistry.refinement.survey import DEGENERACY_TOLERANCE
from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.core.errors import ConvergenceWarning, DeviceError, InputError, doubts_withheld
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.results.spectrum_state import Coupling, SpectrumState
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of
from qiskit_excited.solvers.selection import SelectedStates, selected_result
from qiskit_excited.solvers.states import States
from qiskit_excited.workflows.properties import describe


class Outcome(NamedTuple):
    """What a run found, and on what.

    Attributes:
        interrupted: Why the measurement of the states' properties was cut short, or None.
        mapper: None for a bare qubit operator.
        dimension: How many basis states there were to search.
        ground_state: The state from which excitations count, if it is none of ``states``.
        described: The solver's states behind that one and ``states``, with their final energies.
    """

    result: ExcitedStatesResult
    states: tuple[SpectrumState, ...]
    interrupted: str | None
    mapper: QubitMapper | None
    num_qubits: int
    dimension: int
    orbitals: tuple[ActiveOrbital, ...] | None = None
    couplings: tuple[Coupling, ...] | None = None
    ground_state: SpectrumState | None = None
    described: States | None = None


@dataclass(frozen=True)
class Request(MethodRequest):
    """The arguments of `solve`, apart from the problem, with the method's class."""

    def outcome(self, system: ElectronicSystem) -> Outcome:
        """Find the states of a system, which `training` has made, and measure their properties."""
        if (ground := outside_ground_state(self.training, system)) is None:
            result = self.planned(lambda request: request.solve_system(system))
            return _described(system, result, states_of(result), has_outside_ground=False)
        with doubts_withheld():
            own = self.training.solve_system(system)
        # The wanted irrep may hold another member of the ground state's level.
        is_lower = own.eigenvalues[0] - ground.result.eigenvalues[0] > DEGENERACY_TOLERANCE
        trained = ground.followed_by(own) if is_lower else own
        outcome = self.reported(system, trained, has_outside_ground=bool(is_lower))
        return outcome if self.is_planned else outcome._replace(result=own)

    def reported(
        self,
        system: ElectronicSystem,
        trained: ExcitedStatesResult,
        corrected: Estimates | None = None,
        *,
        has_outside_ground: bool,
    ) -> Outcome:
        """Measure states that were found in silence, if so planned; warn of them; describe them.

        Args:
            system: Their system.
            trained: The states, lowest first.
            corrected: Their energies with a correction.
            has_outside_ground: Whether the first is only the ground state that they count from.
        """
        result, skipped = trained, int(has_outside_ground)
        if self.is_planned:
            result, corrected = self._measured(trained, corrected, skipped)
        shown: States = states_of(result)
        if corrected is not None:
            shown = SelectedStates(shown, range(len(result.doubts)), corrected)
        own = selected_result(result, range(skipped, len(result.doubts)))
        self.warn_of_new_doubts(trained, own)
        for doubt in filter(None, result.doubts[:skipped]):
            message = f"the ground state did not converge: {doubt}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        uncorrected = None if corrected is None else result.eigenvalues
        return _described(system, own, shown, uncorrected, has_outside_ground=has_outside_ground)

    def _measured(
        self, trained: ExcitedStatesResult, corrected: Estimates | None, skipped: int
    ) -> tuple[ExcitedStatesResult, Estimates | None]:
        """The measured result, and its energies with the trained states' corrections."""
        result, before = self.measured(trained)
        if skipped and 0 not in before:
            raise DeviceError("noise has left no root for the ground state")
        energies = states_of(result).energies
        if corrected is not None:
            energies = Estimates(energies.rows + (corrected.values - trained.eigenvalues)[before])
        order = np.lexsort((energies.values, np.array(before) >= skipped)).tolist()
        return selected_result(result, order), None if corrected is None else energies[order]

    def solve_operator(self, operator: SparsePauliOp) -> ExcitedStatesResult:
        """Run the method on a bare qubit operator."""
        if self.takes("ansatz") and not isinstance(self.options.get("ansatz"), QuantumCircuit):
            raise InputError(
                f"ansatz must be a circuit on {operator.num_qubits} qubits for this operator, or "
                f"left out, not {self.options.get('ansatz')!r}"
            )
        fidelity = self.sampler if self._may_use_sampler else None
        defaults: dict[str, Any] = {"sampler": self.sampler, "fidelity": fidelity}
        if self.only_samples:
            arguments = {"sampler": self.sampler, "k": self.k, "seed": self.seed, **self.options}
            return self.solver_type(**arguments).compute_eigenvalues(operator)
        if self.takes("ansatz"):
            defaults["optimizer"] = None
        arguments = {name: value for name, value in defaults.items() if self.takes(name)}
        solver = self.solver_type(
            self.estimator, k=self.k, seed=self.seed, **{**arguments, **self.options}
        )
        return solver.compute_eigenvalues(operator)


def _described(
    system: ElectronicSystem,
    result: ExcitedStatesResult,
    found: States,
    uncorrected: np.ndarray | None = None,
    *,
    has_outside_ground: bool,
) -> Outcome:
    """Measure the states' properties, and set an outside ground state apart."""
    states, interrupted, orbitals = describe(system, found)
    if uncorrected is not None:
        totals = uncorrected + sum(system.problem.hamiltonian.constants.values())
        pairs = zip(states, totals.tolist(), strict=True)
        states = tuple(replace(state, uncorrected_energy=total) for state, total in pairs)
    ground = None
    if has_outside_ground:
        ground, states = _renumbered(states[0]), tuple(map(_renumbered, states[1:]))
    sizes = system.encoding.num_qubits, system.num_determinants
    return Outcome(
        result, states, interrupted, system.mapper, *sizes, orbitals, None, ground, found
    )


def _renumbered(state: SpectrumState) -> SpectrumState:
    """The state with its reference's index among the states that follow the ground state."""
    if state.character is None:
        return state
    index = state.character.reference_state
    character = replace(state.character, reference_state=index - 1 if index else None)
    return replace(state, character=character)
