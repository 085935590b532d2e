"""Coupled-cluster amplitudes on the lowest determinant, from which the circuits are made."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.core.bits import bit_table
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.fermions.system import ElectronicSystem

Arrays = tuple[np.ndarray, ...]

# The circuits only propose determinants, so these are ample. The first is in hartree.
_ENERGY_TOLERANCE, _AMPLITUDE_TOLERANCE = 1e-5, 1e-3
_MAX_CYCLES = 60
# A larger amplitude shows that CCSD has run away, or has found an excited solution.
_LARGEST_AMPLITUDE = 2.0
# Amplitudes are rounded, so that the last bits of the integrals cannot change the circuits.
_DECIMALS = 5
_FALLBACK = "perturbation theory"
_CCSD_FAILED = Code(
    "ccsd-not-converged",
    "CCSD did not converge, as is common for stretched bonds, so the circuits take their "
    "amplitudes from perturbation theory; that changes only which determinants they propose",
)


class Amplitudes(NamedTuple):
    """Amplitudes as PySCF's UCCSD gives them.

    Attributes:
        orbitals: For each spin, a permutation matrix whose first columns are the filled orbitals.
        singles: For up and for down.
        doubles: For up-up, up-down and down-down.
        source: ``"CCSD"``, or what took its place.
    """

    orbitals: np.ndarray
    singles: Arrays
    doubles: Arrays
    source: str


def cluster_amplitudes(system: ElectronicSystem, determinant: np.uint64) -> Amplitudes:
    """Those of CCSD, or else of perturbation theory. Both spins get the spin-up integrals."""
    size, particles, integrals = system.num_orbitals, system.particles, system.integrals
    occupied = bit_table(np.array([determinant]), 2 * size).reshape(2, size)
    orders = np.argsort(1 - occupied, axis=1, kind="stable")
    orbitals = np.array([np.eye(size)[:, order] for order in orders])
    one = np.real(integrals.one_body[0])
    two = np.real(integrals.two_body[0]) if integrals.two_body else np.zeros((size,) * 4)
    amplitudes, source = _perturbative(one, two, occupied), _FALLBACK
    # PySCF's CCSD needs an excitation of each spin.
    if min(particles) and max(particles) < size and find_spec("pyscf"):
        if (found := _ccsd(one, two, orbitals, particles, amplitudes)) is not None:
            amplitudes, source = found, "CCSD"
        else:
            report(_CCSD_FAILED())
    singles, doubles = (tuple(t.round(_DECIMALS) + 0.0 for t in part) for part in amplitudes)
    return Amplitudes(orbitals, singles, doubles, source)


def _perturbative(one: np.ndarray, two: np.ndarray, occupied: np.ndarray) -> tuple[Arrays, Arrays]:
    """MP2's amplitudes, written as the mixing angles of two levels so that they need no gap."""

    def angle(coupling: np.ndarray, gap: np.ndarray) -> np.ndarray:
        angles = -np.arctan2(2 * coupling, np.abs(gap)) / 2
        return np.asarray(angles * (np.abs(coupling) > 10.0**-_DECIMALS))

    coulomb = one + np.einsum("pqii,i->pq", two, occupied.sum(axis=0))
    singles, gaps = [], []
    excitations = [(np.flatnonzero(own), np.flatnonzero(own == 0)) for own in occupied]
    for own, (filled, empty) in zip(occupied, excitations, strict=True):
        fock = coulomb - np.einsum("piiq,i->pq", two, own)
        gaps.append(fock.diagonal()[empty] - fock.diagonal()[filled, None])
        singles.append(angle(fock[np.ix_(filled, empty)], gaps[-1]))
    doubles = []
    for first, second in (0, 0), (0, 1), (1, 1):
        coupling = two[np.ix_(*excitations[first], *excitations[second])].swapaxes(1, 2)
        if first == second:
            coupling = coupling - coupling.swapaxes(2, 3)
        doubles.append(angle(coupling, gaps[first][:, None, :, None] + gaps[second][:, None]))
    return tuple(singles), tuple(doubles)


def _ccsd(
    one: np.ndarray,
    two: np.ndarray,
    orbitals: np.ndarray,
    particles: tuple[int, int],
    start: tuple[Arrays, Arrays],
) -> tuple[Arrays, Arrays] | None:
    """PySCF's UCCSD on given integrals; None if it fails."""
    from pyscf import ao2mo, gto, lib, scf
    from pyscf.cc.uccsd import UCCSD

    size, molecule = len(one), gto.M(verbose=0)
    molecule.nelec, molecule.incore_anyway = particles, True
    # No SCF is run. This object only hands the integrals and the determinant to CCSD.
    mean_field: Any = scf.uhf.UHF(molecule)
    mean_field.get_hcore, mean_field.get_ovlp = lambda *_: one, lambda *_: np.eye(size)
    mean_field._eri = ao2mo.restore(8, np.ascontiguousarray(two), size)
    mean_field.mo_coeff = orbitals
    mean_field.mo_occ = np.array([np.arange(size) < count for count in particles], float)
    solver = UCCSD(mean_field)
    solver.conv_tol, solver.conv_tol_normt = _ENERGY_TOLERANCE, _AMPLITUDE_TOLERANCE
    solver.max_cycle, solver.incore_complete, solver.async_io = _MAX_CYCLES, True, False
    with (
        np.errstate(all="ignore"),
        lib.with_omp_threads(1),
    ):
        try:
            solver.kernel(*start)
        except (np.linalg.LinAlgError, ValueError):  # its extrapolation has met NaN
            return None
    largest = max(np.abs(each).max(initial=0) for each in (*solver.t1, *solver.t2))
    return (solver.t1, solver.t2) if solver.converged and largest < _LARGEST_AMPLITUDE else None
