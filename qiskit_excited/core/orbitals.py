"""What is known about a problem's orbitals beyond their integrals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Block(NamedTuple):
    """The states of one multiplicity and irrep. None stands for any."""

    multiplicity: int | None
    irrep: str | None

    def __str__(self) -> str:
        return f"{self.multiplicity or ''}{self.irrep or ''}"


@dataclass(frozen=True, eq=False)
class ScreenedState:
    """An excited state as the classical screening for an active space saw it.

    Attributes:
        excitation_energy: In hartree.
        multiplicity: 2S + 1; None where the screening does not conserve it.
        irrep: The id of its irrep.
        weights: The weight of each pair of natural transition orbitals.
        holes: Coefficients of the orbitals that an electron leaves, one column for each pair.
        particles: The same for the orbitals that it enters.
    """

    excitation_energy: float
    multiplicity: int | None
    irrep: int
    weights: np.ndarray
    holes: np.ndarray
    particles: np.ndarray


@dataclass(frozen=True)
class ExplicitBasis:
    """An atomic basis given by its numbers, in PySCF's internal form.

    Attributes:
        labels: PySCF's label for each atom, such as ``"H"``, ``"H2"`` or ``"GHOST-He"``.
        shells: The shells of each label or element.
        potentials: The core potential of each that has one.
        is_cartesian: Whether the functions are cartesian, with six in a d shell.
        names: The name of the basis of each label that has one, which tells its fitting basis.
    """

    labels: tuple[str, ...]
    shells: Mapping[str, list[Any]]
    potentials: Mapping[str, list[Any]]
    is_cartesian: bool
    names: Mapping[str, str] = field(default_factory=dict, compare=False)


@dataclass(frozen=True, eq=False)
class OrbitalInfo:
    """The symmetry and origin of a problem's orbitals, kept as its ``orbital_info`` attribute.

    Attributes:
        irreps: One id for each active orbital. The id of a product is the XOR of the ids, and 0
            is totally symmetric.
        irrep_names: The name of every id of the group. Empty where the symmetry is unknown.
        point_group: Such as ``"C2v"``; None where unknown.
        source: JSON values that say how to build the problem again.
        atoms: Symbols and positions in bohr, in the frame of ``coefficients`` and the dipoles.
            A ghost's symbol is like ``"ghost-He"``.
        basis: The name of the atomic basis, or one for each element, as in ``"sto-3g, O=6-31g"``.
        coefficients: MO coefficients, of shape (atomic orbitals, active orbitals). None where there
            is no atomic basis.
        core_coefficients: The same for the frozen, doubly occupied orbitals.
        averaged: Whether the orbitals were averaged over a degenerate shell, and so are not the
            lowest determinant's own.
        virtual_coefficients: The same as ``coefficients`` for the orbitals that stay empty.
        core_irreps: One id for each frozen orbital.
        virtual_irreps: One id for each empty orbital.
        chosen: How the active orbitals were chosen, in words; None if by their energies.
        screened: The low states that the screening for ``active_space="auto"`` foresaw.
        averaged_states: How many states of each block an optimisation of the orbitals is to
            average at least, so that all points of a scan average the same.
        explicit_basis: The basis of a PySCF object or a Molden file. ``basis`` is then only a
            name to show.
        file_order: For an FCIDUMP, the place of each active orbital among them in the file. It is
            empty if an SCF has replaced the file's orbitals.
        multiplicity: The only 2S + 1 that the source's own solver allows, which `solve` then keeps.
        irrep: The same for an irrep.
        is_automatic: Whether the program chose the basis or the orbitals. `solve` then aims at
            real energies.
    """

    irreps: tuple[int, ...]
    irrep_names: Mapping[int, str] = field(default_factory=dict)
    point_group: str | None = None
    source: Mapping[str, Any] = field(default_factory=dict)
    atoms: tuple[tuple[str, tuple[float, float, float]], ...] = ()
    basis: str | None = None
    coefficients: np.ndarray | None = None
    core_coefficients: np.ndarray | None = None
    averaged: bool = False
    virtual_coefficients: np.ndarray | None = None
    core_irreps: tuple[int, ...] = ()
    virtual_irreps: tuple[int, ...] = ()
    chosen: str | None = None
    screened: tuple[ScreenedState, ...] = ()
    explicit_basis: ExplicitBasis | None = None
    averaged_states: tuple[tuple[Block, int], ...] = ()
    file_order: tuple[int, ...] | None = None
    multiplicity: int | None = None
    irrep: str | None = None
    is_automatic: bool = False


def orbital_info(problem: object) -> OrbitalInfo | None:
    """The problem's orbital information, if it came from this package."""
    return getattr(problem, "orbital_info", None)
