"""Solves the points of a scan one after another, each from its neighbour's optimised orbitals.

Orbitals jump where the set of averaged states changes, and the curves jump with them. So every
point averages the same states: all that are among the lowest anywhere.

Orbitals that are handed on may stay in a local minimum. So where two neighbours end with unlike
orbitals, each is also tried from the other's, and keeps those of the lower mean energy. Only where
that leaves a jump is a higher minimum taken, if it holds to the end of the scan.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.core.errors import DeviceError
from qiskit_excited.core.orbitals import Block, OrbitalInfo, orbital_info
from qiskit_excited.molecules.orbitals.overlap import orbital_overlap
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.workers.dispatch import Outcomes, outcomes
from qiskit_excited.workflows.scans.optimized_orbitals import averaged_states, mean_energy
from qiskit_excited.workflows.scans.point import SolvedPoint, Start
from qiskit_excited.workflows.scans.record import ScanRecord

# Cosines between neighbours' active spaces. Above the first, another try would find nothing new.
# A step of 0.25 angstrom stays above 0.9, and a replaced orbital takes it below the second.
_SAME_MINIMUM = 0.95
_SAME_CHARACTER = 0.7
# In hartree. Two optimisations that end in one minimum agree better than this.
_SAME_ENERGY = 5e-5
# An active orbital with fewer electrons may drift or be replaced, and changes no energy that shows.
_NEARLY_EMPTY = 2e-3

_CHANGE = "the optimised active orbitals change character"

# A point, and the one from whose orbitals it starts; None for those of its own SCF.
_Attempt = tuple[int, int | None]


class _Space(NamedTuple):
    """A point's optimised orbitals, and its states."""

    orbitals: OrbitalInfo
    spectrum: Spectrum

    @property
    def in_use(self) -> list[int]:
        """The active orbitals that the states occupy; all of them where that is unknown."""
        empty = {
            index
            for index, orbital in enumerate(self.spectrum.orbitals or ())
            if orbital.occupation is not None and orbital.occupation < _NEARLY_EMPTY
        }
        return [index for index in range(len(self.orbitals.irreps)) if index not in empty]


def is_one_molecule(record: ScanRecord) -> bool:
    """Whether all points share their atoms, basis, point group and the size of the active space."""
    kinds = set()
    for problem in (frame.problem for frame in record.frames if frame.problem is not None):
        if (info := orbital_info(problem)) is None or info.virtual_coefficients is None:
            return False
        sizes = len(info.core_irreps), len(info.irreps), problem.num_particles
        kinds.add((tuple(symbol for symbol, _ in info.atoms), info.basis, info.point_group, sizes))
    return len(kinds) == 1


