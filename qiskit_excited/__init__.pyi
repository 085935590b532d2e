# The public names. Type checkers read this file, and so does `__init__.py` at run time.

from .chemistry.fcisolver.solver import PySCFSolver as PySCFSolver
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
from .results.geometry import OptimizedGeometry as OptimizedGeometry
from .results.pickles import load_pickle as load_pickle
from .results.scan import Scan as Scan
from .results.spectrum import Spectrum as Spectrum
from .results.spectrum import SpectrumState as SpectrumState
from .runtime.device import RuntimeDevice as RuntimeDevice
from .simulator.estimator import SectorEstimator as SectorEstimator
from .solvers.adapt_vqd import AdaptVQD as AdaptVQD
from .solvers.cqe import CQE as CQE
from .solvers.cqe import CQEResult as CQEResult
from .solvers.projected import ProjectedResult as ProjectedResult
from .solvers.projected import ProjectedVQE as ProjectedVQE
from .solvers.response.roots import QEOMResult as QEOMResult
from .solvers.response.solver import QEOM as QEOM
from .solvers.response.solver import QSE as QSE
from .solvers.result import DensityMatrices as DensityMatrices
from .solvers.result import ExcitedStatesResult as ExcitedStatesResult
from .solvers.result import SubmittedCircuit as SubmittedCircuit
from .solvers.sqd.result import SQDResult as SQDResult
from .solvers.sqd.solver import SQD as SQD
from .solvers.ssvqe import SSVQE as SSVQE
from .solvers.vqd import VQD as VQD
from .solvers.vqd import VQDResult as VQDResult
from .workflows.geometries.optimize import optimize_geometry as optimize_geometry
from .workflows.journal import Journal as Journal
from .workflows.orbital_list import list_orbitals as list_orbitals
from .workflows.scans.scan import scan as scan
from .workflows.solve import solve as solve

__version__: str
