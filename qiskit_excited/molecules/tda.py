"""A cheap classical look at a molecule's low states, to learn which orbitals they use.

It is the Tamm-Dancoff approximation to time-dependent DFT. PySCF supplies the Kohn-Sham orbitals,
the integrals and the kernel. Each irrep's matrix is small enough to diagonalise whole, which is
many times faster than PySCF's iterations here, and cannot skip a state.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_excited.core.orbitals import ScreenedState, same_irrep
from qiskit_excited.core.progress import report_stage
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.molecules.basis import fitting_basis
from qiskit_excited.molecules.canonical import TIE_DECIMALS, Orbitals
from qiskit_excited.molecules.scf import MAX_SERIAL_CASSCF_FUNCTIONS, fix_occupations, threads_for

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.scf.hf import SCF

# With less exact exchange Rydberg states fall too low, and with more the triplets do.
_EXACT_EXCHANGE = 0.4
FUNCTIONAL = f"{_EXACT_EXCHANGE}*HF + {1 - _EXACT_EXCHANGE}*LDA, VWN"


class Wanted(NamedTuple):
    """The k lowest states of a multiplicity and an irrep, of which None stands for any."""

    k: int
    multiplicity: int | None
    irrep: str | None
    irrep_names: Mapping[int, str]

    def among(self, states: Iterable[ScreenedState]) -> list[ScreenedState]:
        """Those that may be of this kind, however high they lie."""
        return [state for state in states if self.allows(state.multiplicity, state.irrep)]

    def allows(self, multiplicity: int | None, irrep: int) -> bool:
        """Whether a state may be of this kind. Its multiplicity may be unknown."""
        has_spin = None in (multiplicity, self.multiplicity) or multiplicity == self.multiplicity
        return has_spin and (self.irrep is None or same_irrep(self.irrep_names[irrep], self.irrep))

    def num_excited(self, spin: int, irrep: int) -> int:
        """How many of the k are not the SCF's own state, which has this spin and irrep."""
        return self.k - self.allows(spin + 1, irrep)


class _Excitations(NamedTuple):
    """Single excitations of one spin: from ``occupied[:, holes]`` to ``empty[:, particles]``."""

    spin: int
    occupied: np.ndarray
    empty: np.ndarray
    holes: np.ndarray
    particles: np.ndarray
    gaps: np.ndarray


def screened_states(
    molecule: Mole, orbitals: Orbitals, count: int, frozen: int = 0
) -> list[ScreenedState]:
    """The lowest ``count`` excited states of each spin and irrep, sorted by energy.

    Args:
        molecule: One whose symmetry `make_method` has set.
        orbitals: Its orbitals, whose occupation of each irrep is kept.
        count: How many states to keep of each.
        frozen: How many of the lowest orbitals give up no electron.
    """
    report_stage("Screening the low states")
    states, is_closed = [], not molecule.spin
    # NumPy's threads and PySCF's would take turns, each waiting busily while the others work.
    with threads_for(molecule, MAX_SERIAL_CASSCF_FUNCTIONS), single_threaded_blas():
        method = _kohn_sham(molecule, orbitals)
        kernel, spins = _kernel(method), range(1 if is_closed else 2)
        for irrep in range(2 ** int(orbitals.irreps.max()).bit_length()):
            by_spin = [_excitations(method, orbitals, spin, irrep, frozen) for spin in spins]
            by_spin, label = [e for e in by_spin if e.gaps.size], irrep ^ orbitals.state_irrep
            for multiplicity, matrix in _matrices(method, kernel, by_spin, is_closed=is_closed):
                energies, vectors = np.linalg.eigh(matrix)
                for energy, vector in zip(energies[:count].tolist(), vectors.T, strict=False):
                    pairs = _transition_orbitals(by_spin, vector)
                    states.append(ScreenedState(energy, multiplicity, label, *pairs))
    return sorted(states, key=lambda state: round(state.excitation_energy, TIE_DECIMALS))


def _kohn_sham(molecule: Mole, orbitals: Orbitals) -> SCF:
    """Density-fitted Kohn-Sham orbitals, with one set for each spin."""
    from pyscf import dft

    kind = dft.uks_symm.UKS if molecule.spin else dft.rks_symm.RKS
    method = kind(molecule, xc=FUNCTIONAL).density_fit(fitting_basis(molecule))
    # PySCF's second coarsest grid moves these states by about 0.01 eV.
    method.chkfile, method.conv_tol, method.grids.level = None, 1e-8, 1
    fix_occupations(method, orbitals)
    filled = [orbitals.coefficients[:, orbitals.occupations > spin] for spin in (0, 1)]
    densities = np.array([each @ each.T for each in filled])
    # A run that has not quite converged still shows which orbitals matter.
    method.kernel(densities if molecule.spin else densities.sum(axis=0))
    return method


