"""The steps of one PySCF calculation in one space of states: integrals in, states out."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.operators.symmetric_two_body import S1Integrals
from qiskit_nature.second_q.problems import ElectronicBasis, ElectronicStructureProblem

from qiskit_excited.chemistry.fcisolver.states import State, StateReader, pyscf_state, uncoupled
from qiskit_excited.chemistry.fcisolver.symmetry import Symmetry, axial_generator, axial_momentum
from qiskit_excited.core.diagnostics import Code, Severity, report
from qiskit_excited.core.errors import (
    ConvergenceWarning,
    ExcitedStatesWarning,
    InputError,
    ShotBudgetError,
    stop_reason,
)
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.problem import with_info
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import ExcitedStatesResult
from qiskit_excited.solvers.series import Precision, Series

# In hartree. PySCF accepts a geometry that is slightly off its group, which leaves far less than
# this in the integrals that the group forbids.
_FORBIDDEN = 1e-3
_UNCONVERGED = Code(
    "fcisolver-unconverged", "PySCFSolver ({solver}): {reason}", Severity.UNCONVERGED
)


class Integrals(NamedTuple):
    """The active space's ``h_pq`` and ``(pq|rs)``, unpacked."""

    one_body: np.ndarray
    two_body: np.ndarray

    def energy(self, one_body: np.ndarray, two_body: np.ndarray) -> float:
        """The Hamiltonian's element for a pair of density matrices, or of transition ones."""
        return float(np.vdot(self.one_body, one_body) + np.vdot(self.two_body, two_body) / 2)


