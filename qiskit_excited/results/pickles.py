"""Opens the pickles of every release.

Those of 0.1.0 and 0.2.0 name private classes that have since moved, changed or gone. Each is read
as inert data, from which today's object is built.
"""

from __future__ import annotations

import os
import pickle
from abc import ABC
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

import qiskit_excited
from qiskit_excited.circuits.gate_counts import two_qubit_gates_of
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import AngleMap, Placement, Program, State
from qiskit_excited.circuits.rotation import Evolution, FixedGate, Rotation
from qiskit_excited.circuits.superposition import Recipe, Superposition
from qiskit_excited.circuits.synthesis import RotationGate, SuperpositionGate
from qiskit_excited.core import errors
from qiskit_excited.core.assignment import ActiveOrbital, Character, Excitation
from qiskit_excited.core.bits import gather_bits
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.pickling import _restore
from qiskit_excited.evaluation.circuits import count_two_qubit_gates
from qiskit_excited.molecules.nature import adopted
from qiskit_excited.reports.files import PathLike, real_path
from qiskit_excited.results.documents import upgrade_state
from qiskit_excited.results.geometry import OptimizedGeometry
from qiskit_excited.results.saved import SavedResult
from qiskit_excited.results.scan import Scan
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.results.states import Coupling, GeometryStep, GrowthStep, SpectrumState

_T = TypeVar("_T")


def load_pickle(path: PathLike) -> Any:
    """Open a pickle of this package's problems or results, whichever release wrote it.

    It builds only their classes, NumPy's arrays and Qiskit's circuits, operators and results. That
    is no sandbox, so as with any pickle, open only files that you trust.

    Args:
        path: A file written by ``pickle.dump``.

    Returns:
        A problem, a `Spectrum`, a `Scan`, an `OptimizedGeometry` or a solver's result; or the
        lists and dicts of them that were pickled.

    Raises:
        InputError: The file is missing or damaged, or holds an object of another class.

    Example:
        >>> import pathlib, pickle, tempfile
        >>> from qiskit_excited import load_pickle, load_problem, solve
        >>> spectrum = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := pathlib.Path(folder, "h2.pickle")).write_bytes(pickle.dumps(spectrum))
        ...     load_pickle(path) == spectrum
        True
    """
    file = real_path(path)
    try:
        with file.open("rb") as opened:
            return _Unpickler(opened).load()
    except OSError as error:
        cause = f"cannot be read ({error.strerror})"
    except InputError as error:
        cause = str(error)
    except Exception as error:  # a damaged pickle can raise anything
        cause = f"is damaged, or is not a pickle ({type(error).__name__}: {error})"
    raise InputError(f"{os.fspath(path)}: {cause}")


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> object:
        if (module, name) in _REPLACED:
            return _REPLACED[module, name]
        if module.partition(".")[0] == "qiskit_excited" and name in _OURS:
            return _OURS[name]
        if name in _FOREIGN.get(module, ()):
            return super().find_class(module, name)
        if module.startswith(_LIBRARIES) and "." not in name:
            found = super().find_class(module, name)
            if isinstance(found, type) and found.__module__.startswith(_LIBRARIES):
                return _tensor_stand_in(found) if name in _TENSORS else found
        raise InputError(f"holds a {module}.{name}, which is no part of a problem or a result")


class _Inert(SimpleNamespace):
    """An old object's attributes, or in ``items`` those of a named tuple."""

    __hash__ = object.__hash__  # type: ignore[assignment]

    def __new__(cls, *items: object) -> _Inert:
        inert = super().__new__(cls)
        if items:
            inert.items = items
        return inert

    def __init__(self, *_: object) -> None:
        pass


def _built_by(build: Callable[[dict[str, object]], object], root: type = object) -> type:
    """A class whose instances turn into what ``build`` makes of their attributes.

    The unpickler hands an object out before it has any, so it must change in place. Python allows
    that between classes with the same ``root``.
    """

    def become(instance: object, attributes: dict[str, object]) -> None:
        built = build(attributes)
        instance.__dict__, instance.__class__ = vars(built), type(built)

    return type("StandIn", (root,), {"__setstate__": become})


def _from_fields(kind: type, old: dict[str, object]) -> Any:
    """A dataclass from the fields that it had, and without what it had cached."""
    return kind(**{each.name: old[each.name] for each in fields(kind) if each.name in old})


def _saved_result(kind: type[SavedResult], old: dict[str, object]) -> SavedResult:
    """By way of the JSON that the same release would have written, which is then upgraded."""
    document = _from_fields(kind, old).to_document() | {"run": old["run"]}
    del document["diagnostics"]
    return kind.from_document(document)


