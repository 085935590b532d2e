"""qiskit-nature's ``aux_eval_rules``: which properties of which states to measure."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.solvers.response_result import QEOMResult


def wanted_elements(rules: Any, names: list[str], size: int) -> dict[str, list[tuple[int, int]]]:
    """For each operator, the pairs of states. The ground state's own value is always among them."""
    kind = getattr(rules, "value", rules)
    if isinstance(rules, dict):
        for name, pairs in rules.items():
            if name not in names:
                raise InputError(f"aux_eval_rules names {name!r}, which is no auxiliary operator")
            if not all(0 <= state < size for pair in pairs for state in pair):
                raise InputError(f"aux_eval_rules[{name!r}] names a state beyond the {size} found")
        return {name: [(0, 0), *map(tuple, rules.get(name, ()))] for name in names}
    if kind not in (None, "diag", "all"):
        raise InputError(f"aux_eval_rules must be an EvaluationRule, a dict or None, not {rules!r}")
    if kind == "all":
        return {name: list(combinations_with_replacement(range(size), 2)) for name in names}
    return {name: [(i, i) for i in range(size if kind else 1)] for name in names}


def evaluate_rules(result: QEOMResult, operators: dict[str, Any], rules: Any) -> None:
    """Fill in the result's auxiliary values and amplitudes. What was not asked for is NaN."""
    size, run = len(result.eigenvalues), result._live_run
    wanted = wanted_elements(rules, list(operators), size)
    table: dict[tuple[int, int], dict[str, Any]] = {
        pair: {name: (np.nan, {}) for name in operators}
        for pair in combinations_with_replacement(range(size), 2)
    }
    for name, pairs in wanted.items() if not result.stopped else ():
        operator = run.operator_of(operators[name], f"aux_operators[{name!r}]")
        states = sorted({state for pair in pairs for state in pair})
        place = {state: i for i, state in enumerate(states)}
        is_diagonal = all(i == j for i, j in pairs)
        if is_diagonal:
            kets = [result._solutions[state].ket for state in states]
            measured = run.evaluator.expectations(kets, [operator], final=True)
        else:
            measured = result._transitions([operator], states)[0]
        values, stds = measured.values, measured.stds
        for i, j in pairs:
            entry = place[i], 0 if is_diagonal else place[j]
            table.setdefault((i, j), {})[name] = values[entry], {"std": float(stds[entry])}
    result.aux_operators_evaluated = [table.pop((i, i)) for i in range(size)]
    result.transition_amplitudes.update(table)  # type: ignore[attr-defined]
