"""Which PySCF calculation is calling a solver.

PySCF hands its ``fcisolver`` only integrals and ids. It does not say which point group the ids
belong to, what the states are wanted for, or which step is the last. The call stack does.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import NamedTuple

from pyscf.gto import Mole
from pyscf.mcscf.casci import CASBase
from pyscf.mcscf.mc1step import CASSCF

# Reports a solver's diagnostics, and returns whether its states have converged.
Verdict = Callable[[], bool]


class Caller(NamedTuple):
    """What the call stack shows.

    Attributes:
        molecule: That of the nearest CASCI or CASSCF object, or None.
        casscf: The CASSCF object whose ``kernel`` is running, or None.
        modules: The names of PySCF's modules on the stack.
        may_iterate: Whether that CASSCF has macro iterations left.
    """

    molecule: Mole | None
    casscf: CASSCF | None
    modules: frozenset[str]
    may_iterate: bool


def find_caller() -> Caller:
    """Look through PySCF's own frames on the call stack."""
    molecule = casscf = None
    iteration = 0
    modules, frame = set(), inspect.currentframe()
    while frame is not None:
        if (module := frame.f_globals.get("__name__") or "").startswith("pyscf."):
            modules.add(module)
            code, iteration = frame.f_code, iteration or frame.f_locals.get("imacro", 0)
            owner = frame.f_locals.get(code.co_varnames[0]) if code.co_argcount else None
            if molecule is None and isinstance(owner, CASBase):
                molecule = owner.mol
            # The functions named `kernel` call their first argument otherwise, and never finalise.
            is_method = code.co_name == "kernel" and code.co_varnames[:1] == ("self",)
            if casscf is None and is_method and isinstance(owner, CASSCF):
                casscf = owner
        frame = frame.f_back
    may_iterate = casscf is not None and iteration < casscf.max_cycle_macro
    return Caller(molecule, casscf, frozenset(modules), may_iterate)


class _Finalizer:
    """Stands in for a CASSCF object's ``_finalize``, PySCF's hook for a run's end, for one run."""

    def __init__(self, casscf: CASSCF) -> None:
        self.casscf = casscf
        self.verdicts: dict[Verdict, None] = {}

    def __call__(self) -> object:
        casscf = self.casscf
        forget_verdicts(casscf)
        # It stays false if a filter turns a verdict's warning into an error.
        has_converged, casscf.converged = casscf.converged, False
        verdicts = [verdict() for verdict in self.verdicts]
        casscf.converged = has_converged and all(verdicts)
        return casscf._finalize()


def judge_at_end(casscf: CASSCF, verdict: Verdict) -> None:
    """Ask for the verdict when this run has ended, and let ``casscf.converged`` depend on it."""
    finalizer = vars(casscf).get("_finalize")
    if not (isinstance(finalizer, _Finalizer) and finalizer.casscf is casscf):
        finalizer = casscf._finalize = _Finalizer(casscf)
    finalizer.verdicts[verdict] = None


def forget_verdicts(casscf: CASSCF) -> None:
    """Leave the object as it was before `judge_at_end`."""
    if isinstance(vars(casscf).get("_finalize"), _Finalizer):
        del casscf._finalize