def _orbital_info(old: dict[str, Any]) -> object:
    basis = old.get("explicit_basis")
    plain = {
        "screened": [vars(state) for state in old.get("screened", ())],
        "explicit_basis": basis and vars(basis),
        "averaged_states": [(block.items, n) for block, n in old.get("averaged_states", ())],
    }
    return _restore("orbital info", {"format_version": 1} | old | plain)


def _solver_result(kind: str, old: dict[str, Any]) -> object:
    """By way of the document as which a solver's result is pickled."""
    # qiskit-algorithms keeps its attributes behind an underscore.
    public = {n.removeprefix("_"): v for n, v in old.items() if n[0] != "_" or n in _STOCK}
    checked = np.full(len(old["doubts"]), old["variances"] is not None)  # the one check of 0.1.0
    public = {"checked": checked, "num_electrons": None, "method_errors": None} | public
    findings = old.get("_findings")
    solutions = findings.solutions if findings else old["_solutions"]
    public |= _circuits([each.ket for each in solutions], old)
    subspace = None
    if kind == "CQEResult":
        records = [vars(each.record) if findings else each.details for each in solutions]
        public["iterations"] = np.array([record["iterations"] for record in records])
        gates = [count_two_qubit_gates(each.ket.program) for each in solutions]
        public["two_qubit_gates"] = np.array(gates)
    elif kind == "QEOMResult":
        public["transition_amplitudes"] = dict(old["transition_amplitudes"])
        names = old["_system"].irrep_names if old.get("_system") else {}
        public["irreps"] = (  # a label's low byte is its irrep
            [summary.items[1] for summary in findings.states.summaries]
            if findings
            else [each.block and names.get(each.block.label & 0xFF) for each in solutions]
        )
    elif kind == "SQDResult":
        public["counts"] = _counts(*old["_sampling"].items[:2])
        subspace = _subspace(old["_findings"].states)
    document = {"format_version": 1, "class": kind, "attributes": public, "subspace": subspace}
    return _restore("solver result", document)


def _circuits(kets: list[object], old: dict[str, Any]) -> dict[str, object]:
    """The circuits and their sizes, if each state has one."""
    states = [ket for ket in kets if isinstance(ket, State)]
    if not states or len(states) < len(kets):
        return {"num_parameters": None, "num_two_qubit_gates": None}
    gates = [two_qubit_gates_of(state) for state in states]
    sizes: dict[str, object] = {
        "num_parameters": np.array([state.program.num_parameters for state in states]),
        "num_two_qubit_gates": None if None in gates else np.array(gates),
    }
    if "h_matrix" in old:  # qEOM's and QSE's results have no circuits, even of one state
        return sizes
    # Those that were asked for before may share their parameters with other pickled objects.
    circuits, points = zip(*old.get("_ansatzes") or map(State.ansatz, states), strict=True)
    stacked = np.array(points) if len(set(map(len, points))) == 1 else list(points)
    return sizes | {"optimal_circuits": list(circuits), "optimal_points": stacked}


def _counts(samples: _Inert, order: list[int]) -> dict[str, float]:
    masks, counts = samples.items
    masks = gather_bits(masks, np.argsort(order).tolist()).tolist()
    counts = (counts if (counts % 1).any() else counts.astype(int)).tolist()
    return {f"{mask:0{len(order)}b}": count for mask, count in zip(masks, counts, strict=True)}


def _subspace(states: _Inert) -> dict[str, object]:
    """SQD's vectors, from which its result still gives density matrices."""
    encoding, spin_squared = states.molecule or (None, None)
    vectors = []
    for vector in states.vectors:
        if states.molecule is None:
            vectors.append({"states": vector.states, "amplitudes": vector.amplitudes})
            continue
        (up, labels), (down, _) = vector.product.up.items, vector.product.down.items
        sector = dict(zip(("label", "exchange"), vector.sector.items, strict=True))
        strings = {"orbital_labels": labels, "up": up, "down": down}
        vectors.append(strings | sector | {"amplitudes": vector.amplitudes})
    return {
        "num_qubits": states.num_qubits,
        "encoding": encoding and vars(encoding),
        "spin_squared": encoding and vars(spin_squared),
        "vectors": vectors,
    }


def _instance(kind: type[_T], attributes: dict[str, object]) -> _T:
    """Without a look for ``__setstate__``, in which qiskit-nature's ``Tensor`` never ends."""
    instance = object.__new__(getattr(kind, "stands_for", kind))
    vars(instance).update(attributes)
    return instance


