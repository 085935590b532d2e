"""The course of a search: what is minimised, what is recorded, and when it has ended."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_excited.chemistry.derivatives.active_states import NoDerivativeError
from qiskit_excited.core.errors import ConvergenceWarning, ExcitedStatesError
from qiskit_excited.core.progress import report_stage, stages_reported_to
from qiskit_excited.core.units import EV_PER_HARTREE, counted
from qiskit_excited.io.geometry import ANGSTROM_PER_BOHR
from qiskit_excited.results.geometry import OptimizedGeometry
from qiskit_excited.results.geometry_step import GeometryStep
from qiskit_excited.results.spectrum_state import per_atom
from qiskit_excited.workflows.geometries.anchor import Anchor
from qiskit_excited.workflows.geometries.minimization import (
    LOOSE,
    TIGHT,
    USUAL,
    Limits,
    NotMinimizedError,
    downhill_mode,
    minimize,
)
from qiskit_excited.workflows.geometries.surface import DeadEndError, Point, Surface

# In bohr. No force breaks a symmetry, so the first step moves each coordinate at random by about
# this much. A saddle point is left by the second, along its downhill mode.
_FIRST_DISPLACEMENT = 0.03
_OFF_SADDLE = 0.3
# A crossing minimises the mean energy plus ``strength gap^2 / (gap + width)``: Levine, Coe and
# Martinez, J. Phys. Chem. B 112, 405 (2008). The width is in hartree. At the first strength that is
# nearly the upper state's energy, so the molecule begins by going where light would send it. From
# afar, a stronger penalty would close the gap by breaking a bond.
FIRST_STRENGTH = 0.5
_WIDTH = 0.02
# The strength grows after each minimisation, by at most these factors, until the gap is 0.008 eV.
_GROWTH_FROM_AFAR = 2
_MAX_GROWTH = 12
_SPARE_STRENGTH = 1.6
_MAX_STRENGTH = 1000
_MAX_GAP = 0.008 / EV_PER_HARTREE
# In hartree/angstrom, and in angstrom. A minimisation's first step is about as long as the way to
# the seam, within these bounds, since geomeTRIC's own would leap far across it.
_GAP_SLOPE = 0.3
_FIRST_STEPS = (0.002, 0.1)
# What ends a search without losing its last geometry.
FAILURES = (
    DeadEndError, NoDerivativeError, NotMinimizedError, ExcitedStatesError, OSError, MemoryError,
    np.linalg.LinAlgError,
)  # fmt: skip


class Search:
    """Leads a record of steps on to its end. Each new step is handed to ``save``.

    Attributes:
        record: The search so far.
        point: The states at its last geometry, once they have been found.
    """

    def __init__(
        self,
        surface: Surface,
        record: OptimizedGeometry,
        anchor: Anchor,
        strength: float,
        save: Callable[[OptimizedGeometry], None],
    ) -> None:
        self.record, self._surface, self._save = record, surface, save
        self._anchor, self._strength = anchor, strength
        self.point: Point | None = None
        self._steps_left = 0

    def run(self, max_steps: int, seed: int) -> str | None:
        """Take at most this many steps. If those do not reach the aim, say why."""
        self._steps_left, start = max_steps, self._anchor.positions
        if len(self.record.steps) == 1:
            start = start + np.random.default_rng(seed).normal(0, _FIRST_DISPLACEMENT, start.shape)
        try:
            (self._to_crossing if len(self._anchor.vectors) > 1 else self._to_minimum)(start)
        except FAILURES as cause:
            return str(cause) or "the memory ran out"
        except _NoStepLeftError:
            return f"the limit of {counted(max_steps, 'step')} was reached"
        return None

    def retraced(self) -> Point | None:
        """The states at the start, in the orbitals and the average of the end, led back there.

        None if those jump on the way back too.
        """
        anchor, steps = self._anchor, self.record.steps
        for done, step in enumerate(steps[-2::-1]):
            report_stage("Leading the orbitals back to the start", done, len(steps) - 1)
            try:
                point = self._states_at(np.array(step.positions) / ANGSTROM_PER_BOHR, anchor)
            except DeadEndError:
                return None
            if point.has_jumped:
                return None
            anchor = point.anchor
        return point

    def _minimize(self, start: np.ndarray, limits: Limits) -> None:
        while True:
            try:
                return minimize(self._step, self.record.symbols, start, limits)
            except _JumpError:  # what geomeTRIC has learnt belongs to another surface
                start = self._anchor.positions

    def _to_minimum(self, start: np.ndarray) -> None:
        while True:
            self._minimize(start, TIGHT)
            mode = downhill_mode(lambda at: self._objective(self._at(at)), self._anchor.positions)
            if mode is None:
                return
            start = self._anchor.positions + _OFF_SADDLE * mode

    def _to_crossing(self, start: np.ndarray) -> None:
        limits = USUAL if self.record.steps[-1].gap < _MAX_GAP else LOOSE
        while True:
            reach = np.clip(self.record.steps[-1].gap / _GAP_SLOPE, *_FIRST_STEPS)
            self._minimize(start, limits | {"trust": float(reach)})
            start, gap = self._anchor.positions, self.record.steps[-1].gap
            if gap < _MAX_GAP and limits is USUAL:
                return
            if self._strength > _MAX_STRENGTH:
                raise DeadEndError(
                    f"the states come no closer than {gap * EV_PER_HARTREE:.2f} eV near here; "
                    "start from another geometry"
                )
            # Near a crossing, the gap that is left falls in proportion to the strength.
            needed = _SPARE_STRENGTH * gap / _MAX_GAP
            growth = _MAX_GROWTH if gap < _WIDTH else _GROWTH_FROM_AFAR
            self._strength *= float(np.clip(needed, 1, growth))
            limits = USUAL if needed < growth else LOOSE

    def _at(self, positions: np.ndarray) -> Point:
        if self.point is not None and np.array_equal(positions, self._anchor.positions):
            return self.point
        return self._states_at(positions, self._anchor)

    def _states_at(self, positions: np.ndarray, before: Anchor) -> Point:
        # The steps are progress enough, and only the states at the two ends are judged.
        with stages_reported_to(lambda *_: None), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return self._surface.at(positions, before)

    def _objective(self, point: Point) -> tuple[float, np.ndarray]:
        lower, upper = point.followed[0], point.followed[-1]
        energies = point.states.energies[[lower, upper]]
        gap = energies[1] - energies[0]
        penalty = self._strength * gap**2 / (gap + _WIDTH)
        slope = self._strength * gap * (gap + 2 * _WIDTH) / (gap + _WIDTH) ** 2
        shares = {lower: 1.0} if lower == upper else {lower: 0.5 - slope, upper: 0.5 + slope}
        return float(energies.mean() + penalty), self._surface.gradient(point, shares)

    def _step(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        steps, is_new = self.record.steps, not np.array_equal(positions, self._anchor.positions)
        if is_new and not self._steps_left:
            raise _NoStepLeftError
        self._steps_left -= is_new
        report_stage("Moving the nuclei", len(steps))
        point = self._at(positions)
        energy, gradient = self._objective(point)
        if is_new:
            steps = (*steps, step_of(point, float(np.linalg.norm(gradient, axis=1).max())))
        record = replace(self.record, steps=steps, _resume=resumption(point.anchor, self._strength))
        if has_jumped := is_new and point.has_jumped:
            record = replace(record, run={**record.run, "jumped": True})
        self.point, self._anchor, self.record = point, point.anchor, record
        self._save(record)
        if has_jumped:
            raise _JumpError
        return energy, gradient


class _JumpError(Exception):
    pass


class _NoStepLeftError(Exception):
    pass


def step_of(point: Point, largest_gradient: float | None = None) -> GeometryStep:
    """What is recorded of a point."""
    positions = per_atom(point.anchor.positions * ANGSTROM_PER_BOHR)
    energies = tuple(point.states.energies.tolist())
    return GeometryStep(positions, energies, point.multiplicities, point.followed, largest_gradient)


def resumption(anchor: Anchor, strength: float) -> dict[str, Any]:
    """What a file needs for the search to go on from it."""
    return {"strength": strength, **anchor.to_json()}
