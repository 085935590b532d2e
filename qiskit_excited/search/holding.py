"""Hold a user's circuit to the molecule's electrons, and to the spin and irrep asked for.

A circuit that does not conserve them would otherwise find the states of another charge, which are
often lower. The penalty commutes with the Hamiltonian and vanishes on the states wanted, so it
moves none of those, and every method can minimise the sum as it would the Hamiltonian.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.bits import signs
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.core.irreps import same_irrep
from qiskit_excited.evaluation.protocol import Applied, Ket
from qiskit_excited.fermions.configurations import Start
from qiskit_excited.fermions.operators import ElectronCounts, gates_conserve
from qiskit_excited.fermions.space import Block
from qiskit_excited.fermions.symmetry import IRREP_BITS, odd_modes
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.deflation import Constraint
from qiskit_excited.search.task import Solution, Solutions, Task

# Other states are lifted this share of the energy scale beyond what determinants suggest is
# needed, since correlation lowers them unevenly.
_LIFT_MARGIN = 0.5
# An operator that has one value on this many CSFs of each block counts electrons.
_STARTS_SAMPLED = 8
# Further decimals of a count show only where the optimiser stopped.
_DECIMALS = 4
_WRONG_ELECTRONS = Code(
    "wrong-electron-count",
    "it has {found_up:.2f} up and {found_down:.2f} down electrons on average, where the problem"
    " has {up} and {down}",
    Severity.UNCONVERGED,
)
_WRONG_MULTIPLICITY = Code(
    "wrong-multiplicity", "it does not have multiplicity {multiplicity}", Severity.UNCONVERGED
)
_WRONG_IRREP = Code("wrong-irrep", "it does not have the irrep {irrep}", Severity.UNCONVERGED)


def held(task: Task, programs: Sequence[Program]) -> Task:
    """The task in which to optimise these circuits, whose Hamiltonian has any penalty they need."""
    if task.system is None:
        return task
    mismatches = [operator for operator, _ in _symmetry_mismatches(task, task.system)]
    if task.counts and not all(map(task.counts.are_kept_by, programs)):
        mismatches.append(task.counts.mismatch)
    return with_penalty(task, mismatches)


def with_penalty(task: Task, mismatches: Sequence[PauliSum]) -> Task:
    """The task with every state on which a mismatch is 1 or more lifted above the k-th."""
    if task.system is None or not mismatches:
        return task
    penalty = PauliSum.total(mismatches) * _lift(task, task.system)
    return replace(task, hamiltonian=task.hamiltonian + penalty)


def inputs_with_electrons(
    task: Task, ansatz: Program, inputs: list[Superposition]
) -> list[Superposition]:
    """The lowest CSFs in place of default inputs that an ansatz could never give the electrons."""
    counts, (_, multiplicity, irrep) = task.counts, task.selection
    if task.system is None or counts is None or ansatz.placement:
        return inputs
    are_fit = all(counts.fit(bits) for state in inputs for bits in state.bits)
    lowest = [start.state for start in _lowest_starts(task, task.system, len(inputs))]
    if (are_fit and multiplicity is None and irrep is None) or len(lowest) < len(inputs):
        return inputs
    return lowest if counts.are_kept_by(ansatz.starting_from(lowest[0])) else inputs


def asks_for_other_electrons(task: Task, constraints: Sequence[Constraint]) -> bool:
    """Whether a user's penalty has a target that no state of the problem's electrons can meet."""
    if task.system is None or not constraints:
        return False
    starts = (start for block in task.system.blocks for start in block.starts[:_STARTS_SAMPLED])
    determinants = np.array([bits for start in starts for bits in start.state.bits], np.uint64)
    for operator, target, _ in constraints:
        values = signs(determinants[:, None] & operator.z) @ operator.coeffs.real
        is_fixed = not operator.x.any() and np.allclose(values, values[0])
        if is_fixed and not np.isclose(values[0], target):
            return True
    return False


def with_electrons_counted(task: Task, solutions: Solutions) -> Solutions:
    """Measure what the circuits' gates leave open, and flag each state that is not one wanted."""
    if task.counts is None or task.system is None:
        return solutions
    # A block fixes its states' spin and irrep, and squaring S^2 takes time.
    is_blocked = all(solution.block for solution in solutions)
    symmetries = [] if is_blocked else list(_symmetry_mismatches(task, task.system))
    counts, pool = task.counts, task.system.pool if any(s.block for s in solutions) else {}

    def is_known(solution: Solution[Any]) -> bool:
        if solution.num_electrons is not None:
            return True
        circuit = solution.circuit
        return bool(solution.block and circuit and pool.keys() >= set(circuit.program.steps))

    return tuple(s if is_known(s) else _counted(task, counts, symmetries, s) for s in solutions)


