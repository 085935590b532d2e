"""Modules of release 0.1.0 that have moved, under the names that pickles and programs know.

Each held an exported name, or a class that is part of a pickled result.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    f"qiskit_excited.{old}": f"qiskit_excited.{new}"
    for old, new in {
        "evaluation.estimates": "core.estimates",
        "solvers.qeom": "solvers.response.qeom",
        "solvers.qse": "solvers.response.qse",
        "solvers.response_result": "solvers.response.result",
        "solvers.run": "search.task",
        "solvers.vqd_result": "solvers.vqd",
        "workflows.scan": "workflows.scans.scan",
        "workflows.scan_result": "workflows.scans.result",
    }.items()
}


class _MovedModules:
    """Finds an old name when no file has it, and gives it the contents of the new module."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        contents = vars(import_module(MOVED[module.__name__]))
        vars(module).update({k: v for k, v in contents.items() if not k.startswith("__")})


def keep_old_names() -> None:
    """Make the old names importable."""
    sys.meta_path.append(_MovedModules())  # type: ignore[arg-type]
