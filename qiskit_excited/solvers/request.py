"""A method by its name, with its arguments, and running it on a system of electrons."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit_nature.second_q.mappers import QubitMapper

from qiskit_excited.core.checks import check_choice, check_dimension, warn_unused
from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.choice import Primitives, check_sampler
from qiskit_excited.fermions.mappers import named_mapper, shallowest_system
from qiskit_excited.fermions.size import check_size
from qiskit_excited.fermions.system import ElectronicSystem, checked_shape
from qiskit_excited.search.warm_start import WarmStart
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.registry import METHODS
from qiskit_excited.solvers.result import ExcitedStatesResult


@dataclass(frozen=True)
class MethodRequest:
    """A method's name and class, which states it is to find, and with what."""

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

    @property
    def primitives(self) -> Primitives:
        """The estimator, with whatever makes the method's values sampled ones besides."""
        overlaps = self.sampler if self.options.keys() & {"overlap", "postselect"} else None
        return Primitives(
            self.estimator,
            self.options.get("fidelity", overlaps),
            target_error=self.options.get("target_error") or None,
        )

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
            if mapper is None and Primitives(self.estimator).is_on_backend:
                is_compact = self.options.get("ansatz") == "compact"
                return shallowest_system(problem, is_compact=is_compact)
        return ElectronicSystem(
            problem, named_mapper(mapper, problem) if isinstance(mapper, str) else mapper
        )

    def solve_system(
        self, system: ElectronicSystem, warm: WarmStart | None = None
    ) -> ExcitedStatesResult:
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
        return solver._solve_problem(system.problem, system.hamiltonian.to_qiskit(), warm)


def solver_class(method: str, options: dict[str, Any]) -> type[Solver]:
    """The class of a method, once it is known to take these options."""
    entry = METHODS[check_choice("method", method, METHODS)]
    solver_type: type[Solver] = entry.load()
    callables: list[Any] = [solver_type.from_problem, solver_type]
    if "options" in inspect.signature(solver_type).parameters:
        callables.append(Solver)
    known = {name for each in callables for name in inspect.signature(each).parameters}
    if unknown := sorted(options.keys() - (known - {"problem", "options"})):
        raise InputError(f"method {method} has no option {unknown[0]!r}")
    if (
        isinstance(variant := options.get("variant"), str)
        and variant in entry.single_state_variants
    ):
        raise InputError(f"variant {variant!r} yields one state, not a spectrum")
    return solver_type
