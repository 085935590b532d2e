"""Adaptive variational quantum deflation: each state's circuit is grown from a pool of gates.

Within one symmetry block, the next state minimises VQD's cost (Eq. 2 of that paper)::

    F(psi) = <psi|H|psi> + sum_i beta_i |<psi_i|psi>|^2 + a penalty on other total spins

where the ``psi_i`` are the block's states so far. `grow_in_rounds` grows the circuit. After each
round, `deflated_attempt` measures the state, and ends the growth once its variance is within the
tolerance. `search` decides which block's circuit grows next, and `collect_states` reports the
states found so far when the search ends, or when Ctrl-C or a shot budget stops it.
"""

from collections.abc import Sequence
from functools import partial

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator

from qiskit_excited.core.checks import check_count
from qiskit_excited.fermions.space import Candidate
from qiskit_excited.search.deflation import Deflation, Descent, deflated_attempt
from qiskit_excited.search.driver import Attempt, Target, search
from qiskit_excited.search.growth import grow_gate_by_gate, grow_in_rounds, regrown
from qiskit_excited.search.inputs import InputState
from qiskit_excited.search.spaces import growth_space, pool_variance_limit
from qiskit_excited.search.starts import RandomGuess, best_starts, start_state
from qiskit_excited.search.task import Callback, Task
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.checks import collect_states, csf_levels, searched_levels
from qiskit_excited.solvers.result import CircuitsResult
from qiskit_excited.solvers.vqd import deflated_cost

# A safeguard against a tolerance that cannot be reached.
MAX_GATES = 6000


class AdaptVQD(Solver):
    """Deflation with circuits that grow until each state's variance is small.

    Each state minimises VQD's cost, ``<H> + sum_i beta_i |<i|psi>|^2``. Each round appends the
    gates of the pool with the largest predicted gains, and optimises all angles again. Use
    `from_problem` for a molecule; the constructor serves any qubit operator.

    Args:
        estimator: Any V2 estimator; a `SectorEstimator` by default.
        sampler: Measures overlaps when the estimator is sampled too. Else they take an ancilla.
        k: How many states to find.
        pool: Generators, each one Pauli string or one mapped excitation. By default, short strings
            and those next to the operator's own; for a molecule, generalised singles and doubles.
        initial_states: Orthogonal starts, as circuits or basis-state indices. By default, the
            basis states of lowest energy. For a molecule, each symmetry block tries its part of
            them beside its lowest CSFs, and goes on with the best.
        tolerance: The variance at which growth stops; a state that ends well above it is flagged.
            For a molecule the default goes by the determinants of one symmetry: from 1e-8 hartree^2
            up to 250 of them, to 6e-4 beyond 16,000.
        max_gates: The most gates in one state's circuit.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, point, cost, metadata, step)`` for each value of the
            cost; ``step`` is one more than the number of states found.

    Returns:
        From `compute_eigenvalues`, an `ExcitedStatesResult` with ``circuits``.

    Raises:
        InputError: From `compute_eigenvalues`, if the operator or a setting cannot be used.

    Example:
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> chain = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"])
        >>> AdaptVQD(k=3, seed=1).compute_eigenvalues(chain).eigenvalues.round(3)
        array([-3.494, -2.604, -1.   ])
    """

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        *,
        k: int = 2,
        pool: Sequence[BaseOperator] | None = None,
        initial_states: Sequence[InputState] | None = None,
        tolerance: float | None = None,
        max_gates: int = MAX_GATES,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(estimator, sampler, k=k, tolerance=tolerance, seed=seed, callback=callback)
        self.pool, self.initial_states, self.max_gates = pool, initial_states, max_gates

    def _solve(self, task: Task) -> CircuitsResult:
        max_gates = check_count("max_gates", self.max_gates)
        penalised, space = growth_space(task, self._space, self.pool, self.initial_states)

        def begin(target: Target) -> list[Attempt]:
            starts = best_starts(penalised, target)
            return [adaptive_attempt(penalised, target, start, max_gates) for start in starts]

        progress, limit = search(penalised, space, self.k, begin), pool_variance_limit(task, space)
        levels = csf_levels if self.pool is None else searched_levels
        output = collect_states(task, progress, self.k, variance_limit=limit, levels=levels)
        return CircuitsResult(output)


def adaptive_attempt(
    task: Task, target: Target, start: Candidate, max_gates: int = MAX_GATES
) -> Attempt:
    """An attempt at a block's next state, by a circuit that grows from one start."""
    grow = grow_gate_by_gate if task.is_sampled else grow_in_rounds

    def descend(deflation: Deflation) -> Descent:
        cost = deflated_cost(task.hamiltonian, deflation.states, deflation.betas, deflation.spin)
        grow_from = partial(grow, task, target, cost=cost, max_gates=max_gates)
        state = start_state(target.space, start)
        if isinstance(start, RandomGuess):
            return regrown(task, target, deflation, state, grow_from)
        return grow_from(state)

    deflation = Deflation.for_start(task, target, start)
    return deflated_attempt(task, target, start, deflation, descend, tolerance=task.tolerance)