def _tensor_stand_in(kind: type) -> type:
    """A tensor class of qiskit-nature, with the ``__setstate__`` that it needs to unpickle."""
    stand_in = _built_by(partial(_instance, kind), kind)
    return type(kind.__name__, (stand_in,), {"stands_for": kind})


def _attribute(owner: object, name: str) -> object:
    """Stands in for ``getattr``, by which a pickle names a method."""
    if name == "transition_amplitudes":  # of an old result, which can no longer measure
        return None
    if isinstance(owner, type) and name.startswith(("_from_", "_reconstruct")):  # of Qiskit's
        return getattr(owner, name)
    raise InputError(f"holds the method {name}, which is no part of a problem or a result")


def _problem(old: dict[str, object]) -> object:
    from qiskit_nature.second_q.problems import ElectronicStructureProblem

    return adopted(_instance(ElectronicStructureProblem, old))


_TENSORS = ("Tensor", "S1Integrals", "S4Integrals", "S8Integrals")
_STOCK = (
    "_eigenvalues",
    "_aux_operators_evaluated",
    "_cost_function_evals",
    "_optimizer_times",
    "_optimal_values",
    "_optimizer_results",
)

# Our classes by their names alone, since each has lain in several modules.
_SAME = (Rotation, Superposition, Recipe, Placement, State, RotationGate, SuperpositionGate)
_SAME_FIELDS = (Program, AngleMap, FixedGate, Evolution, PauliSum)
_RESULT_PARTS = (ActiveOrbital, Character, Excitation, Coupling, GrowthStep, GeometryStep)
_SOLVER_RESULTS = (
    "ExcitedStatesResult CircuitsResult VQDResult CQEResult ProjectedResult QEOMResult SQDResult"
)
_INERT = (
    "Applied Block Configurations ElectronicSystem Encoding Equations Estimates ExplicitBasis "
    "Findings Integrals KetStates Manifold Milestone Optimization PlainStart Product ProductVector "
    "QubitVector RootRecord Sampling Samples ScreenedState Sector SelectedStates Solution Start "
    "StateSummary StringSet SubspaceStates Support _Record"
)
_BUILDERS: dict[str, Callable[[dict[str, object]], object]] = {
    **{kind.__name__: partial(_from_fields, kind) for kind in _SAME_FIELDS + _RESULT_PARTS},
    **{k.__name__: partial(_saved_result, k) for k in (Spectrum, Scan, OptimizedGeometry)},
    "SpectrumState": lambda old: _from_fields(SpectrumState, upgrade_state(old)),
    "DensityMatrices": lambda old: _from_fields(qiskit_excited.DensityMatrices, old),
    "OrbitalInfo": _orbital_info,
    "MoleculeWithCore": lambda old: _restore("molecule", {"format_version": 1, "fields": old}),
    "Frame": lambda old: _restore("frame", {"format_version": 1, "fields": old}),
}
_OURS: dict[str, object] = {
    **{kind.__name__: kind for kind in _SAME},
    **{name: kind for name, kind in vars(errors).items() if name.endswith(("Error", "Warning"))},
    **dict.fromkeys(_INERT.split(), _Inert),
    **{name: _built_by(build) for name, build in _BUILDERS.items()},
    **{n: _built_by(partial(_solver_result, n), ABC) for n in _SOLVER_RESULTS.split()},
    "Amplitudes": type("Amplitudes", (dict,), {}),
}
_REPLACED = {
    ("qiskit_excited", "_restore"): _restore,
    ("qiskit_excited.molecules.pickling", "_restore"): _instance,
    (
        "qiskit_nature.second_q.problems.electronic_structure_problem",
        "ElectronicStructureProblem",
    ): _built_by(_problem),
    ("builtins", "getattr"): _attribute,
}
_FOREIGN = {
    "builtins": ("complex", "range", "slice", "set", "frozenset"),
    "collections": ("OrderedDict",),
    "functools": ("partial",),
    "uuid": ("UUID",),
    "numpy": ("ndarray", "dtype"),
    "numpy._core.multiarray": ("_reconstruct", "scalar"),
    "numpy._core.numeric": ("_frombuffer",),
    "rustworkx": ("PyGraph",),
}
# A user's ansatz, mapper or optimiser's result may be of any class in these.
_LIBRARIES = (
    "qiskit._accelerate.",
    "qiskit.circuit",
    "qiskit.quantum_info.",
    "qiskit.synthesis.",
    "qiskit.transpiler.layout",
    "qiskit_algorithms.",
    "qiskit_nature.",
)