def _excitations(
    method: SCF,
    reference: Orbitals,
    spin: int,
    irrep: int,
    frozen: int,
    most: int = 2500,
    window: float = 3.0,
) -> _Excitations:
    """The ``most`` with the smallest gaps. Those ``window`` hartree higher hardly mix in."""
    arrays = method.mo_coeff, method.mo_occ, method.mo_energy
    coefficients, occupations, energies = (a[spin] if method.mol.spin else a for a in arrays)
    overlaps = (reference.coefficients.T @ method.get_ovlp() @ coefficients) ** 2
    irreps = reference.irreps[overlaps.argmax(axis=0)]
    occupied = np.flatnonzero(occupations > 0)
    occupied = occupied[np.argsort(energies[occupied], kind="stable")][frozen:]
    empty = np.flatnonzero(occupations == 0)
    gaps = energies[empty] - energies[occupied, None]
    is_allowed = (irreps[occupied, None] ^ irreps[empty]) == irrep
    holes, particles = np.nonzero(is_allowed & (gaps < gaps.min(initial=np.inf) + window))
    kept = np.argsort(gaps[holes, particles], kind="stable")[:most]
    holes, particles = holes[kept], particles[kept]
    used_holes, hole_indices = np.unique(holes, return_inverse=True)
    used_particles, particle_indices = np.unique(particles, return_inverse=True)
    columns = np.asarray(coefficients)
    return _Excitations(
        spin,
        columns[:, occupied[used_holes]],
        columns[:, empty[used_particles]],
        hole_indices,
        particle_indices,
        gaps[holes, particles],
    )


def _kernel(method: SCF) -> np.ndarray:
    """The functional's second derivatives times the weights, as (spin, spin, grid point)."""
    from pyscf.dft import numint

    density = np.asarray(method.make_rdm1())
    by_spin = density if method.mol.spin else [density / 2] * 2
    rho = [
        np.concatenate([numint.eval_rho(method.mol, ao, each) for _, ao in _on_grid(method)])
        for each in by_spin
    ]
    derivatives = method._numint.eval_xc_eff(FUNCTIONAL, np.array(rho), deriv=2, xctype="LDA")[2]
    return derivatives[:, 0, :, 0] * method.grids.weights


def _on_grid(method: SCF, at_once: int = 4000) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(0, len(method.grids.coords), at_once):
        points = slice(start, start + at_once)
        yield points, method.mol.eval_gto("GTOval", method.grids.coords[points])


def _matrices(
    method: SCF, kernel: np.ndarray, by_spin: list[_Excitations], *, is_closed: bool
) -> list[tuple[int | None, np.ndarray]]:
    """``A[ia,jb] = gap + (ia|jb) + (ia|f|jb) - c (ij|ab)``, with the last term within one spin.

    A closed shell's matrix falls into one for singlets and one for triplets.
    """
    if not by_spin:
        return []
    fitted = np.hstack(
        [_fitted(method, e.occupied, e.empty)[:, e.holes, e.particles] for e in by_spin]
    )
    coulomb = fitted.T @ fitted
    spins = np.concatenate([np.full(len(each.gaps), each.spin) for each in by_spin])
    same, opposite = np.zeros_like(coulomb), np.zeros_like(coulomb)
    for points, ao in _on_grid(method):
        products = np.hstack(
            [(ao @ e.occupied)[:, e.holes] * (ao @ e.empty)[:, e.particles] for e in by_spin]
        )
        same += (products.T * kernel[spins, spins, points]) @ products
        opposite += (products.T * kernel[0, 1, points]) @ products
    for each in by_spin:
        block = np.ix_(spins == each.spin, spins == each.spin)
        same[block] += np.diag(each.gaps) - _EXACT_EXCHANGE * _exchange(method, each)
    if is_closed:
        return [(1, same + opposite + 2 * coulomb), (3, same - opposite)]
    return [(None, coulomb + np.where(spins[:, None] == spins, same, opposite))]


def _fitted(method: SCF, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The three-centre factors ``[L, p, q]`` of the two-electron integrals."""
    from pyscf import lib

    return np.concatenate([left.T @ lib.unpack_tril(f) @ right for f in method.with_df.loop()])


def _exchange(method: SCF, excitations: _Excitations) -> np.ndarray:
    _, occupied, empty, holes, particles, _ = excitations
    among_occupied, among_empty = _fitted(method, occupied, occupied), _fitted(method, empty, empty)
    matrix = np.zeros((len(holes), len(holes)))
    for hole in range(occupied.shape[1]):
        rows = holes == hole
        integrals = np.tensordot(among_occupied[:, hole], among_empty[:, particles[rows]], (0, 0))
        matrix[rows] = integrals[holes, :, particles].T
    return matrix


def _transition_orbitals(
    by_spin: list[_Excitations], vector: np.ndarray, least_weight: float = 1e-3
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, holes and particles of the natural transition orbitals of both spins."""
    weights, holes, particles = [], [], []
    ends = np.cumsum([len(each.gaps) for each in by_spin])
    for each, part in zip(by_spin, np.split(vector, ends[:-1]), strict=True):
        amplitudes = np.zeros((each.occupied.shape[1], each.empty.shape[1]))
        amplitudes[each.holes, each.particles] = part
        left, values, right = np.linalg.svd(amplitudes, full_matrices=False)
        kept = values**2 > least_weight
        weights.append(values[kept] ** 2)
        holes.append(each.occupied @ left[:, kept])
        particles.append(each.empty @ right[kept].T)
    return np.concatenate(weights), np.hstack(holes), np.hstack(particles)
