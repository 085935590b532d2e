"""Hold states to the molecule's electrons and to the spin and irrep asked for, and check them.

A circuit that does not conserve them would otherwise find the states of another charge, which are
often lower. The penalty commutes with the Hamiltonian and vanishes on the states wanted, so it
moves none of those, and every method can minimise the sum as it would the Hamiltonian.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.core.orbitals import same_irrep
from qiskit_excited.evaluation.protocol import Applied, Ket
from qiskit_excited.fermions.configurations import Start
from qiskit_excited.fermions.operators import ElectronCounts
from qiskit_excited.fermions.space import Block
from qiskit_excited.fermions.symmetry import IRREP_BITS, odd_modes
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.task import Solution, Solutions, Task

_WRONG_ELECTRONS = Code(
    "wrong-electron-count",
    "it has another electron count, or a mixture of counts: {found[0]:.2f} up and {found[1]:.2f} "
    "down on average, where the problem has {wanted[0]} and {wanted[1]}",
    Severity.UNCONVERGED,
)
_WRONG_MULTIPLICITY = Code(
    "wrong-multiplicity", "it does not have multiplicity {multiplicity}", Severity.UNCONVERGED
)
_WRONG_IRREP = Code("wrong-irrep", "it does not have the irrep {irrep}", Severity.UNCONVERGED)


def with_symmetry_penalty(task: Task, programs: Sequence[Program]) -> Task:
    """The task in which to optimise these circuits, whose Hamiltonian has any penalty they need."""
    if task.system is None:
        return task
    mismatches = [operator for operator, _ in _mismatches(task, task.system)]
    if task.counts and not all(map(task.counts.are_kept_by, programs)):
        mismatches.append(task.counts.mismatch)
    return with_penalty(task, mismatches)


def with_penalty(task: Task, mismatches: Sequence[PauliSum], *, margin: float = 0.5) -> Task:
    """The task with every state on which a mismatch is 1 or more lifted above the k-th.

    Determinants give the height from the lowest state of any charge. Correlation lowers states
    unevenly, so ``margin`` energy scales are added.
    """
    if (system := task.system) is None or not mismatches:
        return task
    lowest = cast(Start, system.blocks[0].starts[0])
    highest = lowest_csfs(task, system, task.selection.k or 1)[-1]
    # By Koopmans' theorem an orbital's energy is the cost of filling it, or the gain of emptying.
    energies = system.configurations.orbital_energies(lowest.occupations)
    gains = np.append(-energies[lowest.occupations < 2], energies[lowest.occupations > 0])
    lift = highest.energy - lowest.energy + gains.max(initial=0.0) + margin * task.energy_scale
    return replace(task, hamiltonian=task.hamiltonian + PauliSum.total(mismatches) * float(lift))


def lowest_csfs(task: Task, system: ElectronicSystem, count: int) -> list[Start]:
    """The lowest CSFs of the multiplicity and irrep asked for."""
    blocks = system.select(task.selection.multiplicity, task.selection.irrep)
    starts = (cast(Start, start) for block in blocks for start in block.starts[:count])
    return sorted(starts, key=lambda start: start.energy)[:count]


def with_electrons_counted(task: Task, solutions: Solutions) -> Solutions:
    """Measure what the circuits' gates leave open, and flag each state that is not one wanted."""
    counts, system = task.counts, task.system
    if counts is None or system is None:
        return solutions
    # A block fixes its states' spin and irrep, and squaring S^2 takes time.
    mismatches = [] if all(s.block for s in solutions) else list(_mismatches(task, system))

    def measure(ket: Ket, operators: Sequence[PauliSum]) -> Estimates:
        return task.evaluator.expectations([ket], operators, final=True)[0].real

    def is_stray(weight: Estimates) -> bool:
        return bool(weight.values - SIGNIFICANCE * weight.stds > task.max_stray_weight)

    def counted(solution: Solution) -> Solution:
        if solution.num_electrons is not None:
            return solution
        ket, circuit, diagnostic = solution.ket, solution.circuit, None
        found = wanted = list(map(float, counts.particles))
        is_of_pool = solution.block and circuit and system.pool.keys() >= {*circuit.program.steps}
        if not (is_of_pool or _keeps_counts(counts, ket)):
            measured = measure(ket, [counts.mismatch, *counts.operators])
            found = measured.values[1:].tolist()
            if is_stray(measured[0]):
                diagnostic = _WRONG_ELECTRONS(found=found, wanted=[*map(int, wanted)])
        for mismatch, wrong in () if solution.block else mismatches:
            if not diagnostic and is_stray(measure(ket, [mismatch])[0]):
                diagnostic = wrong
        # Further decimals of a count show only where the optimiser stopped.
        return replace(solution, num_electrons=round(sum(found), 4)).spurious(diagnostic)

    return tuple(map(counted, solutions))


def with_blocks_checked(task: Task, solutions: Solutions) -> Solutions:
    """Flag each state whose block is not of the multiplicity and irrep asked for.

    Where that sends no job, also one that has not the spin or irrep of that block.
    """
    system, (_, multiplicity, irrep) = task.system, task.selection
    if system is None:
        return solutions

    def is_off(ket: Ket, operator: PauliSum, value: float, spacing: float) -> bool:
        if not task.is_simulated:
            return False
        found = task.evaluator.expectations([ket], [operator]).values[0, 0]
        return bool(abs(found - value) > task.max_stray_weight * spacing)

    def fault(ket: Ket, block: Block) -> Diagnostic | None:
        if multiplicity is not None:
            own = (multiplicity**2 - 1) / 4
            distances = (abs((other**2 - 1) / 4 - own) for other, _ in block.other_spins)
            nearest = min(distances, default=_nearest_spin(multiplicity))
            is_other = block.multiplicity not in (None, multiplicity)
            if is_other or is_off(ket, system.spin_squared, own, nearest):
                return _WRONG_MULTIPLICITY(multiplicity=multiplicity)
        if irrep is not None:
            is_other = not same_irrep(str(system.irrep(block.label)), irrep)
            if is_other or is_off(ket, _irrep_mismatch(system, block.label), 0, 1):
                return _WRONG_IRREP(irrep=irrep)
        return None

    return tuple(
        each.spurious(fault(each.ket, each.block)) if each.block and not each.diagnostic else each
        for each in solutions
    )


def _keeps_counts(counts: ElectronCounts, ket: Ket) -> bool:
    """Whether a ket's gates and operator alone show that it has these counts."""
    if isinstance(ket, Applied):
        return counts.are_kept_by(ket.state.program) and counts.commute_with(ket.operator)
    return counts.are_kept_by(ket.program)


def _mismatches(task: Task, system: ElectronicSystem) -> Iterator[tuple[PauliSum, Diagnostic]]:
    """Operators that are 0 on the multiplicity and the irrep asked for, and else 1 or more."""
    _, multiplicity, irrep = task.selection
    if multiplicity is not None:
        offset = system.spin_squared - (multiplicity**2 - 1) / 4
        mismatch = offset @ offset * _nearest_spin(multiplicity) ** -2
        yield mismatch, _WRONG_MULTIPLICITY(multiplicity=multiplicity)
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
