"""An active space's orbitals in a PySCF object, and its molecule's space in other orbitals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace, OrbitalInfo, ScreenedState
from qiskit_excited.core.resources import check_scratch_room, memory_limit
from qiskit_excited.molecules.basis import fitting_basis, molecule_of
from qiskit_excited.molecules.canonical import Orbitals, aufbau
from qiskit_excited.molecules.lowdin import carried, full_group
from qiskit_excited.molecules.reference import molecular_space
from qiskit_excited.molecules.scf import keep_in, make_method, mean_potential, tagged
from qiskit_excited.molecules.tda import screened_states

if TYPE_CHECKING:
    from pyscf.df import DF
    from pyscf.gto import Mole
    from pyscf.mcscf.casci import CASBase

# Up to this many basis functions, exact integrals are no slower than fitted ones.
MAX_UNFITTED_FUNCTIONS = 125


class MeanField:
    """The molecule behind an active space, set up for PySCF's CASSCF and its corrections.

    Args:
        space: An active space, or only its ``orbital_info``.
        may_fit: Whether a large basis is to be density-fitted.

    Attributes:
        info: That ``orbital_info``.
        exact: An SCF object with the space's orbitals, which has not run.
        fast: The same, but density-fitted in a large basis.
        orbitals: The frozen, active and empty orbitals, in that order.
        active: Which of them are active.
        is_fitted: Whether ``fast`` is density-fitted.
        group: The largest point group that the molecule has, or nearly has.
        has_levels: Whether the molecule's symmetry makes some states degenerate.
    """

    def __init__(self, space: ActiveSpace | OrbitalInfo, *, may_fit: bool = True) -> None:
        info = space if isinstance(space, OrbitalInfo) else space.orbital_info
        assert info is not None
        molecule, coefficients = molecule_of(info), info.all_coefficients
        # In megabytes: PySCF's own default, unless that is much of the machine's memory.
        molecule.max_memory = min(4000, memory_limit() / 2e6)
        irreps = np.array([*info.core_irreps, *info.irreps, *info.virtual_irreps], dtype=int)
        self.info, self.active = info, info.active
        self.orbitals = Orbitals.of(coefficients, aufbau(len(irreps), molecule.nelec), irreps)
        blocks = {int(irrep): coefficients[:, irreps == irrep] for irrep in np.unique(irreps)}
        self.fast = self.exact = make_method(molecule, info.point_group or "C1", blocks)
        keep_in(self.exact, self.orbitals)
        self.is_fitted = may_fit and molecule.nao > MAX_UNFITTED_FUNCTIONS
        if self.is_fitted:
            self.fast = self.exact.density_fit(with_df=low_rank_fitting(molecule))
        elif molecule.nao <= MAX_UNFITTED_FUNCTIONS or molecule.nao**4 < 1e6 * molecule.max_memory:
            self.exact._eri = molecule.intor("int2e", aosym="s8")
        if self.exact._eri is None:  # PySCF then keeps integrals on disk
            check_scratch_room(32 * molecule.nao**3)
        self.group = full_group(molecule)
        self.has_levels = self.group is not None and self.group.has_degenerate_irreps
        if not isinstance(space, OrbitalInfo):
            self._check_integrals(space.packed.one_body[0])

    def _check_integrals(self, given: np.ndarray, tolerance: float = 2e-3) -> None:
        """A field that a user added would be lost without a word. Fitting changes far less."""
        core, active, _ = (part.coefficients for part in self._parts(self.orbitals))
        own = active.T @ self._fock(2 * core @ core.T) @ active
        if given.shape != own.shape or np.abs(given - own).max() > tolerance:
            raise InputError(
                "the problem's integrals are not those of its molecule and orbitals, from which "
                "orbitals are optimised, and corrections and gradients made; load the problem again"
            )

    def space_in(self, parts: Sequence[Orbitals], info: OrbitalInfo | None = None) -> ActiveSpace:
        """The active space in these frozen, active and empty orbitals."""
        return molecular_space(self.exact, parts, info or self.info)

    def active_space(self, kind: type[CASBase]) -> CASBase:
        """PySCF's ``CASCI`` or ``CASSCF`` of the active space, before it has run."""
        core = self.active.start
        electrons = tuple(count - core for count in self.exact.mol.nelec)
        calculation = kind(self.fast, self.active.stop - core, electrons)
        calculation.chkfile = None
        return calculation

    def screened(self, count: int) -> list[ScreenedState]:
        """What a screening makes of the lowest states, if any orbital is left out."""
        if self.active.stop == len(self.orbitals):
            return []
        return screened_states(self.exact.mol, self.orbitals, count)

    def tagged(self, coefficients: np.ndarray) -> np.ndarray:
        """Orbitals with the irreps of its own, as PySCF takes them."""
        return tagged(replace(self.orbitals, coefficients=np.array(coefficients)))

    def resembling(self, other: OrbitalInfo, least: float = 0.5) -> list[Orbitals] | None:
        """The frozen, active and empty orbitals most like those at a nearby geometry.

        None if some of those have no counterpart of their irrep here, with at least this overlap.
        """
        own, molecule = self.orbitals, self.exact.mol
        wanted = np.array([*other.core_irreps, *other.irreps])
        moved = carried(other.all_coefficients[:, : len(wanted)], molecule_of(other), molecule)
        overlap = own.coefficients.T @ self.exact.get_ovlp() @ moved
        filled, empty, empty_irreps = np.zeros_like(moved), [], []
        for irrep in np.union1d(own.irreps, wanted):
            block, is_wanted = own.coefficients[:, own.irreps == irrep], wanted == irrep
            left, cosines, right = np.linalg.svd(overlap[own.irreps == irrep][:, is_wanted])
            if (cosines > least).sum() < (count := is_wanted.sum()):
                return None
            filled[:, is_wanted] = block @ left[:, :count] @ right
            empty.append(block @ left[:, count:])
            empty_irreps += [irrep] * empty[-1].shape[1]
        irreps = np.array([*wanted, *empty_irreps], dtype=int)
        return self._parts(replace(own, coefficients=np.hstack([filled, *empty]), irreps=irreps))

    def natural(self, coefficients: np.ndarray, density: np.ndarray) -> list[Orbitals]:
        """The frozen, active and empty orbitals: natural ones for a density, the others canonical.

        Each place keeps its irrep, so that a circuit or a mapper made for the space still fits.
        """
        orbitals = replace(self.orbitals, coefficients=np.array(coefficients))
        core, active, empty = self._parts(orbitals)
        overlap = self.fast.get_ovlp()
        in_basis = active.coefficients @ density @ active.coefficients.T
        fock = self._fock(2 * core.coefficients @ core.coefficients.T + in_basis)
        natural = active.canonical(-overlap @ in_basis @ overlap, active.irreps)
        return [core.canonical(fock), natural.with_energies(fock), empty.canonical(fock)]

    def _parts(self, orbitals: Orbitals) -> list[Orbitals]:
        parts = slice(self.active.start), self.active, slice(self.active.stop, None)
        return [orbitals.take(part) for part in parts]

    def _fock(self, density: np.ndarray) -> np.ndarray:
        return self.fast.get_hcore() + mean_potential(self.fast, density)


