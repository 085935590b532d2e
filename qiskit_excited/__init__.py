"""Excited states of molecules and qubit operators, on Qiskit's primitives."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    pass

__version__ = "0.1.0"

# Names load on first use, so that `qiskit-excited --help` imports no heavy library.
_HOMES = {
    "load_problem": "molecules.load",
    "MoleculeDriver": "molecules.driver",
    "solve": "workflows.solve",
    "scan": "workflows.scan",
    "Spectrum": "workflows.spectrum",
    "Scan": "workflows.scan_result",
    "AdaptVQD": "solvers.adapt_vqd",
    "VQD": "solvers.vqd",
    "SSVQE": "solvers.ssvqe",
    "ProjectedVQE": "solvers.projected",
    "QEOM": "solvers.qeom",
    "QSE": "solvers.qse",
    "CQE": "solvers.cqe",
    "ExcitedStatesResult": "solvers.result",
    "SectorEstimator": "simulator.estimator",
    "RuntimeDevice": "runtime.device",
    "ExcitedStatesError": "core.errors",
    "InputError": "core.errors",
    "ProblemTooLargeError": "core.errors",
    "SCFError": "core.errors",
    "DeviceError": "core.errors",
    "ShotBudgetError": "core.errors",
    "ExcitedStatesWarning": "core.errors",
    "ConvergenceWarning": "core.errors",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
