"""What `solve` was asked for, and running that on a system of electrons or a bare operator."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.mappers import QubitMapper

from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.core.checks import check_dimension, warn_unused
from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.choice import check_sampler
from qiskit_excited.evaluation.devices import backend_of
from qiskit_excited.fermions.mappers import named_mapper, shallowest_system
from qiskit_excited.fermions.size import check_size
from qiskit_excited.fermions.system import ElectronicSystem, checked_shape
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.registry import METHODS
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of
from qiskit_excited.workflows.properties import describe
from qiskit_excited.workflows.spectrum_state import SpectrumState


class Outcome(NamedTuple):
    """What a run found, and on what.

    Attributes:
        interrupted: Why the measurement of the states' properties was cut short, or None.
        dimension: How many basis states there were to search.
    """

    result: ExcitedStatesResult
    states: tuple[SpectrumState, ...]
    interrupted: str | None
    mapper: QubitMapper
    num_qubits: int
    dimension: int
    orbitals: tuple[ActiveOrbital, ...] | None = None


@dataclass(frozen=True)
class Request:
    """The arguments of `solve`, apart from the problem, with the method's class."""

    method: str
    solver_type: type[Solver]
    k: int
    multiplicity: int | None
    irrep: str | None
    mapper: QubitMapper | str | None
    estimator: BaseEstimatorV2 | None
    sampler: BaseSamplerV2 | None
    seed: int
    options: Mapping[str, Any]

    @property
    def has_own_circuit(self) -> bool:
        """Whether the user brought an ansatz, which is then one for Jordan-Wigner by default."""
        return not isinstance(self.options.get("ansatz", ""), str)

    @property
    def ground_state_mapper(self) -> QubitMapper | None:
        """The mapper of a user's ground-state solver, on whose qubits its state will lie."""
        return getattr(self.options.get("ground_state_solver"), "qubit_mapper", None)

    @property
    def _may_use_sampler(self) -> bool:
        return self.estimator is not None or bool(self.options.keys() & {"overlap", "postselect"})

    def takes(self, argument: str) -> bool:
        """Whether the method's constructor has this argument."""
        return argument in inspect.signature(self.solver_type).parameters

    def warn_of_unused(self) -> None:
        """Name each argument that the method would accept, and that can change nothing here."""
        rules = self.options.get("aux_eval_rules")
        warn_unused(
            "in solve; call the result's transition_amplitudes with an operator, or use the "
            "solver's own solve method",
            # Anything else is refused by the solver.
            aux_eval_rules=isinstance(rules, dict | Enum) or str(rules) in ("diag", "all"),
        )
        check_sampler(self.sampler)
        # With an estimator, a sampler only completes the pair that a device gives every method.
        if "fidelity" in self.options:
            warn_unused("when fidelity is given", sampler=self.sampler is not None)
        elif not self._may_use_sampler:
            reason = "without an estimator, since the default simulator's overlaps are exact"
            warn_unused(reason, sampler=self.sampler is not None)

    def system(self, problem: Any) -> ElectronicSystem:
        """The problem under the mapper asked for, or else the one that suits the run."""
        particles, num_orbitals = checked_shape(problem)
        check_size(num_orbitals, particles)
        mapper = self.ground_state_mapper if self.mapper is None else self.mapper
        if mapper is None and not self.has_own_circuit:
            mapper = METHODS[self.method].mapper
            if mapper is None and backend_of(self.estimator) is not None:
                is_compact = self.options.get("ansatz") == "compact"
                return shallowest_system(problem, is_compact=is_compact)
        return ElectronicSystem(
            problem, named_mapper(mapper, problem) if isinstance(mapper, str) else mapper
        )

    def outcome(self, system: ElectronicSystem) -> Outcome:
        """Find the states of a system, and measure their properties."""
        result = self.solve_system(system)
        sizes = system.encoding.num_qubits, system.num_determinants
        states, interrupted, orbitals = describe(system, states_of(result))
        return Outcome(result, states, interrupted, system.mapper, *sizes, orbitals)

    def solve_system(self, system: ElectronicSystem) -> ExcitedStatesResult:
        """Run the method on a system of electrons."""
        check_dimension(self.k, system.num_determinants)
        solver = self.solver_type.from_problem(
            system,  # type: ignore[arg-type]  # so that the mapping is not made twice
            k=self.k,
            estimator=self.estimator,
            sampler=self.sampler,
            seed=self.seed,
            multiplicity=self.multiplicity,
            irrep=self.irrep,
            **self.options,
        )
        return solver._solve_problem(system.problem, system.hamiltonian.to_qiskit())

    def solve_operator(self, operator: SparsePauliOp) -> ExcitedStatesResult:
        """Run the method on a bare qubit operator."""
        if self.takes("ansatz") and not isinstance(self.options.get("ansatz"), QuantumCircuit):
            raise InputError(
                f"ansatz must be a circuit on {operator.num_qubits} qubits for this model, or left "
                f"out, not {self.options.get('ansatz')!r}"
            )
        fidelity = self.sampler if self._may_use_sampler else None
        defaults: dict[str, Any] = {"sampler": self.sampler, "fidelity": fidelity}
        if self.takes("ansatz"):
            defaults["optimizer"] = None
        arguments = {name: value for name, value in defaults.items() if self.takes(name)}
        solver = self.solver_type(
            self.estimator, k=self.k, seed=self.seed, **{**arguments, **self.options}
        )
        return solver.compute_eigenvalues(operator)
