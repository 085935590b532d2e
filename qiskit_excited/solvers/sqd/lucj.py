"""One layer of the local unitary cluster Jastrow (LUCJ) ansatz, fitted by ffsim to CCSD."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from scipy.linalg import expm

from qiskit_excited.core.bits import bit_table, set_bits
from qiskit_excited.core.checks import require_extra
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.progress import report_stage
from qiskit_excited.evaluation.bit_strings import BitStringSource
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.sqd.plan import determinants_of

Arrays = tuple[np.ndarray, ...]

# Amplitudes are rounded, so that the last bits of the integrals cannot change the circuits.
_DECIMALS = 5
_CCSD_FAILED = Code(
    "ccsd-not-converged",
    "CCSD did not converge, as is common for stretched bonds, so the circuits take their "
    "amplitudes from perturbation theory; that changes only which determinants they propose",
)


def lucj_circuits(
    system: ElectronicSystem, references: np.ndarray, source: BitStringSource
) -> tuple[list[QuantumCircuit], str]:
    """The lowest determinant's layer on each reference, in standard gates, and its description."""
    report_stage("Making circuits")
    require_extra("sqd", "making SQD's circuits", "give your own samples (--samples) or circuits")
    from ffsim import qiskit as gates

    size, lowest = system.num_orbitals, determinants_of(system.blocks[0].starts[0])[0]
    coupled, is_closed = source.coupled_orbitals(size), lowest >> size == lowest % (1 << size)

    def fit() -> list:
        amplitudes = cluster_amplitudes(system, lowest)
        layer = _fitted_layer(amplitudes, coupled, is_closed)
        return [[[a.real.tolist(), a.imag.tolist()] for a in layer], amplitudes.source]

    # A journal keeps the layer as JSON, so that a resumed run sends the same circuits.
    key = [*system.particles, *system.integrals.one_body[0].diagonal().real.tolist()]
    layer, origin = source.planned(key, fit)
    first, couplings, last = (np.array(real) + 1j * np.array(imag) for real, imag in layer)
    circuits = [QuantumCircuit(2 * size) for _ in references]
    for circuit, reference in zip(circuits, references.tolist(), strict=True):
        occupied = set_bits(reference % (1 << size)), set_bits(reference >> size)
        for gate in (
            gates.PrepareSlaterDeterminantJW(size, occupied, tuple(first)),
            gates.DiagCoulombEvolutionJW(size, tuple(couplings.real), time=-1),
            gates.OrbitalRotationJW(size, tuple(last)),
        ):
            circuit.compose(gate.definition, inplace=True)
    return circuits, f"LUCJ from {origin}"


def _fitted_layer(amplitudes: Amplitudes, coupled: Sequence[int], is_closed: bool) -> Arrays:
    """``W^+``, ``J`` and ``K`` of ``K exp(i sum_pq J_pq n_p n_q / 2) W^+``, for each spin or pair.

    They come closest to the amplitudes with the couplings that a chip has. The largest term of the
    amplitudes' exact factorisation would hardly leave the reference.

    Args:
        coupled: The orbitals whose up and down qubits may be coupled.
        is_closed: Whether both spins fill the same orbitals.
    """
    import ffsim

    (orbitals, singles, doubles, _), size = amplitudes, amplitudes.orbitals.shape[-1]
    line, rungs = [(p, p + 1) for p in range(size - 1)], [(p, p) for p in coupled]
    # More steps change the samples little. With few orbitals the references hold nearly every
    # string, and the fit is not worth the seconds that JAX takes to compile it.
    fit: dict[str, Any] = {"optimize": True, "options": {"maxiter": 50}} if size >= 5 else {}
    if not doubles[1].any():
        rotation, couplings = np.eye(size), np.zeros((3, size, size))
        final = np.array([_rotation(each) for each in singles])
    elif is_closed:
        symmetric = (doubles[1] + doubles[1].transpose(1, 0, 3, 2)) / 2
        closed = ffsim.UCJOpSpinBalanced.from_t_amplitudes(
            symmetric, t1=singles[0], n_reps=1, interaction_pairs=(line, rungs), **fit
        )
        rotation, final = closed.orbital_rotations[0], np.asarray(closed.final_orbital_rotation)
        couplings = closed.diag_coulomb_mats[0, [0, 1, 0]]
    else:
        layer = ffsim.UCJOpSpinUnbalanced.from_t_amplitudes(
            doubles, t1=singles, n_reps=(1, 0), interaction_pairs=(line, rungs, line), **fit
        )
        rotation, final = layer.orbital_rotations[0], np.asarray(layer.final_orbital_rotation)
        couplings = layer.diag_coulomb_mats[0]
    return (orbitals @ rotation).conj().swapaxes(1, 2), couplings, orbitals @ final @ rotation


