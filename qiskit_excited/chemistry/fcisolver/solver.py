"""`PySCFSolver`: any of our methods as the ``fcisolver`` of a PySCF calculation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.fci.addons import SpinPenaltyFCISolver, _unpack_nelec
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

from qiskit_excited.chemistry.fcisolver.arguments import (
    Caller,
    Symmetry,
    axial_generator,
    axial_momentum,
    find_caller,
    forget_verdicts,
    judge_at_end,
    read_space,
    read_symmetry,
)
from qiskit_excited.chemistry.fcisolver.states import (
    MeasuredState,
    State,
    StateReader,
    energy_of,
    pyscf_state,
    refuse_ci_vector,
    uncoupled,
)
from qiskit_excited.chemistry.series import Series
from qiskit_excited.core.checks import check_count
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace
from qiskit_excited.fermions.ci_vector import fits_whole
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.result import ExcitedStatesResult
from qiskit_excited.solvers.run import primitives, report_unused

Electrons = int | tuple[int, int]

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
# What only `solve` does, since here PySCF does the rest.
_ONLY_IN_SOLVE = (
    "optimize_orbitals",
    "correction",
    "nuclear_gradients",
    "num_particles",
    "train",
    "refit",
)


@dataclass(eq=False)
class _Roots:
    """The states of one symmetry and spin, from one call to the next.

    Attributes:
        result: That of the last step, be it a rough one or not.
        indices: Which of its states are of the axial momentum wanted.
        states: Those, as PySCF takes them.
        spare: How many states of other momenta lie among them.
    """

    series: Series
    symmetry: Symmetry
    result: ExcitedStatesResult | None = None
    indices: list[int] = field(default_factory=list)
    states: list[State] = field(default_factory=list)
    spare: int = 0

    def solve(self, space: ActiveSpace, count: int, **precision: Any) -> np.ndarray:
        """Find this many of the lowest states, and return their energies."""
        wanted, shape = self.symmetry.momentum, (space.num_orbitals, space.particles)
        while True:
            result = self.series.solve(space, count + self.spare, **precision)
            states = [pyscf_state(result, index, space) for index in range(count + self.spare)]
            indices = list(range(len(states)))
            if wanted is not None:  # in one irrep of D2h, its values lie 2 apart
                generator, reader = axial_generator(self.symmetry, space), StateReader()
                momenta = [axial_momentum(generator, *reader.make_rdm12(s, *shape)) for s in states]
                indices = [index for index in indices if abs(momenta[index] - wanted) < 1]
            if len(indices) >= count:
                break
            self.spare += count - len(indices)
        self.result, self.indices = result, indices[:count]
        self.states = uncoupled([states[index] for index in self.indices], space)
        return np.asarray(result.eigenvalues[self.indices])

    def verdict(self) -> bool:
        """Report the last step's diagnostics, and say whether its states have converged."""
        assert self.result is not None
        options = self.series.options
        named = {"multiplicity": options.multiplicity, "irrep": options.irrep}
        solver = ", ".join([options.method_name, *(f"{n} {v}" for n, v in named.items() if v)])
        for each in self.result.diagnostics:
            labelled = Code(each.code, "PySCFSolver ({solver}): {text}", each.severity)
            report(labelled(solver=solver, text=str(each)))
        return bool(self.result.converged[self.indices].all())


