"""Solves the points of a scan one after another, each from its neighbour's optimised orbitals.

Orbitals jump where the set of averaged states changes, and the curves jump with them. So every
point averages the same states: all that are among the lowest anywhere.

Orbitals that are handed on may stay in a local minimum. So where two neighbours end with unlike
orbitals, each is also tried from the other's, and keeps those of the lower mean energy. Only where
that leaves a jump is a higher minimum taken, if it holds to the end of the scan.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise, product

import numpy as np

from qiskit_excited.core.diagnostics import Code
from qiskit_excited.core.errors import DeviceError
from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.evaluation.devices import takes_shots
from qiskit_excited.molecules.lowdin import orbital_overlap
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.run import trains_on_simulator
from qiskit_excited.workers.dispatch import outcomes
from qiskit_excited.workflows.scans.point import SolvedPoint, primitive_of
from qiskit_excited.workflows.scans.record import ScanRecord

# Cosines between neighbours' active spaces. Above the first, another try would find nothing new.
# A step of 0.25 angstrom stays above 0.9, and a replaced orbital takes it below the second.
SAME_MINIMUM = 0.95
SAME_CHARACTER = 0.7

_JUMP = Code(
    "orbitals-jump",
    "the optimised active orbitals change character between points {first} and {second}, so the "
    "curves may jump; take smaller steps or a larger active space",
)
# A point, and the one from whose orbitals it starts; None for those of its own SCF.
_Attempt = tuple[int, int | None]


def is_one_molecule(record: ScanRecord) -> bool:
    """Whether all points share their atoms, basis, point group and the size of the active space."""
    kinds = set()
    for space in record.spaces.values():
        if (info := space.orbital_info) is None or info.virtual_coefficients is None:
            return False
        sizes = len(info.core_irreps), len(info.irreps), space.particles
        kinds.add((tuple(symbol for symbol, _ in info.atoms), info.basis, info.point_group, sizes))
    return len(kinds) == 1


def solve_in_turn(
    record: ScanRecord, options: SolveOptions, exact: bool, executor: Executor | None
) -> None:
    """Solve the points that the record lacks, and mend those that it has."""
    chain = _Chain(record, options, exact, executor)
    if takes_shots(primitive_of(options)) and trains_on_simulator(options):
        # All orbitals are settled on the simulator, and only then is each point measured, once.
        states = {"k": options.k, "multiplicity": options.multiplicity, "irrep": options.irrep}
        local = SolveOptions.of(states | {"optimize_orbitals": True, "correction": "none"})
        trial = ScanRecord(record.frames)
        jumps = _Chain(trial, local, False, None).run() if record.pending else []
        for index in record.pending:
            point = trial.points.get(index)
            start = (point.orbitals, point.averaged) if point else (None, None)
            record.add(index, chain.solve(index, *start))
    else:
        jumps = chain.run()
    for first, second in jumps:
        if second in record.points:
            record.remark(second, _JUMP(first=first, second=second))
    record.forget_orbitals()


@dataclass
class _Chain:
    """Fills a record. A point may be solved several times, and each time replaces the last.

    Attributes:
        options: Those of every point.
        exact: Whether the states get their FCI energies.
    """

    record: ScanRecord
    options: SolveOptions
    exact: bool
    executor: Executor | None
    _tried: set[tuple[object, ...]] = field(default_factory=set)

    def run(self) -> list[tuple[int, int]]:
        """Solve all points, and return the neighbours between which the orbitals still jump."""
        while pending := self.record.pending:
            steps = ((abs(i - j), i, j) for i, j in product(pending, self._known))
            _, index, near = min(steps, default=(0, pending[0], None))
            self.record.add(index, self.solve(index, self._begun(index, near)))
        while True:
            if attempt := self._untried(self._lacking_states()):
                self.record.add(attempt[0], self.solve(attempt[0], self._begun(*attempt)))
            elif attempt := self._untried(self._other_starts()):
                self._keep_if_lower(*attempt)
            else:
                break
        for first, second in self._unlike(SAME_CHARACTER):
            if not self._keep_if_smooth([i for i in reversed(self._known) if i <= second]):
                self._keep_if_smooth([i for i in self._known if i >= first])
        return self._unlike(SAME_CHARACTER)

    def solve(
        self, index: int, start: OrbitalInfo | None, averaged: Counter[Block] | None = None
    ) -> SolvedPoint | Exception:
        """One point from these orbitals, averaging these states or else those of all points."""
        job = self.record.job(index, self.options, self.exact)
        jobs = {index: partial(job, start, averaged or self._averaged)}
        return dict(outcomes(jobs, self.executor))[index]

    @property
    def _known(self) -> dict[int, SolvedPoint]:
        """The finished points that have their orbitals."""
        return {index: point for index, point in self.record.points.items() if point.orbitals}

    @property
    def _averaged(self) -> Counter[Block]:
        """Each point starts with the states of the last, so the largest set holds the others."""
        sets = (point.averaged for point in self.record.points.values())
        return max(sets, key=Counter.total, default=Counter())

    def _lacking_states(self) -> Iterator[_Attempt]:
        """The points that average too few states, each to start from its own orbitals."""
        total = self._averaged.total()
        return ((i, i) for i, point in self.record.points.items() if point.averaged.total() < total)

    def _other_starts(self) -> Iterator[_Attempt]:
        """Those that may lead to a lower minimum; on a device, only where the curves would jump."""
        is_paid = takes_shots(primitive_of(self.options))
        for first, second in self._unlike(SAME_CHARACTER if is_paid else SAME_MINIMUM):
            yield from ((first, second), (second, first))
        # The first point began afresh. If the last does too, either direction gives the same.
        if len(self._known) > 1 and not is_paid:
            yield max(self._known), None

    def _unlike(self, least: float) -> list[tuple[int, int]]:
        """The neighbours whose active spaces have a smaller cosine than this."""
        known = self._known
        return [(i, j) for i, j in pairwise(known) if _cosine(known[i], known[j]) < least]

    def _untried(self, attempts: Iterator[_Attempt]) -> _Attempt | None:
        return next((each for each in attempts if self._key(*each) not in self._tried), None)

    def _key(self, index: int, source: int | None) -> tuple[object, ...]:
        """An attempt is new if its source has been replaced, or if a further state is averaged."""
        energy = None if source is None else _mean_energy(self.record.points[source])
        return index, source, energy, self._averaged.total()

    def _begun(self, index: int, source: int | None) -> OrbitalInfo | None:
        """The orbitals that an attempt starts from. It then counts as tried."""
        self._tried.add(self._key(index, source))
        return None if source is None else self.record.points[source].orbitals

    def _candidate(
        self, index: int, start: OrbitalInfo | None, averaged: Counter[Block] | None = None
    ) -> SolvedPoint | None:
        """Another solution of a point, if it converges."""
        outcome = self.solve(index, start, averaged)
        if isinstance(outcome, DeviceError):
            raise outcome
        return outcome if isinstance(outcome, SolvedPoint) and _has_converged(outcome) else None

    def _keep_if_lower(self, index: int, source: int | None, *, gain: float = 5e-5) -> None:
        """Two optimisations that end in one minimum agree better than ``gain``, in hartree."""
        old: SolvedPoint | None = self.record.points[index]
        new = self._candidate(index, self._begun(index, source))
        if old and new and new.averaged != old.averaged:
            old = self._candidate(index, old.orbitals, new.averaged)  # to compare like with like
        if old and new:
            before, after = _mean_energy(old), _mean_energy(new)
            is_lower = before is not None and after is not None and after < before - gain
            if is_lower or not _has_converged(old):
                self.record.add(index, new)

    def _keep_if_smooth(self, path: Sequence[int]) -> bool:
        """Put the points of a path in the minimum of its first, if that holds to the end."""
        known, found = self._known, {}
        last = known[path[0]]
        for index in path[1:]:
            new, old = self._candidate(index, last.orbitals), known[index]
            if not (new and new.orbitals and new.averaged == old.averaged):
                return False
            has_fallen_back = _cosine(old, new) > SAME_MINIMUM
            if has_fallen_back or _cosine(last, new) < SAME_CHARACTER:
                return False
            found[index] = last = new
        for index, point in found.items():
            self.record.add(index, point)
        return True


def _has_converged(point: SolvedPoint) -> bool:
    return point.spectrum.run["optimization"]["converged"]


def _mean_energy(point: SolvedPoint) -> float | None:
    return point.spectrum.run.get("optimization", {}).get("mean_energy")


def _cosine(first: SolvedPoint, second: SolvedPoint) -> float:
    """That of the largest angle between either's orbitals in use and the other's active space."""
    overlap = orbital_overlap(first.orbitals, second.orbitals)
    if overlap is None or first.orbitals is None:
        return 1.0
    size = len(first.orbitals.irreps)
    active = overlap[-size:, -size:]
    blocks = np.delete(active, _unused(first), 0), np.delete(active.T, _unused(second), 0)
    return float(min(np.linalg.norm(block, -2) for block in blocks))


def _unused(point: SolvedPoint, *, least: float = 2e-3) -> list[int]:
    """The active orbitals that are so empty that their drift changes no energy that shows."""
    occupations = (orbital.occupation for orbital in point.spectrum.orbitals or ())
    return [index for index, n in enumerate(occupations) if n is not None and n < least]
