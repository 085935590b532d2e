"""A problem's orbitals in a PySCF object, and other orbitals of the same molecule as a problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace, OrbitalInfo, ScreenedState
from qiskit_excited.core.resources import memory_limit
from qiskit_excited.core.scratch import check_scratch_room
from qiskit_excited.molecules.basis import fitting_basis
from qiskit_excited.molecules.nature import space_of
from qiskit_excited.molecules.orbitals.canonical import Orbitals, canonical_orbitals
from qiskit_excited.molecules.orbitals.determinants import aufbau
from qiskit_excited.molecules.orbitals.overlap import carried
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.molecules.orbitals.scf import make_method, tagged
from qiskit_excited.molecules.problem import molecular_problem
from qiskit_excited.molecules.selection.screening_states import screened_states
from qiskit_excited.molecules.selection.shell_selection import full_group

# Up to this many basis functions, exact integrals are no slower than fitted ones.
_MAX_UNFITTED_FUNCTIONS = 125
# An orbital has a counterpart at another geometry if it overlaps one by more than this.
_SAME_ORBITAL = 0.5
# In hartree: more than density fitting changes an integral.
_SAME_INTEGRALS = 2e-3
# In megabytes, PySCF's own default: what it may hold, unless that is much of the machine's memory.
_PYSCF_MEMORY = 4000


def all_orbitals(info: OrbitalInfo) -> np.ndarray:
    """The coefficients of the frozen, the active and the empty orbitals, side by side."""
    parts = info.core_coefficients, info.coefficients, info.virtual_coefficients
    return np.hstack([part for part in parts if part is not None])


class MeanField:
    """The molecule behind a problem, set up for PySCF's CASSCF and its corrections.

    Args:
        problem: A problem, or only its ``orbital_info``.
        may_fit: Whether a large basis is to be density-fitted.

    Attributes:
        exact: An SCF object with the problem's orbitals, which has not run.
        fast: The same, but density-fitted in a large basis.
        orbitals: The problem's frozen, active and empty orbitals, in that order.
        active: Which of them are active.
        is_fitted: Whether ``fast`` is density-fitted.
        group: The largest point group that the molecule has, or nearly has.
        has_levels: Whether the molecule's symmetry makes some states degenerate.
    """

    def __init__(self, problem: Any, *, may_fit: bool = True) -> None:
        info: OrbitalInfo = getattr(problem, "orbital_info", problem)
        molecule = molecule_of(info)
        molecule.max_memory = min(_PYSCF_MEMORY, memory_limit() / 2e6)
        self.info, coefficients = info, all_orbitals(info)
        irreps = np.array([*info.core_irreps, *info.irreps, *info.virtual_irreps], dtype=int)
        occupations = aufbau(len(irreps), molecule.nelec)
        self.orbitals = Orbitals(coefficients, occupations, irreps, np.zeros(len(irreps)))
        self.active = slice(len(info.core_irreps), len(info.core_irreps) + len(info.irreps))
        blocks = {int(irrep): coefficients[:, irreps == irrep] for irrep in np.unique(irreps)}
        self.exact = make_method(molecule, info.point_group or "C1", blocks)
        self.exact.mo_coeff, self.exact.mo_occ = tagged(self.orbitals), occupations.astype(float)
        self.exact.mo_energy = self.orbitals.energies
        self.is_fitted = may_fit and molecule.nao > _MAX_UNFITTED_FUNCTIONS
        self.fast = self.exact
        if self.is_fitted:
            from qiskit_excited.molecules.orbitals.fitting import LowRankFitting

            fitting = LowRankFitting(molecule, fitting_basis(molecule))
            self.fast = self.exact.density_fit(with_df=fitting)
        elif molecule.nao <= _MAX_UNFITTED_FUNCTIONS or molecule.nao**4 < 1e6 * molecule.max_memory:
            self.exact._eri = molecule.intor("int2e", aosym="s8")
        if self.is_fitted or self.exact._eri is None:  # PySCF then keeps integrals on disk
            check_scratch_room(32 * molecule.nao**3)
        self.group = full_group(molecule)
        self.has_levels = self.group is not None and self.group.has_degenerate_irreps
        if problem is not info:
            self._check_integrals(problem)

    def _check_integrals(self, problem: Any) -> None:
        """A field that a user added to the Hamiltonian would be lost without a word."""
        core, active = (
            self.orbitals.coefficients[:, p] for p in (slice(self.active.start), self.active)
        )
        coulomb, exchange = self.fast.get_jk(self.fast.mol, 2 * core @ core.T)
        own = active.T @ (self.fast.get_hcore() + coulomb - exchange / 2) @ active
        given = space_of(problem).packed.one_body[0]
        if given.shape != own.shape or np.abs(given - own).max() > _SAME_INTEGRALS:
            raise InputError(
                "the problem's integrals are not those of its molecule and orbitals, from which "
                "orbitals are optimised, and corrections and gradients made; load the problem again"
            )

    def space_in(
        self, orbitals: list[Orbitals] | None = None, info: OrbitalInfo | None = None
    ) -> ActiveSpace:
        """The active space in these frozen, active and empty orbitals, or else in its own."""
        parts = np.split(
            np.arange(len(self.orbitals.irreps)), [self.active.start, self.active.stop]
        )
        core, active, empty = orbitals or map(self.orbitals.take, parts)
        return space_of(molecular_problem(self.exact, core, active, empty, info or self.info))

    def active_space(self, kind: Any) -> Any:
        """PySCF's ``CASCI`` or ``CASSCF`` of the problem's active space, before it has run."""
        core = self.active.start
        electrons = tuple(count - core for count in self.exact.mol.nelec)
        calculation = kind(self.fast, self.active.stop - core, electrons)
        calculation.chkfile = None
        return calculation

    def screened(self, count: int) -> list[ScreenedState]:
        """What a screening makes of the lowest states, if any orbital is left out."""
        if self.active.stop == len(self.orbitals.irreps):
            return []
        return screened_states(self.exact, self.orbitals, count)

    def tagged(self, coefficients: np.ndarray) -> np.ndarray:
        """Orbitals with the irreps of the problem's own, as PySCF takes them."""
        return tagged(replace(self.orbitals, coefficients=np.array(coefficients)))

    def resembling(self, other: OrbitalInfo) -> list[Orbitals] | None:
        """The frozen, active and empty orbitals most like those at a nearby geometry.

        None if some of those have no counterpart of their irrep here.
        """
        own, molecule = self.orbitals, self.exact.mol
        wanted = np.array([*other.core_irreps, *other.irreps])
        moved = carried(all_orbitals(other)[:, : len(wanted)], molecule_of(other), molecule)
        overlap = own.coefficients.T @ self.exact.get_ovlp() @ moved
        filled, empty, empty_irreps = np.zeros_like(moved), [], []
        for irrep in np.union1d(own.irreps, wanted):
            block, is_wanted = own.coefficients[:, own.irreps == irrep], wanted == irrep
            left, cosines, right = np.linalg.svd(overlap[own.irreps == irrep][:, is_wanted])
            if (cosines > _SAME_ORBITAL).sum() < (count := is_wanted.sum()):
                return None
            filled[:, is_wanted] = block @ left[:, :count] @ right
            empty.append(block @ left[:, count:])
            empty_irreps += [irrep] * empty[-1].shape[1]
        irreps = np.array([*wanted, *empty_irreps], dtype=int)
        found = replace(own, coefficients=np.hstack([filled, *empty]), irreps=irreps)
        indices = np.split(np.arange(len(irreps)), [self.active.start, self.active.stop])
        return [found.take(part) for part in indices]

    def natural(self, coefficients: np.ndarray, density: np.ndarray) -> list[Orbitals]:
        """The frozen, active and empty orbitals: natural ones for a density, the others canonical.

        Each place keeps its irrep, so that a circuit or a mapper made for the problem still fits.
        """
        coefficients, active = np.asarray(coefficients), self.active
        core, within = coefficients[:, : active.start], coefficients[:, active]
        in_basis = within @ density @ within.T
        coulomb, exchange = self.fast.get_jk(self.fast.mol, 2 * core @ core.T + in_basis)
        fock, overlap = self.fast.get_hcore() + coulomb - exchange / 2, self.fast.get_ovlp()
        parts = []
        for part, operator in (
            (slice(active.start), fock),
            (active, -overlap @ in_basis @ overlap),
            (slice(active.stop, None), fock),
        ):
            irreps, rotated = self.orbitals.irreps[part], np.array(coefficients[:, part])
            for irrep in np.unique(irreps):
                block, alike = rotated[:, irreps == irrep], irreps[irreps == irrep]
                rotated[:, irreps == irrep] = canonical_orbitals(
                    operator, block, 0 * alike, alike
                ).coefficients
            energies = np.einsum("pi,pi->i", rotated, fock @ rotated)
            parts.append(Orbitals(rotated, self.orbitals.occupations[part], irreps, energies))
        return parts