class _Memory(dict[str, _Roots]):
    """The circuits of a solver's earlier calls, latest last. PySCF's copies of it share them."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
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

    def __init__(
        self,
        method: str = "adapt-vqd",
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        multiplicity: int | None = None,
        seed: int | None = None,
        **options: object,
    ) -> None:
        if name := next((name for name in options if name in _ATTRIBUTES), None):
            raise InputError(f"{name} is no option here; set the solver's {_ATTRIBUTES[name]}")
        if not isinstance(estimator, BaseEstimatorV2 | None):
            raise InputError(f"estimator must be a BaseEstimatorV2, not {type(estimator).__name__}")
        if name := next((name for name in options if name in _ONLY_IN_SOLVE), None):
            raise InputError(f"PySCFSolver has no option {name!r}; it is for solve")
        shared = {"method": method, "estimator": estimator, "sampler": sampler, "seed": seed}
        self._options = SolveOptions.of({**shared, **options, "train": "device"})
        report_unused(self._options)
        super().__init__()
        self.multiplicity = multiplicity
        self._multiplicity((0, 0))
        self._has_vectors = primitives(self._options).is_exact
        self._memory = _Memory()
        self._result: ExcitedStatesResult | None = None

    @property
    def result(self) -> ExcitedStatesResult | None:
        """What the method returned in the last step. Its energies lack the core's and nuclei's.

        After ``state_average_mix_``, ask each of the solvers that were mixed.
        """
        if hasattr(self, "fcisolvers"):
            return None
        latest = next(reversed(self._memory.values()), None)
        return self._result or (latest.series.result if latest else None)

    @property
    def converged(self) -> object:
        """Whether the last step's states are to be trusted; with several roots, one flag each."""
        if hasattr(self, "fcisolvers"):  # PySCF's own value for a mix is always true
            return all(np.all(getattr(solver, "converged", True)) for solver in self.fcisolvers)
        return self._converged

    @converged.setter
    def converged(self, value: object) -> None:
        self._converged = value

    def dump_flags(self, verbose: object = None) -> PySCFSolver:
        """Write the settings to PySCF's log."""
        log = lib.logger.new_logger(self, verbose)
        log.info("******** %s ********", self.__class__)
        log.info("method = %s", self._options.method_name)
        log.info("estimator = %s", self._options.estimator or "SectorEstimator")
        for name in ("nroots", "spin", "multiplicity", "wfnsym"):
            log.info("%s = %s", name, getattr(self, name))
        return self

    def kernel(
        self,
        h1e: np.ndarray,
        eri: np.ndarray,
        norb: int,
        nelec: Electrons,
        ci0: object = None,
        **kwargs: Any,
    ) -> tuple[object, object]:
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
            roots, space, count = self._set_up(caller, h1e, eri, norb, nelec, kwargs)
            self._result = None
            energies = roots.solve(space, count, is_provisional=caller.may_iterate)
            for state in roots.states:
                if isinstance(state, MeasuredState):
                    state.one_body()  # PySCF asks for it later, perhaps once a device is closed
        assert roots.result is not None
        self._result, self.converged = (
            roots.result,
            _one_or_all(roots.result.converged[roots.indices]),
        )
        self.eci, self.ci = (
            _one_or_all(energies + kwargs.get("ecore", 0)),
            _one_or_all([*roots.states]),
        )
        if caller.casscf is None:
            roots.verdict()
        else:
            judge_at_end(caller.casscf, roots.verdict)
        return self.eci, self.ci

    def approx_kernel(
        self,
        h1e: np.ndarray,
        eri: np.ndarray,
        norb: int,
        nelec: Electrons,
        ci0: object = None,
        **kwargs: Any,
    ) -> tuple[object, object]:
        """Follow the states through a trial rotation of the orbitals, with a few iterations.

        Without this method, PySCF would update the CI vectors itself. The arguments are those of
        `kernel`, and ``tol`` is the error that the energies may have. On shots, the states stay.
        """
        with self._called() as caller:
            roots, space, count = self._set_up(caller, h1e, eri, norb, nelec, kwargs)
            if primitives(self._options).is_sampled and len(roots.states) == count:
                densities = (StateReader().make_rdm12(s, norb, self.nelec) for s in roots.states)
                energies = np.array([energy_of(space, *each) for each in densities])
            else:
                energies = roots.solve(space, count, rough_error=kwargs.get("tol") or 0.0)
        return _one_or_all(energies + kwargs.get("ecore", 0)), _one_or_all([*roots.states])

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
        self,
        caller: Caller,
        h1e: np.ndarray,
        eri: np.ndarray,
        norb: int,
        nelec: Electrons,
        given: Mapping[str, Any],
    ) -> tuple[_Roots, ActiveSpace, int]:
        """Check a call, and find the earlier steps for its kind of states."""
        if "pyscf.mcscf.newton_casscf" in caller.modules:
            raise InputError(
                "newton() optimises the CI vectors classically, in place of the solver's method; "
                "use the default CASSCF, or mc2step()"
            )
        self.norb, self.nelec = check_count("norb", norb), self._particles(nelec)
        for module in sorted(caller.modules & _NEED_VECTORS.keys()):
            if not (self._has_vectors and fits_whole(self.nelec, norb)):
                refuse_ci_vector(_NEED_VECTORS[module])
        count, orbsym, wfnsym = (
            getattr(self, name) if given.get(name) is None else given[name]
            for name in ("nroots", "orbsym", "wfnsym")
        )
        symmetry = read_symmetry(orbsym, wfnsym, caller.molecule or self.mol, norb, self.nelec)
        space, multiplicity = (
            read_space(h1e, eri, self.nelec, symmetry),
            self._multiplicity(self.nelec),
        )
        options = replace(self._options, multiplicity=multiplicity, irrep=symmetry.irrep)
        key = repr((symmetry, self.nelec, multiplicity))
        self._memory[key] = self._memory.pop(key, _Roots(Series(options), symmetry))
        return self._memory[key], space, check_count("nroots", count)

    def _particles(self, nelec: Electrons) -> tuple[int, int]:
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
        # An ss such as 0.7501 will do, since the values of s(s + 1) lie at least 2 apart.
        if not is_number or abs((fixed**2 - 1) / 4 - self.ss_value) > 0.01:
            raise InputError(f"ss of fix_spin_ must be s(s + 1), such as 2, not {self.ss_value!r}")
        if own not in (None, fixed):
            raise InputError(f"fix_spin_ asks for multiplicity {fixed}, but the solver for {own}")
        return fixed


def _one_or_all(values: np.ndarray | list[State]) -> object:
    """PySCF takes a lone root without a list around it."""
    return values[0] if len(values) == 1 else values