def read_integrals(h1e: Any, eri: Any, symmetry: Symmetry) -> Integrals:
    """From any of PySCF's packings, without the rounding error that breaks their symmetries."""
    irreps = np.array(symmetry.irreps)
    size = len(irreps)
    if np.shape(h1e) != (size, size):
        raise InputError(
            f"h1e must be one {size} by {size} matrix for both spins, not of shape "
            f"{np.shape(h1e)}; unrestricted calculations such as UCASSCF are not supported"
        )
    if np.iscomplexobj(h1e) or np.iscomplexobj(eri):
        raise InputError("the integrals must be real")
    pairs = size * (size + 1) // 2
    if np.size(eri) not in (size**4, pairs**2, pairs * (pairs + 1) // 2):
        raise InputError(f"eri has {np.size(eri)} values, which do not fit {size} orbitals")
    one, two = np.array(h1e, dtype=float), ao2mo.restore(1, np.array(eri, dtype=float), size)
    if not (np.isfinite(one).all() and np.isfinite(two).all()):
        raise InputError("the integrals contain NaN or infinity")
    products = irreps[:, None] ^ irreps
    even_one, even_two = (one + one.T) / 2 * (products == 0), two
    for axes in (1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1):
        even_two = (even_two + even_two.transpose(axes)) / 2
    even_two *= products[:, :, None, None] == products
    if max(np.abs(one - even_one).max(), np.abs(two - even_two).max()) > _FORBIDDEN:
        raise InputError(
            "the integrals lack the symmetry of real orbitals with the irreps in orbsym; PySCF "
            "keeps orbsym from a solver's first calculation, so set it to None if they have changed"
        )
    return Integrals(even_one, even_two)


class Step(NamedTuple):
    """The states of one set of integrals.

    Attributes:
        indices: Which states of ``result`` they are.
        doubts: The method's warnings about them.
    """

    result: ExcitedStatesResult
    indices: list[int]
    states: list[State]
    doubts: list[str]


class Steps:
    """Solves for the same kind of states again and again, each time from the last circuits.

    Attributes:
        latest: The last step, be it a rough one or not.
        result: That of the last step that was not rough, even if it was stopped.
    """

    def __init__(
        self, request: MethodRequest, symmetry: Symmetry, particles: tuple[int, int]
    ) -> None:
        self.latest: Step | None = None
        self.result: ExcitedStatesResult | None = None
        self._request, self._symmetry, self._particles = request, symmetry, particles
        self._series = Series(request)
        self._num_other_momenta = 0
        self._said: set[str] = set()

    def take(self, integrals: Integrals, count: int, precision: Precision) -> Step:
        """Find this many of the lowest states."""
        problem = self._problem(integrals)
        while True:
            result, doubts = self._quietly(problem, count + self._num_other_momenta, precision)
            size = len(integrals.one_body)
            found = range(len(result.eigenvalues))
            states = [pyscf_state(result, index, size, self._particles) for index in found]
            indices = self._with_momentum(integrals, states)[:count]
            if len(indices) == count:
                break
            self._num_other_momenta += count - len(indices)
        states = [states[index] for index in indices]

        def element(bra: State, ket: State) -> float:
            return integrals.energy(*StateReader().trans_rdm12(bra, ket, size, self._particles))

        if precision.rough_error is None:
            states = uncoupled(states, result.eigenvalues[indices], element)
        self.latest = Step(result, indices, states, doubts)
        return self.latest

    def verdict(self) -> bool:
        """Warn of the doubts about the last step's states, and say whether they have converged."""
        if self.latest is None:
            return False
        multiplicity, irrep = self._request.multiplicity, self._request.irrep
        kind = (f", multiplicity {multiplicity}" if multiplicity else "") + (
            f", irrep {irrep}" if irrep else ""
        )
        for doubt in self.latest.doubts:
            report(_UNCONVERGED(solver=f"{self._request.method}{kind}", reason=doubt))
        return bool(self.latest.result.converged[self.latest.indices].all())

    def _problem(self, integrals: Integrals) -> ElectronicStructureProblem:
        energy = ElectronicEnergy.from_raw_integrals(
            integrals.one_body,
            S1Integrals(integrals.two_body, validate=False),
            validate=False,
            auto_index_order=False,
        )
        problem = ElectronicStructureProblem(energy)
        problem.basis, problem.num_particles = ElectronicBasis.MO, self._particles
        problem.num_spatial_orbitals = len(integrals.one_body)
        return with_info(problem, OrbitalInfo(self._symmetry.irreps, self._symmetry.names))

    def _quietly(
        self, problem: ElectronicStructureProblem, k: int, precision: Precision
    ) -> tuple[ExcitedStatesResult, list[str]]:
        """Solve, and hold back the doubts. Any other warning is passed on, but only once."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ExcitedStatesWarning)
            result = self._series.solve(problem, k, precision)
        if precision.rough_error is None:
            self.result = result
        if result.stopped == stop_reason(KeyboardInterrupt()):
            raise KeyboardInterrupt
        if result.stopped:
            raise ShotBudgetError(result.stopped)
        if len(result.eigenvalues) < k:
            raise InputError(
                f"method {self._request.method} reaches only {len(result.eigenvalues)} of the {k} "
                "states that are needed; ask for fewer roots, or use another method"
            )
        doubts = []
        for each in caught:
            if issubclass(each.category, ConvergenceWarning):
                doubts.append(str(each.message))
            elif str(each.message) not in self._said:
                self._said.add(str(each.message))
                warnings.warn(each.message, stacklevel=2)
        return result, doubts

    def _with_momentum(self, integrals: Integrals, states: list[State]) -> list[int]:
        """The states of the axial momentum wanted. In one irrep of D2h, its values lie 2 apart."""
        wanted, size = self._symmetry.momentum, len(integrals.one_body)
        if wanted is None:
            return list(range(len(states)))
        generator, reader = axial_generator(self._symmetry, *integrals), StateReader()
        densities = (reader.make_rdm12(state, size, self._particles) for state in states)
        momenta = [axial_momentum(generator, *each) for each in densities]
        return [index for index, momentum in enumerate(momenta) if abs(momentum - wanted) < 1]
