"""A whole method in one file, as CONTRIBUTING.md describes it."""

from qiskit_excited.search.starts import start_state
from qiskit_excited.search.task import Solution
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.findings import findings_of
from qiskit_excited.solvers.result import CircuitsResult
from qiskit_excited.solvers.ssvqe import diagonalized


class ConfigurationInteraction(Solver):
    """Diagonalises the measured Hamiltonian among the lowest CSFs of each symmetry block."""

    def __init__(self, estimator=None, sampler=None, *, num_csfs=10, **options):
        super().__init__(estimator, **options)
        self.sampler, self.num_csfs = sampler, num_csfs

    def _solve(self, task):
        return CircuitsResult(findings_of(task, self._find_states(task), self.k))

    def _find_states(self, task):
        found = ()
        for block in self._space.blocks:
            csfs = [start_state(self._space, start) for start in block.starts[: self.num_csfs]]
            for state in diagonalized(task, csfs):
                found = (*found, Solution(state, task.energies([state])[0], None, block=block))
            yield found
