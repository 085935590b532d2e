"""A point's optimised orbitals, which its neighbours start from and are compared in."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_excited.core.orbitals import Block, OrbitalInfo
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.molecules.problem import molecular_problem, with_info
from qiskit_excited.reports.stored_arrays import array_from, array_text
from qiskit_excited.results.spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class OptimizedOrbitals:
    """The frozen and then the active orbitals, with the irrep of each."""

    coefficients: np.ndarray
    irreps: tuple[int, ...]

    @classmethod
    def of(cls, problem: Any) -> OptimizedOrbitals:
        """Those of a problem."""
        info = problem.orbital_info
        coefficients = np.hstack([info.core_coefficients, info.coefficients])
        return cls(coefficients, (*info.core_irreps, *info.irreps))

    def to_json(self) -> dict[str, Any]:
        """With every digit."""
        return {"irreps": self.irreps, "coefficients": array_text(self.coefficients)}

    @classmethod
    def from_json(cls, document: Mapping[str, Any], problem: Any) -> OptimizedOrbitals:
        """The inverse of `to_json`, for orbitals of this problem's molecule."""
        shape = cls.of(problem).coefficients.shape
        values = array_from(document["coefficients"], "orbitals")
        irreps = np.array(document["irreps"], dtype=int).reshape(shape[1])
        return cls(values.reshape(shape), tuple(irreps.tolist()))

    def within(self, problem: Any) -> Any:
        """The problem with these in its ``orbital_info``. Its integrals stay the old ones."""
        split = len(problem.orbital_info.core_irreps)
        info = replace(
            problem.orbital_info,
            core_coefficients=self.coefficients[:, :split],
            coefficients=self.coefficients[:, split:],
            core_irreps=self.irreps[:split],
            irreps=self.irreps[split:],
        )
        return with_info(copy(problem), info)


def averaged_states(spectrum: Spectrum) -> Counter[Block]:
    """How many states of each block a spectrum's orbitals were optimised for."""
    listed = spectrum.run.get("optimization", {}).get("averaged", ())
    return Counter({Block(each["multiplicity"], each["irrep"]): each["states"] for each in listed})


def mean_energy(spectrum: Spectrum) -> float | None:
    """The mean energy of those states, where it is known."""
    return spectrum.run.get("optimization", {}).get("mean_energy")  # type: ignore[no-any-return]


def continued(problem: Any, neighbour: OrbitalInfo | None, averaged: Mapping[Block, int]) -> Any:
    """The problem in a neighbour's orbitals, if they fit, and bound to average the same states."""
    info = replace(problem.orbital_info, averaged_states=tuple(averaged.items()))
    if neighbour is not None:
        mean_field = MeanField(problem)
        if (orbitals := mean_field.resembling(neighbour)) is not None:
            core, active, empty = orbitals
            return molecular_problem(mean_field.exact, core, active, empty, info)
    return with_info(copy(problem), info)
