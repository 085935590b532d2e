"""From a determinant's orbitals, wherever they came from, to an `ActiveSpace`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from qiskit_excited.core.diagnostics import Code, Diagnostic
from qiskit_excited.core.orbitals import ActiveSpace, Integrals, OrbitalInfo
from qiskit_excited.core.records import InputRecord
from qiskit_excited.core.units import SAME_LEVEL
from qiskit_excited.io.geometry import Geometry
from qiskit_excited.molecules.canonical import Choice, Orbitals, ranks_by_energy
from qiskit_excited.molecules.choosing import Chooser
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.molecules.scf import (
    DiagonalIntegrals,
    Solution,
    active_integrals,
    fock_matrix,
    threads_for,
)

if TYPE_CHECKING:
    from pyscf.scf.hf import SCF

_SPLIT_SHELL = Code(
    "split-shell",
    "the active space cuts through a shell of degenerate orbitals, so degenerate states will "
    "split or be missing; include or exclude the whole shell{remedy}",
)


@dataclass(frozen=True, eq=False)
class Reference:
    """All the orbitals of a reference determinant.

    Attributes:
        method: The PySCF object that supplies the integrals.
        orbitals: If they are averaged, their energies only give their order and their levels.
        info: What is known before the active ones are chosen.
        options: Those that choose them.
        choice: The active ones, once they are chosen.
        solution: That of our own SCF, before any averaging.
        shell_energies: Near a symmetric geometry, an energy for each orbital that is equal among
            those that are degenerate there.
        caveats: What the user is told if any orbital is left out of the active space.
    """

    method: SCF
    orbitals: Orbitals
    info: OrbitalInfo
    options: MoleculeOptions
    choice: Choice | None = None
    solution: Solution | None = None
    shell_energies: np.ndarray | None = None
    caveats: tuple[Diagnostic, ...] = ()

    @property
    def chooser(self) -> Chooser:
        """The options, applied to its molecule."""
        return Chooser(self.options, self.method.mol, self.info.irrep_names)

    def chosen(self) -> Choice:
        """Its choice, or else the one that the options make here."""
        with threads_for(self.method.mol):
            return self.choice or self.chooser.choose(self.method, self.orbitals)

    def with_true_energies(self, orbitals: Orbitals) -> Orbitals:
        """Its orbitals or those of a choice, with the diagonal of their own Fock matrix."""
        if not self.info.averaged:
            return orbitals
        with threads_for(self.method.mol):
            return orbitals.with_energies(fock_matrix(self.method, orbitals))

    def recorded(
        self, geometry: Geometry | None, file: str | None, notes: Iterable[Diagnostic], **more: int
    ) -> Reference:
        """The same with the record of its input. An FCIDUMP has no geometry."""
        source: dict[str, object] = {"file": file}
        if geometry is not None:
            source |= {"geometry": geometry.as_string(), "unit": geometry.unit}
            source["basis"] = self.info.basis
        source |= {"charge": self.method.mol.charge, "spin": self.method.mol.spin}
        source |= {**self.options.recorded(), **self.info.source, **more}
        if geometry is None:
            del source["freeze_core"]
        marks = {"recipe": self.options.is_recipe, "notes": [note.text for note in notes]}
        source |= {name: value for name, value in marks.items() if value}
        return replace(self, info=replace(self.info, source=cast(InputRecord, source)))

    def described(self, choice: Choice) -> OrbitalInfo:
        """Its information, and how the active orbitals were chosen."""
        options, source = self.options, self.info.source.copy()
        if choice.description:
            source["chosen"] = choice.description
        info = replace(self.info, source=source, chosen=choice.description)
        if options.is_screened and not options.size:
            is_users = options.max_orbitals and not options.is_for_chip
            whose = "user" if is_users else "chip" if options.is_for_chip else "default"
            info = replace(info, limited_by=whose)  # type: ignore[arg-type]
        is_automatic = options.is_screened or options.is_recipe
        return replace(info, screened=choice.screened, is_automatic=is_automatic)

    def space(self, choice: Choice) -> ActiveSpace:
        """The active space of a molecule's chosen orbitals."""
        final = replace(choice, orbitals=self.with_true_energies(choice.orbitals))
        # Orbitals that were only picked keep the numbers that `list_orbitals` gives them.
        is_picked = choice.orbitals is self.orbitals
        ranks = final.orbitals.ranks()[np.concatenate(final.indices)] if is_picked else None
        with threads_for(self.method.mol):
            space = molecular_space(self.method, final.parts, self.described(choice), ranks)
        if self.solution is not None and self.info.averaged:
            return replace(space, reference_energy=self.solution.energy)
        return space

    def diagnostics(self, choice: Choice) -> list[Diagnostic]:
        """What the user must be told of an active space."""
        if len(choice.active) == len(self.orbitals):
            return []
        # A screening keeps shells whole, and its orbitals may tie with others by chance.
        is_whole = self.options.is_screened and not self.options.size
        cut = None if is_whole else self.split_shell(choice)
        return [*([cut] if cut else []), *self.caveats]

    def split_shell(self, choice: Choice, unequal: float = 0.1) -> Diagnostic | None:
        """A warning if the space holds more of one orbital than of a degenerate one.

        A small distortion makes rotated orbitals favour one member by less than ``unequal``.
        """
        orbitals = self.orbitals
        energies = orbitals.energies if self.shell_energies is None else self.shell_energies
        active = np.linalg.lstsq(orbitals.coefficients, choice.active_coefficients, rcond=None)[0]
        weights = np.diag(projector := active @ active.T)
        # The difference between the projector's two eigenvalues within each pair of orbitals.
        spread = np.hypot(weights[:, None] - weights, 2 * (projector - np.diag(weights)))
        is_degenerate = np.abs(energies[:, None] - energies) < SAME_LEVEL
        if not (members := np.flatnonzero((is_degenerate & (spread > unequal)).any(axis=0))).size:
            return None
        if choice.description is None:
            return shell_is_held_by(orbitals.occupations[np.union1d(choice.active, members)])
        missing = ", ".join(map(str, members[weights[members].round() == 0]))
        lacks = f": it lacks the orbital{'s' * (',' in missing)} {missing}"
        return _SPLIT_SHELL(remedy=lacks if np.allclose(weights, weights.round()) else "")


