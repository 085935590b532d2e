"""The course of a search: what geomeTRIC minimises, what is recorded, and when it has ended."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from qiskit_excited.chemistry.derivatives.ci_states import NoDerivativeError
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import STOPS, ExcitedStatesError, stop_reason
from qiskit_excited.core.progress import report_stage
from qiskit_excited.core.units import EV_PER_HARTREE, counted
from qiskit_excited.io.geometry import ANGSTROM_PER_BOHR
from qiskit_excited.results.geometry import OptimizedGeometry
from qiskit_excited.results.states import GeometryStep, per_atom
from qiskit_excited.workflows.geometries.surface import DeadEndError, Point, Restart, Surface

# From positions in bohr to an energy and its gradient.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# In bohr. No force breaks a symmetry, so the first step moves each coordinate at random by about
# this much.
FIRST_DISPLACEMENT = 0.03
# A crossing minimises the mean energy plus ``strength gap^2 / (gap + width)``: Levine, Coe and
# Martinez, J. Phys. Chem. B 112, 405 (2008). The width is in hartree.
_WIDTH = 0.02
# What ends a search without losing its last geometry.
_FAILURES = NoDerivativeError, ExcitedStatesError, OSError, MemoryError, np.linalg.LinAlgError
_UNRELIABLE = Code(
    "end-point-unreliable", "at the {end}, {which} is unreliable: {reason}", Severity.UNCONVERGED
)
_RETRACED = Code(
    "start-solved-again",
    "The active space or the averaged states changed on the way, so the start was solved again "
    "with those of the end.",
    Severity.NOTE,
)
_JUMP = Code(
    "active-space-jumps",
    "the active space changes on the way and on the way back, so the adiabatic energy compares two "
    "different ones; take a space without nearly full or empty orbitals",
    Severity.UNCONVERGED,
)


class _JumpError(Exception):
    """What geomeTRIC has learnt belongs to another surface."""


class Search:
    """Leads an unfinished record on to its end. Each new step is handed to ``save``."""

    def __init__(
        self,
        surface: Surface,
        record: OptimizedGeometry,
        max_steps: int,
        save: Callable[[OptimizedGeometry], None],
    ) -> None:
        self._record, self._surface, self._save = record, surface, save
        self._restart = Restart.from_json(record._resume or {})
        self._max_steps, self._last_step = max_steps, len(record.steps) + max_steps
        self._point: Point | None = None

    def run(self, correction: str | None, seed: int) -> OptimizedGeometry:
        """The finished search, or else its last geometry with the reason in ``stopped``."""
        start = self._restart.positions
        if len(self._record.steps) == 1:
            start = start + np.random.default_rng(seed).normal(0, FIRST_DISPLACEMENT, start.shape)
        try:
            (self._to_crossing if len(self._restart.vectors) > 1 else self._to_minimum)(start)
            return self._finished(correction)
        except STOPS as stop:
            return replace(self._record, stopped=stop_reason(stop))
        except _FAILURES as cause:
            return replace(self._record, stopped=str(cause) or "the memory ran out")

    def _to_minimum(self, start: np.ndarray, off_saddle: float = 0.3) -> None:
        while True:
            # Excited states have soft modes, for which geomeTRIC's usual limits are too wide.
            self._descend(start, {"convergence_grms": 6e-5, "convergence_gmax": 1e-4})
            mode = _downhill_mode(lambda at: self._objective(self._at(at)), self._restart.positions)
            if mode is None:
                return
            start = self._restart.positions + off_saddle * mode

    def _to_crossing(self, start: np.ndarray, max_gap: float = 0.008 / EV_PER_HARTREE) -> None:
        """Minimise again and again with a stronger penalty, and loosely while the gap is wide."""
        gap = self._record.steps[-1].gap
        is_last = gap < max_gap
        while True:
            loose = {} if is_last else {"convergence_set": "GAU_LOOSE", "convergence_energy": 1e-4}
            # geomeTRIC's own first step would leap far across the seam. A gap closes at about 0.3
            # hartree/angstrom.
            self._descend(start, {**loose, "trust": float(np.clip(gap / 0.3, 0.002, 0.1))})
            start, gap = self._restart.positions, self._record.steps[-1].gap
            if gap < max_gap and is_last:
                return
            if (strength := self._restart.strength) > 1000:
                raise DeadEndError(
                    f"the states come no closer than {gap * EV_PER_HARTREE:.2f} eV near here; "
                    "start from another geometry"
                )
            # Near a crossing, the gap that is left falls in proportion to the strength.
            needed, most = 1.6 * gap / max_gap, 12 if gap < _WIDTH else 2
            self._restart = replace(
                self._restart, strength=strength * float(np.clip(needed, 1, most))
            )
            is_last = needed < most

    def _descend(self, start: np.ndarray, limits: Mapping[str, object]) -> None:
        while True:
            try:
                return _minimize(self._step, self._record.symbols, start, limits)
            except _JumpError:
                start = self._restart.positions

    def _at(self, positions: np.ndarray) -> Point:
        if self._point is not None and np.array_equal(positions, self._restart.positions):
            return self._point
        return self._surface.at(positions, self._restart)

    def _objective(self, point: Point) -> tuple[float, np.ndarray]:
        lower, upper, strength = point.followed[0], point.followed[-1], self._restart.strength
        energies = point.states.energies[[lower, upper]]
        gap = energies[1] - energies[0]
        penalty = strength * gap**2 / (gap + _WIDTH)
        slope = strength * gap * (gap + 2 * _WIDTH) / (gap + _WIDTH) ** 2
        shares = {lower: 1.0} if lower == upper else {lower: 0.5 - slope, upper: 0.5 + slope}
        return float(energies.mean() + penalty), self._surface.gradient(point, shares)

    def _step(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        record, is_new = self._record, not np.array_equal(positions, self._restart.positions)
        if is_new and len(record.steps) == self._last_step:
            raise DeadEndError(f"the limit of {counted(self._max_steps, 'step')} was reached")
        report_stage("Moving the nuclei", len(record.steps))
        point = self._at(positions)
        energy, gradient = self._objective(point)
        restart = replace(point.restart, strength=self._restart.strength)
        if is_new:
            step = _step_of(point, float(np.linalg.norm(gradient, axis=1).max()))
            record = replace(record, steps=(*record.steps, step))
        if has_jumped := is_new and point.has_jumped:
            record = replace(record, run={**record.run, "jumped": True})
        self._point, self._restart = point, restart
        self._record = replace(record, _resume=restart.to_json())
        self._save(self._record)
        if has_jumped:
            raise _JumpError
        return energy, gradient

    def _finished(self, correction: str | None) -> OptimizedGeometry:
        """Check and correct the last states."""
        record, point = self._record, self._at(self._restart.positions)
        if reason := next(filter(None, (each.doubt for each in point.found.summaries)), None):
            raise DeadEndError(f"a state there has not converged, since {reason}")
        (first, *_), diagnostics = record.steps, [*record.diagnostics]
        if record.run.get("jumped") and (start := self._retraced()) is not None:
            first, flags = end_point(self._surface, start, correction, "start")
            diagnostics = [
                *(each for each in diagnostics if not each.is_warning),
                _RETRACED(),
                *flags,
            ]
        elif record.run.get("jumped"):
            diagnostics.append(_JUMP())
        last, flags = end_point(self._surface, point, correction, "end")
        *steps, final = first, *record.steps[1:]
        steps.append(replace(final, corrected_energies=last.corrected_energies))
        return OptimizedGeometry(
            record.symbols, tuple(steps), True, run=record.run, diagnostics=(*diagnostics, *flags)
        )

    def _retraced(self) -> Point | None:
        """The states at the start, in the orbitals and the average of the end, led back there.

        None if those jump on the way back too.
        """
        restart, steps = self._restart, self._record.steps
        for done, step in enumerate(steps[-2::-1]):
            report_stage("Leading the orbitals back to the start", done, len(steps) - 1)
            try:
                point = self._surface.at(np.array(step.positions) / ANGSTROM_PER_BOHR, restart)
            except DeadEndError:
                return None
            if point.has_jumped:
                return None
            restart = point.restart
        return point


def end_point(
    surface: Surface, point: Point, correction: str | None, end: str
) -> tuple[GeometryStep, list[Diagnostic]]:
    """One end of the search with its corrected energies, and what is unreliable there."""
    step, summaries = _step_of(point), [point.found.summaries[place] for place in point.order]
    reasons = [
        (index, summary.doubt or "it could not be checked")
        for index, summary in enumerate(summaries)
        if summary.doubt or not summary.checked
    ]
    if correction is not None:
        energies, flags = surface.corrected(point, correction)
        step = replace(step, corrected_energies=tuple(energies.tolist()))
        reasons += [(i, flag.text) for i in sorted({0, *point.followed}) if (flag := flags[i])]
    names = {0: "the lowest state"} | dict.fromkeys(point.followed, "the followed state")
    return step, [_UNRELIABLE(end=end, which=names.get(i, "a state"), reason=r) for i, r in reasons]


def _step_of(point: Point, largest_gradient: float | None = None) -> GeometryStep:
    positions = per_atom(point.restart.positions * ANGSTROM_PER_BOHR)
    energies, spins = point.states.energies.tolist(), point.states.multiplicities
    return GeometryStep(positions, (*energies,), (*spins,), point.followed, largest_gradient)


def _minimize(
    objective: Objective, symbols: Sequence[str], start: np.ndarray, limits: Mapping[str, object]
) -> None:
    """Return once the last call of ``objective`` was at a stationary point."""
    from geometric import engine, errors, internal, molecule, optimize, params

    class Engine(engine.Engine):
        def calc(self, coords: np.ndarray, *_: object, **__: object) -> dict[str, object]:
            energy, gradient = objective(coords.reshape(-1, 3).copy())
            return {"energy": energy, "gradient": gradient.ravel()}

    atoms = molecule.Molecule()
    atoms.elem, atoms.xyzs = list(symbols), [start * ANGSTROM_PER_BOHR]
    atoms.build_topology()
    coordinates = internal.DelocalizedInternalCoordinates(atoms, build=True)
    # The objective counts the steps itself.
    settings = params.OptParams(maxiter=sys.maxsize, **limits)
    # The folder is only for an engine's files, and this one has none.
    arguments = start.flatten(), atoms, coordinates, Engine(atoms), os.devnull, settings
    try:
        optimize.Optimizer(*arguments).optimizeGeometry()
    except (errors.Error, np.linalg.LinAlgError) as error:
        raise DeadEndError(f"geomeTRIC failed: {error}") from None


def _downhill_mode(
    objective: Objective, positions: np.ndarray, short: float = 0.005, long: float = 0.03
) -> np.ndarray | None:
    """A direction of negative curvature at a stationary point; None at a minimum.

    Forward differences of ``short`` bohr find the soft modes, to 0.01 hartree/bohr^2. Central ones
    of ``long`` bohr then measure those.
    """
    centred = positions - positions.mean(axis=0)
    translations = [np.tile(axis, len(positions)) for axis in np.eye(3)]
    rotations = [np.cross(axis, centred).ravel() for axis in np.eye(3)]
    # A molecule that is straight to a hundredth of its length has only two rotations.
    modes = null_space(np.array(translations + rotations), 0.01).T

    def slopes(step: np.ndarray) -> np.ndarray:
        return np.asarray(modes @ objective(positions + step.reshape(-1, 3))[1].ravel())

    here, rows = slopes(np.zeros(positions.size)), []
    for done, mode in enumerate(modes):
        report_stage("Testing for a saddle point", done, len(modes))
        rows.append((slopes(short * mode) - here) / short)
    curvatures, vectors = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / 2)
    for vector in vectors.T[curvatures < 0.01]:
        step = long * vector @ modes
        if vector @ (slopes(step) - slopes(-step)) / (2 * long) < -5e-4:
            return np.asarray(vector @ modes).reshape(-1, 3)
    return None