class Chain:
    """Gives the outcomes of a record's points. The caller adds each before the next is begun.

    A point may come several times, and each time replaces the last. With ``is_paid``, as on a
    device, a point is tried again only where the curves would jump.
    """

    def __init__(
        self,
        record: ScanRecord,
        solve_point: Callable[..., SolvedPoint],
        executor: Executor | None,
        *,
        is_paid: bool,
    ) -> None:
        self._record, self._solve_point, self._executor = record, solve_point, executor
        self._is_paid = is_paid
        self._tried: set[tuple[object, ...]] = set()

    def outcomes(self) -> Outcomes:
        """All of them. Only at the end does the record let go of the orbitals."""
        record = self._record
        while pending := record.pending:
            steps = ((abs(i - j), i, j) for i, j in product(pending, self._known))
            _, index, near = min(steps, default=(0, pending[0], None))
            yield index, self._solved(index, self._begun(index, near))
        while True:
            if attempt := self._untried(self._lacking_states()):
                yield attempt[0], self._solved(attempt[0], self._begun(*attempt))
            elif attempt := self._untried(self._other_starts()):
                yield from self._if_lower(*attempt)
            else:
                break
        for first, second in list(self._unlike(_SAME_CHARACTER)):
            back = [index for index in reversed(self._known) if index <= second]
            ahead = [index for index in self._known if index >= first]
            if not (yield from self._if_smooth(back)):
                yield from self._if_smooth(ahead)
        for first, second in self._unlike(_SAME_CHARACTER):
            record.remark(
                second,
                f"{_CHANGE} between points {first} and {second}, so the curves may jump; take "
                "smaller steps or a larger active space",
            )
        record.forget_orbitals()

    @property
    def _known(self) -> list[int]:
        """The finished points that have their orbitals."""
        return list(self._record.orbitals)

    @property
    def _spaces(self) -> dict[int, _Space]:
        spectra = self._record.spectra
        return {i: _Space(info, spectra[i]) for i, info in self._record.orbitals.items()}

    @property
    def _averaged(self) -> Counter[Block]:
        """Each point starts with the states of the last, so the largest set holds the others."""
        sets = map(averaged_states, self._record.spectra.values())
        return max(sets, key=Counter.total, default=Counter())

    def _lacking_states(self) -> Iterator[_Attempt]:
        """The points that average too few states, each to start from its own orbitals."""
        total = self._averaged.total()
        for index, spectrum in self._record.spectra.items():
            if averaged_states(spectrum).total() < total:
                yield index, index

    def _other_starts(self) -> Iterator[_Attempt]:
        """Those that may lead to a lower minimum."""
        for first, second in self._unlike(_SAME_CHARACTER if self._is_paid else _SAME_MINIMUM):
            yield from ((first, second), (second, first))
        # The first point began afresh. If the last does too, either direction gives the same.
        if len(self._known) > 1 and not self._is_paid:
            yield self._known[-1], None

    def _unlike(self, least: float) -> Iterator[tuple[int, int]]:
        """The neighbours whose active spaces have a smaller cosine than this."""
        spaces = self._spaces
        return ((i, j) for i, j in pairwise(spaces) if _cosine(spaces[i], spaces[j]) < least)

    def _untried(self, attempts: Iterator[_Attempt]) -> _Attempt | None:
        return next((each for each in attempts if self._key(*each) not in self._tried), None)

    def _key(self, index: int, source: int | None) -> tuple[object, ...]:
        """An attempt is new if its source has been replaced, or if a further state is averaged."""
        energy = None if source is None else mean_energy(self._record.spectra[source])
        return index, source, energy, self._averaged.total()

    def _begun(self, index: int, source: int | None) -> OrbitalInfo | None:
        """The orbitals that an attempt starts from. It then counts as tried."""
        self._tried.add(self._key(index, source))
        return None if source is None else self._record.orbitals.get(source)

    def _solved(
        self, index: int, orbitals: OrbitalInfo | None, averaged: Counter[Block] | None = None
    ) -> Any:
        start = (orbitals, averaged) if (averaged := averaged or self._averaged) else None
        job = partial(self._solve_point, self._record.frames[index].problem, start=start)
        with closing(outcomes({index: job}, self._executor)) as finished:
            return next(finished)[1]

    def _candidate(
        self, index: int, orbitals: OrbitalInfo | None, averaged: Counter[Block] | None = None
    ) -> Generator[tuple[int, Any], None, SolvedPoint | None]:
        """Another solution of a point, if it converges. Only what ends the scan is yielded."""
        outcome = self._solved(index, orbitals, averaged)
        has_failed = isinstance(outcome, Exception)
        if isinstance(outcome, DeviceError) or (not has_failed and outcome.spectrum.stopped):
            yield index, outcome
        return None if has_failed or not _has_converged(outcome.spectrum) else outcome

    def _if_lower(self, index: int, source: int | None) -> Outcomes:
        """The outcome of an attempt, if it is better than the point's own."""
        if (new := (yield from self._candidate(index, self._begun(index, source)))) is None:
            return
        old = self._record.spectra[index]
        if (averaged := averaged_states(new.spectrum)) != averaged_states(old):
            # Only means of the same states can be compared.
            rival = yield from self._candidate(index, self._record.orbitals[index], averaged)
            if rival is None:
                return
            old = rival.spectrum
        if not _has_converged(old) or _rise(old, new.spectrum) < -_SAME_ENERGY:
            yield index, new

    def _if_smooth(self, path: Sequence[int]) -> Generator[tuple[int, Any], None, bool]:
        """The further points of a path in the minimum of its first, if that holds to the end."""
        spaces, found = self._spaces, {}
        last = spaces[path[0]]
        for index in path[1:]:
            new, old = (yield from self._candidate(index, last.orbitals)), spaces[index]
            if not (new and new.orbitals):
                return False
            problem = new.orbitals.within(self._record.frames[index].problem)
            ended = _Space(problem.orbital_info, new.spectrum)
            is_alike = averaged_states(new.spectrum) == averaged_states(old.spectrum)
            has_fallen_back = _cosine(old, ended) > _SAME_MINIMUM
            if not is_alike or has_fallen_back or _cosine(last, ended) < _SAME_CHARACTER:
                return False
            found[index], last = new, ended
        yield from found.items()
        return True


def measured_once(
    record: ScanRecord, simulate: Callable[..., SolvedPoint], measure: Callable[..., SolvedPoint]
) -> Outcomes:
    """Settle all orbitals on the simulator, and only then have a device measure each point."""
    trial = ScanRecord(record.frames, "", record.run["options"], None)
    starts: dict[int, Start] = {}
    chain = Chain(trial, simulate, None, is_paid=False)
    for index, outcome in chain.outcomes() if record.pending else ():
        if isinstance(outcome, Exception):
            trial.fail(index, str(outcome))
        elif outcome.spectrum.stopped:
            raise KeyboardInterrupt
        else:
            trial.add(index, outcome)
            starts[index] = trial.orbitals.get(index), averaged_states(outcome.spectrum)
    for index in record.pending:
        job = partial(measure, record.frames[index].problem, start=starts.get(index))
        yield from outcomes({index: job}, None)
    for index, spectrum in trial.spectra.items():
        for remark in spectrum.run.get("warnings", ()):
            if remark.startswith(_CHANGE) and index in record.spectra:
                record.remark(index, remark)
    record.forget_orbitals()


def _has_converged(spectrum: Spectrum) -> bool:
    return bool(spectrum.run["optimization"]["converged"])


def _rise(old: Spectrum, new: Spectrum) -> float:
    """That of the mean energy; 0 where it is unknown."""
    before, after = mean_energy(old), mean_energy(new)
    return 0.0 if before is None or after is None else after - before


def _cosine(first: _Space, second: _Space) -> float:
    """That of the largest angle between either's orbitals in use and the other's active space."""
    overlap, size = orbital_overlap(first.orbitals, second.orbitals), len(first.orbitals.irreps)
    if overlap is None:
        return 1.0
    active = overlap[-size:, -size:]
    blocks = active[first.in_use], active.T[second.in_use]
    return float(min(np.linalg.norm(block, -2) for block in blocks))
