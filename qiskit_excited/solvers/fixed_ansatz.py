"""What VQD, SSVQE and ProjectedVQE share: an ansatz, an optimiser, and `from_problem`."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit_algorithms import AlgorithmError
from qiskit_nature.second_q.mappers import QubitMapper

from qiskit_excited.core.checks import check_circuit, check_count, check_dimension, operator_on
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.paulis import PauliSum, as_sparse_pauli_op
from qiskit_excited.core.program import State
from qiskit_excited.evaluation.choice import is_sampled
from qiskit_excited.evaluation.protocol import Evaluator
from qiskit_excited.fermions.system import ElectronicSystem, system_of
from qiskit_excited.solvers.ansatz_attempt import BlockAnsatz
from qiskit_excited.solvers.base import Setup, Solver


class AnsatzError(InputError, AlgorithmError):
    """An ansatz that does not fit; programs written for qiskit-algorithms catch the second base."""

    def __str__(self) -> str:
        return str(self.args[0])


class FixedAnsatzSolver(Solver):
    """A solver with a given ansatz and optimiser."""

    optimizer: Any
    _ansatz: Any = None
    _blocks: BlockAnsatz | None = None

    @property
    def ansatz(self) -> QuantumCircuit:
        """The parameterised circuit. After `from_problem`, that of the lowest block."""
        if self._blocks is not None and self._ansatz is None:
            block = self._blocks.space.blocks[0]
            program = self._blocks.program(block, block.starts[0])
            self._ansatz = State(program, np.zeros(program.num_parameters)).ansatz()[0]
        return self._ansatz

    @ansatz.setter
    def ansatz(self, circuit: QuantumCircuit) -> None:
        self._ansatz, self._blocks = circuit, None

    @classmethod
    def from_problem(
        cls,
        problem: Any,
        mapper: QubitMapper | None = None,
        *,
        k: int,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        seed: int | None = None,
        ansatz: str | QuantumCircuit = "uccgsd",
        optimizer: Any = None,
        multiplicity: int | None = None,
        irrep: str | None = None,
        **options: Any,
    ) -> Self:
        """Set up for a molecule, to search each symmetry block from its lowest CSFs.

        The arguments not listed are those of `AdaptVQD.from_problem`.

        Args:
            sampler: Measures overlaps, for a method that needs them.
            ansatz: ``"uccgsd"``, ``"uccsd"``, or a circuit, which is used as it is, with no blocks.
            optimizer: By default BFGS, or on sampled values a fit along each angle.
        """
        system, is_named = system_of(problem, mapper), isinstance(ansatz, str)
        solver = cls._with(
            system, estimator, sampler, ansatz=None if is_named else ansatz,
            optimizer=optimizer, k=k, seed=seed, **options,
        )  # fmt: skip
        if is_named:
            space = system.space(check_count("k", k), multiplicity, irrep)
            shallow = is_sampled(estimator) or sampler is not None
            solver._blocks = BlockAnsatz(system, space, str(ansatz), shallow)
        elif multiplicity is not None or irrep is not None:
            raise InputError("multiplicity and irrep need an ansatz given by name")
        return solver

    @classmethod
    def _with(cls, system: ElectronicSystem, estimator: Any, sampler: Any, **options: Any) -> Self:
        """The constructor's call, with the method's own defaults for a molecule."""
        return cls(estimator, **options)

    def _default_tolerance(self, hamiltonian: PauliSum) -> float:
        return 1e-4 if self._blocks else super()._default_tolerance(hamiltonian)

    def _read_ansatz(self, evaluator: Evaluator, operator: Any) -> Setup:
        """The program of the user's ansatz, if there is one, and how operators fit onto it."""
        if self._blocks is not None:
            return Setup(evaluator, partial(operator_on, self._blocks.space.num_qubits))
        circuit = check_circuit("ansatz", self._ansatz)
        width = as_sparse_pauli_op(operator, "operator").num_qubits
        if circuit.layout is None and circuit.num_qubits != width:
            try:
                circuit.num_qubits = width  # a blueprint circuit takes the operator's width
            except AttributeError:
                raise AnsatzError(
                    f"operator acts on {width} qubits, but the ansatz on {circuit.num_qubits}"
                ) from None
        if not circuit.num_parameters:
            raise AnsatzError("ansatz must be parameterised, but it has no free parameter")
        program = evaluator.program(circuit)
        check_dimension(check_count("k", self.k), 2**program.num_logical)
        return Setup(evaluator, program.operator, program)