def shell_is_held_by(occupations: np.ndarray) -> Diagnostic:
    """The warning of a split shell, given the occupations of an active space that holds it all."""
    return _SPLIT_SHELL(remedy=f": ({occupations.sum()}e,{len(occupations)}o) includes it")


def bare_space(
    method: SCF, parts: Sequence[Orbitals], info: OrbitalInfo, constants: Mapping[str, float]
) -> ActiveSpace:
    """The active orbitals in the field of the frozen ones, without coefficients or dipoles.

    Args:
        method: A PySCF SCF object, which supplies the integrals. It need not have run.
        parts: The frozen orbitals; the active ones, the occupied first; and the empty ones.
        info: What else is known.
        constants: The energies besides the frozen core's.
    """
    core, active, _ = parts
    frozen, one_body, two_body = active_integrals(method, core.coefficients, active.coefficients)
    # Symmetry-forbidden integrals are rounding error, and would add Pauli strings.
    one_body[active.irreps[:, None] != active.irreps] = 0
    two_body[forbidden_integrals(active.irreps)] = 0
    # Not the name of one of qiskit-nature's transformers, which would overwrite the constant.
    constants = {**constants, **({"frozen_core_energy": frozen} if len(core) else {})}
    determinant = DiagonalIntegrals.of(one_body, two_body).energy(active.occupations)
    return ActiveSpace(
        Integrals.restricted(one_body, two_body),
        (int((active.occupations > 0).sum()), int((active.occupations > 1).sum())),
        replace(info, irreps=tuple(active.irreps.tolist())),
        constants,
        orbital_energies=active.energies,
        reference_energy=determinant + sum(constants.values()),
    )


def molecular_space(
    method: SCF, parts: Sequence[Orbitals], info: OrbitalInfo, ranks: np.ndarray | None = None
) -> ActiveSpace:
    """`bare_space` with the orbitals' coefficients, and the dipole about the input's origin.

    Without ``ranks``, the frozen and active orbitals are numbered by energy, and the empty ones
    after them. A pi* orbital then has the same number however many diffuse ones lie below it.
    """
    molecule, (core, active, empty) = method.mol, parts
    if ranks is None:
        energies = np.concatenate([part.energies for part in parts])
        ranks = ranks_by_energy(energies, np.arange(len(energies)) < len(core) + len(active))
    info = replace(
        info,
        ranks=tuple(ranks.tolist()),
        core_coefficients=np.array(core.coefficients),
        coefficients=np.array(active.coefficients),
        virtual_coefficients=np.array(empty.coefficients),
        core_irreps=tuple(core.irreps.tolist()),
        virtual_irreps=tuple(empty.irreps.tolist()),
    )
    position = molecule.intor_symmetric("int1e_r", comp=3)
    components = active.coefficients.T @ position @ active.coefficients
    components[np.abs(components) < 1e-12] = 0  # the rounding error of what symmetry forbids
    fixed = {"nuclear_dipole_moment": molecule.atom_charges() @ molecule.atom_coords()}
    if len(core):
        frozen = core.coefficients
        fixed["frozen_core_dipole"] = 2 * np.einsum("pi,xpi->x", frozen, position @ frozen)
    return replace(
        bare_space(method, parts, info, {"nuclear_repulsion_energy": float(molecule.energy_nuc())}),
        dipoles=tuple(map(Integrals.restricted, components)),
        dipole_constants={name: tuple(vector.tolist()) for name, vector in fixed.items()},
    )


def forbidden_integrals(irreps: np.ndarray) -> np.ndarray:
    """Which of the eightfold packed two-body integrals vanish by symmetry."""
    pairs = (irreps[:, None] ^ irreps)[np.tril_indices(len(irreps))]
    return np.concatenate([pairs[: row + 1] != irrep for row, irrep in enumerate(pairs)])
