"""`PySCFSolver`: any of our methods as the ``fcisolver`` of a PySCF calculation."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.fci.addons import SpinPenaltyFCISolver, _unpack_nelec
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

from qiskit_excited.chemistry.fcisolver.caller import (
    Caller,
    find_caller,
    forget_verdicts,
    judge_at_end,
)
from qiskit_excited.chemistry.fcisolver.measured_state import MeasuredState, refuse_ci_vector
from qiskit_excited.chemistry.fcisolver.states import StateReader
from qiskit_excited.chemistry.fcisolver.steps import Integrals, Steps, read_integrals
from qiskit_excited.chemistry.fcisolver.symmetry import read_symmetry
from qiskit_excited.core.checks import check_count
from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.ci_vector import fits_whole
from qiskit_excited.solvers.registry import MethodName
from qiskit_excited.solvers.request import MethodRequest, solver_class
from qiskit_excited.solvers.result import ExcitedStatesResult
from qiskit_excited.solvers.series import Precision

# What PySCF's modules do with the states that they ask for, if that takes CI vectors.
_NEED_VECTORS = {
    "pyscf.grad.sacasscf": "the gradient of one state of an average",
    "pyscf.grad.mcpdft": "the MC-PDFT gradient",
    "pyscf.mcpdft.lpdft": "L-PDFT",
    "pyscf.mcpdft.mspdft": "multi-state PDFT",
    "pyscf.nac.sacasscf": "a nonadiabatic coupling",
}
# What PySCF sets on the solver, and so is no option of the constructor.
_ATTRIBUTES = {"k": "nroots", "nroots": "nroots", "irrep": "wfnsym", "wfnsym": "wfnsym"}
# Allows for an ``ss`` such as 0.7501, while the values of s(s + 1) lie at least 2 apart.
_SAME_SPIN = 0.01


class _Memory:
    """The circuits of a solver's earlier calls. PySCF's copies of the solver share them."""

    def __init__(self) -> None:
        self.steps: dict[Any, Steps] = {}
        self.latest: Steps | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Memory, ()  # primitives and caches do not pickle


class PySCFSolver(StateReader):
    """Finds the active space's states in PySCF's CASCI and CASSCF: ``mc.fcisolver = ...``.

    Set ``nroots``, ``spin`` and ``wfnsym`` as on PySCF's own solver. Each step starts from the
    circuits of the last one, and never from a vector that PySCF offers. With an outside estimator,
    PySCF gets measured density matrices, and what needs a CI vector is refused.

    Args:
        method: The name of a solver, as for `solve`.
        estimator: Any V2 estimator; a `SectorEstimator` by default.
        sampler: Measures overlaps when the estimator is sampled, and gives SQD its bit strings.
        multiplicity: Only states with this 2S + 1. ``fix_spin_`` selects them in the same way.
        seed: The same seed repeats the run. None stands for 0.
        options: ``mapper``, and the method's own options, as for `solve`.

    Raises:
        InputError: An argument cannot be used, or PySCF asks for what cannot be done.
        ShotBudgetError: From PySCF's ``kernel``, if a device's shots have run out.

    Example:
        >>> from pyscf import gto, mcscf
        >>> mf = gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0).RHF().run()
        >>> mc = mcscf.CASSCF(mf, 2, 2)
        >>> mc.fcisolver = PySCFSolver(method="vqd", multiplicity=1)
        >>> mc.state_average_([0.5, 0.5]).run().e_states.round(4)
        array([-7.8548, -7.726 ])
    """

    _keys = {"multiplicity"}  # noqa: RUF012  PySCF's list of the attributes that may be set
    # PySCF always asks for one irrep, but `solve` may want the lowest states of all of them.
    _takes_any_irrep = False

    def __init__(
        self,
        method: MethodName = "adapt-vqd",
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        multiplicity: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        if name := next((name for name in options if name in _ATTRIBUTES), None):
            raise InputError(f"{name} is no option here; set the solver's {_ATTRIBUTES[name]}")
        if not isinstance(estimator, BaseEstimatorV2 | None):
            raise InputError(f"estimator must be a BaseEstimatorV2, not {type(estimator).__name__}")
        mapper = options.pop("mapper", None)
        seed = 0 if seed is None else check_count("seed", seed, 0)
        self._request = MethodRequest(
            method, solver_class(method, options), 1, None, None, mapper, estimator, sampler, seed,
            options,
        )  # fmt: skip
        self._request.warn_of_unused()
        super().__init__()
        self.multiplicity = multiplicity
        self._multiplicity((0, 0))
        self._has_vectors = self._request.primitives.is_exact
        self._memory = _Memory()
        self._result: ExcitedStatesResult | None = None

    @property
    def result(self) -> ExcitedStatesResult | None:
        """What the method returned in the last step. Its energies lack the core's and nuclei's.

        After ``state_average_mix_``, ask each of the solvers that were mixed.
        """
        if hasattr(self, "fcisolvers"):
            return None
        latest = self._memory.latest
        return self._result or (latest.result if latest else None)

    @property
    def converged(self) -> Any:
        """Whether the last step's states are to be trusted; with several roots, one flag each."""
        if hasattr(self, "fcisolvers"):  # PySCF's own value for a mix is always true
            return all(np.all(getattr(solver, "converged", True)) for solver in self.fcisolvers)
        return self._converged

    @converged.setter
    def converged(self, value: Any) -> None:
        self._converged = value

    def dump_flags(self, verbose: Any = None) -> PySCFSolver:
        """Write the settings to PySCF's log."""
        log, request = lib.logger.new_logger(self, verbose), self._request
        log.info("******** %s ********", self.__class__)
        log.info("method = %s", request.method)
        log.info("estimator = %s", request.estimator or "SectorEstimator")
        for name in ("nroots", "spin", "multiplicity", "wfnsym"):
            log.info("%s = %s", name, getattr(self, name))
        return self

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, **kwargs: Any
    ) -> tuple[Any, Any]:
        """Find the states. PySCF calls this; ``ci0`` is ignored.

        Args:
            h1e: The one-electron integrals of the active orbitals.
            eri: Their two-electron integrals, in any of PySCF's packings.
            norb: The number of active orbitals.
            nelec: The number of active electrons, or those of each spin.
            ci0: Never used.
            kwargs: ``ecore``, ``nroots``, ``orbsym`` and ``wfnsym`` are read.

        Returns:
            The energy and the state; with several roots, an array and a list.
        """
        with self._called() as caller:
            steps, integrals, count = self._set_up(caller, h1e, eri, norb, nelec, kwargs)
            self._memory.latest, self._result = steps, None
            step = steps.take(integrals, count, Precision(is_provisional=caller.may_iterate))
            for state in step.states:
                if isinstance(state, MeasuredState):
                    state.one_body()  # PySCF asks for it later, perhaps once a device is closed
        self._result = step.result
        energies = step.result.eigenvalues[step.indices] + kwargs.get("ecore", 0)
        self.converged = _one_or_all(step.result.converged[step.indices])
        self.eci, self.ci = _one_or_all(energies), _one_or_all(list(step.states))
        if caller.casscf is None:
            steps.verdict()
        else:
            judge_at_end(caller.casscf, steps.verdict)
        return self.eci, self.ci

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, **kwargs: Any
    ) -> tuple[Any, Any]:
        """Follow the states through a trial rotation of the orbitals, with a few iterations.

        Without this method, PySCF would update the CI vectors itself. The arguments are those of
        `kernel`, and ``tol`` is the error that the energies may have. On shots, the states stay.
        """
        with self._called() as caller:
            steps, integrals, count = self._set_up(caller, h1e, eri, norb, nelec, kwargs)
            step, reader = steps.latest, StateReader()
            if self._request.primitives.is_sampled and step and len(step.states) == count:
                densities = (reader.make_rdm12(state, norb, self.nelec) for state in step.states)
                energies = np.array([integrals.energy(*each) for each in densities])
            else:
                step = steps.take(integrals, count, Precision(kwargs.get("tol") or 0.0))
                energies = step.result.eigenvalues[step.indices]
        return _one_or_all(energies + kwargs.get("ecore", 0)), _one_or_all(list(step.states))

    @contextmanager
    def _called(self) -> Iterator[Caller]:
        """Who is calling. If an error or a stop ends its run, nothing counts as converged."""
        caller = find_caller()
        try:
            yield caller
        except BaseException:
            self.converged = False
            if caller.casscf is not None:
                forget_verdicts(caller.casscf)
                caller.casscf.converged = False
            raise

    def _set_up(
        self, caller: Caller, h1e: Any, eri: Any, norb: int, nelec: Any, given: dict[str, Any]
    ) -> tuple[Steps, Integrals, int]:
        """Check a call, and find the earlier steps for its kind of states."""
        if "pyscf.mcscf.newton_casscf" in caller.modules:
            raise InputError(
                "newton() optimises the CI vectors classically, in place of the solver's method; "
                "use the default CASSCF, or mc2step()"
            )
        for module in sorted(caller.modules & _NEED_VECTORS.keys()):
            if not (self._has_vectors and fits_whole(self._particles(nelec), norb)):
                refuse_ci_vector(_NEED_VECTORS[module])
        count, orbsym, wfnsym = (
            getattr(self, name) if given.get(name) is None else given[name]
            for name in ("nroots", "orbsym", "wfnsym")
        )
        count, self.norb = check_count("nroots", count), check_count("norb", norb)
        self.nelec = particles = self._particles(nelec)
        symmetry = read_symmetry(orbsym, wfnsym, caller.molecule or self.mol, norb, particles)
        if self._takes_any_irrep:
            symmetry = symmetry._replace(irrep=None)
        integrals, multiplicity = read_integrals(h1e, eri, symmetry), self._multiplicity(particles)
        key = repr((symmetry, particles, multiplicity))
        if key not in self._memory.steps:
            request = replace(self._request, multiplicity=multiplicity, irrep=symmetry.irrep)
            self._memory.steps[key] = Steps(request, symmetry, particles)
        return self._memory.steps[key], integrals, count

    def _particles(self, nelec: Any) -> tuple[int, int]:
        up, down = map(int, _unpack_nelec(nelec, self.spin))
        if self.spin is not None and up - down != self.spin:
            raise InputError(f"spin={self.spin} is not possible with {up + down} electrons")
        return up, down

    def _multiplicity(self, particles: tuple[int, int]) -> int | None:
        """The solver's own, or the one that ``fix_spin_`` asks for."""
        own = self.multiplicity
        own = None if own is None else check_count("multiplicity", own)
        if not isinstance(self, SpinPenaltyFCISolver):
            return own
        if self.ss_value is None:
            return own or abs(particles[0] - particles[1]) + 1
        is_number = isinstance(self.ss_value, Real) and 0 <= float(self.ss_value) < np.inf
        fixed = round(np.sqrt(1 + 4 * self.ss_value)) if is_number else 0
        if not is_number or abs((fixed**2 - 1) / 4 - self.ss_value) > _SAME_SPIN:
            raise InputError(f"ss of fix_spin_ must be s(s + 1), such as 2, not {self.ss_value!r}")
        if own not in (None, fixed):
            raise InputError(f"fix_spin_ asks for multiplicity {fixed}, but the solver for {own}")
        return fixed


def _one_or_all(values: Any) -> Any:
    """PySCF takes a lone root without a list around it."""
    return values[0] if len(values) == 1 else values
