"""Excited states of molecules and qubit operators, on Qiskit's primitives."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.errors import ConvergenceWarning as ConvergenceWarning
    from .core.errors import DeviceError as DeviceError
    from .core.errors import ExcitedStatesError as ExcitedStatesError
    from .core.errors import ExcitedStatesWarning as ExcitedStatesWarning
    from .core.errors import InputError as InputError
    from .core.errors import ProblemTooLargeError as ProblemTooLargeError
    from .core.errors import SCFError as SCFError
    from .core.errors import ShotBudgetError as ShotBudgetError
    from .molecules.driver import MoleculeDriver as MoleculeDriver
    from .molecules.frames import load_problems as load_problems
    from .molecules.load import load_problem as load_problem
    from .runtime.device import RuntimeDevice as RuntimeDevice
    from .simulator.estimator import SectorEstimator as SectorEstimator
    from .solvers.adapt_vqd import AdaptVQD as AdaptVQD
    from .solvers.cqe import CQE as CQE
    from .solvers.cqe import CQEResult as CQEResult
    from .solvers.projected import ProjectedResult as ProjectedResult
    from .solvers.projected import ProjectedVQE as ProjectedVQE
    from .solvers.qeom import QEOM as QEOM
    from .solvers.qse import QSE as QSE
    from .solvers.response_result import QEOMResult as QEOMResult
    from .solvers.result import ExcitedStatesResult as ExcitedStatesResult
    from .solvers.ssvqe import SSVQE as SSVQE
    from .solvers.vqd import VQD as VQD
    from .solvers.vqd_result import VQDResult as VQDResult
    from .workflows.scan_result import Scan as Scan
    from .workflows.scans.scan import scan as scan
    from .workflows.solve import solve as solve
    from .workflows.spectrum import Spectrum as Spectrum
    from .workflows.spectrum import SpectrumState as SpectrumState

__version__ = "0.1.0"

# Names load on first use, so that `qiskit-excited --help` imports no heavy library.
_HOMES = {
    "load_problem": "molecules.load",
    "load_problems": "molecules.frames",
    "MoleculeDriver": "molecules.driver",
    "solve": "workflows.solve",
    "scan": "workflows.scans.scan",
    "Spectrum": "workflows.spectrum",
    "SpectrumState": "workflows.spectrum",
    "Scan": "workflows.scan_result",
    "AdaptVQD": "solvers.adapt_vqd",
    "VQD": "solvers.vqd",
    "SSVQE": "solvers.ssvqe",
    "ProjectedVQE": "solvers.projected",
    "QEOM": "solvers.qeom",
    "QSE": "solvers.qse",
    "CQE": "solvers.cqe",
    "ExcitedStatesResult": "solvers.result",
    "VQDResult": "solvers.vqd_result",
    "ProjectedResult": "solvers.projected",
    "QEOMResult": "solvers.response_result",
    "CQEResult": "solvers.cqe",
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
