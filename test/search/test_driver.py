"""Which attempt takes the next step, on scripted attempts whose costs are known."""

from collections import Counter

import numpy as np
import pytest

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.errors import InputError, ShotBudgetError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.exact import ExactEvaluator
from qiskit_excited.fermions.space import Block, PlainStart, SearchSpace
from qiskit_excited.search.driver import Status, search
from qiskit_excited.search.starts import start_state
from qiskit_excited.search.task import Solution, Task

TASK = Task(PauliSum.identity(3), None, None, ExactEvaluator(), None, 1e-8, 1.0)


class Script:
    """For each block and each of its roots, attempts as ``(basis state, costs, options)``.

    An attempt's standard deviation is by default the distance that it has left to fall.
    """

    def __init__(self, *blocks):
        self.blocks, self.steps = blocks, Counter()
        starts = [PlainStart(0.0, Superposition.basis_state(0))]
        made = (Block(len(roots), 8, starts, label) for label, roots in enumerate(blocks))
        self.space = SearchSpace(3, tuple(made), (), np.zeros(0))

    def begin(self, target):
        attempts = self.blocks[target.block.label][len(target.found)]
        return [self.attempt(target, *each) for each in attempts]

    def attempt(self, target, bits, costs, options=()):
        state = start_state(self.space, PlainStart(0.0, Superposition.basis_state(bits)))
        for index, cost in enumerate(costs):
            if cost is None:
                raise ShotBudgetError("no shots are left")
            self.steps[costs] += 1
            found = (*target.found, Solution(state, Estimates(np.array([cost]))))
            variance = (cost - (costs[-1] or 0)) ** 2
            status = Status(state, cost, index == len(costs) - 1, lambda f=found: f, variance)
            yield status._replace(**dict(options))

    def energies(self, k):
        *_, last = search(TASK, self.space, k, self.begin)
        return sorted(solution.eigenvalue for solution in last)


def test_a_block_goes_on_until_its_next_root_lies_above_the_kth():
    script = Script([[(0, (0.5, 0.0))], [(1, (1.5, 1.0))], [(2, (3.2, 3.1, 3.0))]], [[(3, (2.0,))]])
    assert script.energies(3) == [0, 1, 2]
    assert script.steps[3.2, 3.1, 3.0] == 1


def test_a_high_start_with_a_large_variance_is_not_passed_over():
    assert Script([[(0, (1.0,))]], [[(1, (5.0, 2.0, 0.0))]]).energies(1) == [0]


@pytest.mark.parametrize(("is_cautious", "lowest"), [(False, 1), (True, 0)])
def test_caution_reaches_a_root_that_has_little_weight(is_cautious, lowest):
    lingering = (1, (1.4, 0.0), {"variance": 0.01, "is_cautious": is_cautious})
    assert Script([[(0, (1.0,))]], [[lingering]]).energies(1) == [lowest]


def test_the_whole_level_that_k_cuts_is_found():
    assert Script([[(0, (1.0,))]], [[(1, (1.0,))]], [[(2, (2.0,))]]).energies(1) == [1, 1]


def test_of_two_attempts_at_one_state_only_the_lower_goes_on():
    script = Script([[(0, (3.0, 1.0, 0.5, 0.0)), (0, (2.0, 1.5, 1.2, 0.0))]])
    assert script.energies(1) == [0]
    assert script.steps[2.0, 1.5, 1.2, 0.0] == 1


def test_an_attempt_that_was_set_aside_returns_if_a_random_guess_stalls():
    stalling = (0, (5.0, 1.0), {"is_random": True, "is_stalled": True})
    assert Script([[stalling, (0, (2.0, 0.0))]]).energies(1) == [0]


def test_when_the_shots_run_out_the_best_attempts_are_kept_and_flagged():
    script, seen = Script([[(0, (-5.0,))], [(1, (1.0, 0.5, None))]]), []
    with pytest.raises(ShotBudgetError):
        seen.extend(search(TASK, script.space, 2, script.begin))
    first, second = seen[-1]
    assert (first.eigenvalue, first.diagnostic) == (-5, None)
    assert (second.eigenvalue, second.diagnostic.code) == (0.5, "out-of-shots")


def test_more_states_than_there_are_is_refused():
    with pytest.raises(InputError, match="only 1"):
        Script([[(0, (1.0,))]]).energies(2)