def low_rank_fitting(molecule: Mole, negligible: float = 1e-13) -> DF:
    """PySCF's density fitting, which is handed each density as a difference of occupied orbitals.

    Exchange then costs in proportion to the density's rank, and not to the size of the basis. In a
    CASSCF that rank is at most twice the number of occupied orbitals. Eigenvalues below the share
    ``negligible`` of the largest are rounding error.
    """
    from pyscf import df, lib

    class LowRankFitting(df.DF):
        def get_jk(
            self,
            dm: np.ndarray,
            hermi: int = 1,
            with_j: bool = True,
            with_k: bool = True,
            *more: object,
            **named: object,
        ) -> tuple[np.ndarray, ...]:
            if hermi != 1 or not (with_j and with_k):
                return super().get_jk(dm, hermi, with_j, with_k, *more, **named)
            shape = np.shape(dm)
            values, vectors = np.linalg.eigh(np.reshape(dm, (-1, *shape[-2:])))
            values[np.abs(values) < negligible * np.abs(values).max(axis=1, keepdims=True)] = 0
            occupations, orbitals = np.vstack([values, -values]).clip(0), np.vstack([vectors] * 2)
            parts = (orbitals * occupations[:, None]) @ orbitals.swapaxes(1, 2)
            parts = lib.tag_array(parts, mo_coeff=orbitals, mo_occ=occupations)
            found = super().get_jk(parts, hermi, with_j, with_k, *more, **named)
            return tuple(np.subtract(*np.split(each, 2)).reshape(shape) for each in found)

    return LowRankFitting(molecule, fitting_basis(molecule))
