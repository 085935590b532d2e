"""What `solve` was asked for, and running that on a system of electrons or a bare operator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.mappers import QubitMapper

from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of
from qiskit_excited.solvers.states import States
from qiskit_excited.workflows.properties import describe
from qiskit_excited.workflows.spectrum_state import Coupling, SpectrumState


class Outcome(NamedTuple):
    """What a run found, and on what.

    Attributes:
        interrupted: Why the measurement of the states' properties was cut short, or None.
        mapper: None for a bare qubit operator.
        dimension: How many basis states there were to search.
    """

    result: ExcitedStatesResult
    states: tuple[SpectrumState, ...]
    interrupted: str | None
    mapper: QubitMapper | None
    num_qubits: int
    dimension: int
    orbitals: tuple[ActiveOrbital, ...] | None = None
    couplings: tuple[Coupling, ...] | None = None


@dataclass(frozen=True)
class Request(MethodRequest):
    """The arguments of `solve`, apart from the problem, with the method's class."""

    def outcome(self, system: ElectronicSystem) -> Outcome:
        """Find the states of a system, which `training` has made, and measure their properties."""
        result = self.planned(lambda request: request.solve_system(system))
        return self.described(system, result, states_of(result))

    @staticmethod
    def described(system: ElectronicSystem, result: ExcitedStatesResult, found: States) -> Outcome:
        """Measure the properties of a result's states, which ``found`` may give other energies."""
        sizes = system.encoding.num_qubits, system.num_determinants
        states, interrupted, orbitals = describe(system, found)
        return Outcome(result, states, interrupted, system.mapper, *sizes, orbitals)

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