def _rotation(singles: np.ndarray) -> np.ndarray:
    """``exp(t1 - t1^+)`` on the orbitals."""
    filled, empty = singles.shape
    generator = np.zeros((filled + empty,) * 2)
    generator[filled:, :filled] = singles.T
    return np.asarray(expm(generator - generator.T))


class Amplitudes(NamedTuple):
    """Amplitudes as PySCF's UCCSD gives them.

    Attributes:
        orbitals: For each spin, a permutation matrix whose first columns are the filled orbitals.
        singles: For up and for down.
        doubles: For up-up, up-down and down-down.
        source: ``"CCSD"``, or what took its place.
    """

    orbitals: np.ndarray
    singles: tuple
    doubles: tuple
    source: str


def cluster_amplitudes(system: ElectronicSystem, determinant: int, cycles: int = 60) -> Amplitudes:
    """Those of CCSD, or else of perturbation theory. Both spins get the spin-up integrals."""
    size, particles, integrals = system.num_orbitals, system.particles, system.integrals
    occupied = bit_table(np.array([determinant], np.uint64), 2 * size).reshape(2, size)
    orders = np.argsort(1 - occupied, axis=1, kind="stable")
    orbitals = np.array([np.eye(size)[:, order] for order in orders])
    one = np.real(integrals.one_body[0])
    two = np.real(integrals.two_body[0]) if integrals.two_body else np.zeros((size,) * 4)
    amplitudes, source = _perturbative(one, two, occupied), "perturbation theory"
    # PySCF's CCSD needs an excitation of each spin.
    if min(particles) and max(particles) < size and find_spec("pyscf"):
        if (found := _ccsd(one, two, orbitals, particles, amplitudes, cycles)) is not None:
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
    cycles: int,
) -> tuple[Arrays, Arrays] | None:
    """PySCF's UCCSD on given integrals; None if it fails."""
    from pyscf import ao2mo, gto, lib, scf
    from pyscf.cc.uccsd import UCCSD

    size, molecule = len(one), gto.M(verbose=0)
    molecule.nelec, molecule.incore_anyway = particles, True
    # No SCF is run. This object only hands the integrals and the determinant to CCSD.
    mean_field = scf.uhf.UHF(molecule)
    mean_field.get_hcore, mean_field.get_ovlp = lambda *_: one, lambda *_: np.eye(size)
    mean_field._eri = ao2mo.restore(8, np.ascontiguousarray(two), size)
    mean_field.mo_coeff = orbitals
    mean_field.mo_occ = np.array([np.arange(size) < count for count in particles], float)
    solver = UCCSD(mean_field)
    solver.conv_tol, solver.conv_tol_normt = 1e-5, 1e-3  # ample to propose determinants
    solver.max_cycle, solver.incore_complete, solver.async_io = cycles, True, False
    with np.errstate(all="ignore"), lib.with_omp_threads(1):
        try:
            solver.kernel(*start)
        except (np.linalg.LinAlgError, ValueError):  # its extrapolation has met NaN
            return None
    # An amplitude above 2 shows that CCSD has run away, or has found an excited solution.
    largest = max(np.abs(each).max(initial=0) for each in (*solver.t1, *solver.t2))
    return (solver.t1, solver.t2) if solver.converged and largest < 2 else None