def with_blocks_checked(task: Task, solutions: Solutions) -> Solutions:
    """Flag each state whose block is not of the multiplicity and irrep asked for.

    Where that sends no job, also one that has not the spin or irrep of that block.
    """
    system, (_, multiplicity, irrep) = task.system, task.selection
    if system is None:
        return solutions

    def lacks_spin(ket: Ket, block: Block, wanted: int) -> bool:
        if block.multiplicity not in (None, wanted):
            return True
        own = (wanted**2 - 1) / 4
        distances = (abs((other**2 - 1) / 4 - own) for other, _ in block.other_spins)
        nearest = min(distances, default=_nearest_spin(wanted))
        return is_off(ket, system.spin_squared, own, nearest)

    def lacks_irrep(ket: Ket, block: Block, wanted: str) -> bool:
        if not same_irrep(str(system.irrep(block.label)), wanted):
            return True
        return is_off(ket, _irrep_mismatch(system, block.label), 0, 1)

    def is_off(ket: Ket, operator: PauliSum, value: float, spacing: float) -> bool:
        found = task.evaluator.expectations([ket], [operator]) if task.is_simulated else None
        limit = task.strategy.max_stray_weight * spacing
        return found is not None and abs(found.values[0, 0] - value) > limit

    def doubt_of(ket: Ket, block: Block) -> Diagnostic | None:
        if multiplicity is not None and lacks_spin(ket, block, multiplicity):
            return _WRONG_MULTIPLICITY(multiplicity=multiplicity)
        if irrep is not None and lacks_irrep(ket, block, irrep):
            return _WRONG_IRREP(irrep=irrep)
        return None

    return tuple(
        each.spurious(doubt_of(each.ket, each.block))
        if each.block and not each.diagnostic
        else each
        for each in solutions
    )


def could_change_charge(task: Task, number: PauliSum, counts: np.ndarray) -> bool:
    """Whether a solver that knows no problem was free to reach states of several charges."""
    ansatz = task.ansatz
    if not number.spread:
        return False
    if ansatz is None or np.ptp(counts) > task.strategy.max_stray_weight:
        return True
    is_fixed = not ansatz.support.reduce_operator(number).spread
    return not (is_fixed or gates_conserve(ansatz, number))


def known_electrons(task: Task, solution: Solution[Any]) -> float | None:
    """A state's number of electrons, where it was counted or its block fixes it."""
    if solution.num_electrons is None and solution.block and task.system:
        return float(sum(task.system.particles))
    return solution.num_electrons


def _counted(
    task: Task,
    counts: ElectronCounts,
    symmetries: Sequence[tuple[PauliSum, Diagnostic]],
    solution: Solution[Any],
) -> Solution[Any]:
    def is_stray(mismatch: Estimates) -> bool:
        return bool(mismatch.values - SIGNIFICANCE * mismatch.stds > task.strategy.max_stray_weight)

    def measure(operators: Sequence[PauliSum]) -> Estimates:
        return task.evaluator.expectations([solution.ket], operators, final=True)[0].real

    up, down = counts.particles
    found, diagnostic = np.array([up, down]), None
    if not _keeps_counts(counts, solution.ket):
        measured = measure([counts.mismatch, *counts.operators])
        found = measured.values[1:]
        if is_stray(measured[0]):
            diagnostic = _WRONG_ELECTRONS(
                found_up=float(found[0]), found_down=float(found[1]), up=up, down=down
            )
    for mismatch, name in () if solution.block else symmetries:
        if not diagnostic and is_stray(measure([mismatch])[0]):
            diagnostic = name
    total = round(float(found.sum()), _DECIMALS)
    return replace(solution, num_electrons=total).spurious(diagnostic)


def _keeps_counts(counts: ElectronCounts, ket: Ket) -> bool:
    """Whether a ket's gates and operator alone show that it has these counts."""
    if isinstance(ket, Applied):
        return counts.are_kept_by(ket.state.program) and counts.commute_with(ket.operator)
    return counts.are_kept_by(ket.program)


def _lowest_starts(task: Task, system: ElectronicSystem, count: int) -> list[Start]:
    """The lowest CSFs of the multiplicity and irrep asked for."""
    blocks = system.select(task.selection.multiplicity, task.selection.irrep)
    starts = (cast(Start, start) for block in blocks for start in block.starts[:count])
    return sorted(starts, key=lambda start: start.energy)[:count]


def _symmetry_mismatches(
    task: Task, system: ElectronicSystem
) -> Iterator[tuple[PauliSum, Diagnostic]]:
    """Operators that are 0 on the multiplicity and the irrep asked for, and else 1 or more."""
    _, multiplicity, irrep = task.selection
    if multiplicity is not None:
        offset = system.spin_squared - (multiplicity**2 - 1) / 4
        yield (
            offset @ offset * _nearest_spin(multiplicity) ** -2,
            _WRONG_MULTIPLICITY(multiplicity=multiplicity),
        )
    if irrep is not None:
        label = system.select(multiplicity, irrep)[0].label
        yield _irrep_mismatch(system, label), _WRONG_IRREP(irrep=irrep)


def _nearest_spin(multiplicity: int) -> int:
    """How far ``S (S + 1)`` lies from that of the nearest other multiplicity."""
    return multiplicity - 1 if multiplicity > 2 else multiplicity + 1


def _irrep_mismatch(system: ElectronicSystem, label: int) -> PauliSum:
    characters = [
        system.encoding.sign_operator(odd_modes(system.labels, bit)) * (-1) ** (label >> bit)
        for bit in range(IRREP_BITS)
    ]
    return PauliSum.total([(each - 1) * -0.5 for each in characters])


def _lift(task: Task, system: ElectronicSystem) -> float:
    """From the lowest state of any charge to the k-th state wanted, going by determinants."""
    lowest = cast(Start, system.blocks[0].starts[0])
    highest = _lowest_starts(task, system, task.selection.k or 1)[-1]
    # By Koopmans' theorem an orbital's energy is the cost of filling it, or the gain of emptying.
    energies = system.configurations.orbital_energies(lowest.occupations)
    gains = np.append(-energies[lowest.occupations < 2], energies[lowest.occupations > 0])
    gain = gains.max(initial=0.0)
    return float(highest.energy - lowest.energy + gain + _LIFT_MARGIN * task.energy_scale)
