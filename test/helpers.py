"""Molecules, mappers and independent answers that many tests share."""

from functools import cache
from math import comb

import numpy as np
from pyscf import fci, gto, mcscf, scf
from qiskit import transpile
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.mappers import (
    BravyiKitaevMapper,
    InterleavedQubitMapper,
    JordanWignerMapper,
    ParityMapper,
)
from qiskit_nature.second_q.operators.symmetric_two_body import unfold
from qiskit_nature.second_q.operators.tensor_ordering import to_chemist_ordering
from scipy.linalg import eigh
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from qiskit_excited import load_problem
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.solvers.registry import METHODS

# The methods that measure energies on an estimator.
MEASURING = [name for name, method in METHODS.items() if not method.only_samples]


def chain(count, spacing):
    return "; ".join(f"H 0 0 {i * spacing}" for i in range(count))


def rectangle(side):
    return f"H 0 0 0; H 1 0 0; H 0 {side} 0; H 1 {side} 0"


WATER = "O 0 0 -0.06990253; H 0 0.75753211 0.51843474; H 0 -0.75753211 0.51843474"
MOLECULES = {
    "h2": (chain(2, 0.735), {}),
    "h2-": (chain(2, 0.735), {"charge": -1}),
    "h3": (chain(3, 1.0), {}),
    "h3+": ("H 0 0 0; H 0.9 0 0; H 0.45 0.7794228634 0", {"charge": 1}),
    "h4": (rectangle(1.5), {}),
    "lih": ("Li 0 0 0; H 0 0 1.6", {"freeze_core": True}),
    "water": (WATER, {"freeze_core": True}),
}
MAPPERS = {
    "jordan-wigner": lambda problem: JordanWignerMapper(),
    "parity": lambda problem: ParityMapper(),
    "parity-reduced": lambda problem: ParityMapper(problem.num_particles),
    "bravyi-kitaev": lambda problem: BravyiKitaevMapper(),
    "interleaved": lambda problem: InterleavedQubitMapper(JordanWignerMapper()),
    "tapered": lambda problem: problem.get_tapered_mapper(JordanWignerMapper()),
    "tapered-parity": lambda problem: problem.get_tapered_mapper(
        ParityMapper(problem.num_particles)
    ),
}
UNTAPERED = [name for name in MAPPERS if not name.startswith("tapered")]


@cache
def molecule(name):
    geometry, options = MOLECULES[name]
    return load_problem(geometry, **options)


def constant_energy(problem):
    return sum(problem.hamiltonian.constants.values())


def full_ci(geometry, k, *, basis="sto-3g", charge=0, spin=None, active_space=None, frozen=0):
    """PySCF's k lowest total energies and multiplicities, from its own SCF and integrals."""
    mol = gto.M(atom=geometry, basis=basis, charge=charge, spin=spin, verbose=0)
    mean_field = scf.RHF(mol).run(conv_tol=1e-12)
    electrons, orbitals = active_space or (mol.nelectron - 2 * frozen, mol.nao - frozen)
    particles = ((electrons + mol.spin) // 2, (electrons - mol.spin) // 2)
    casci = mcscf.CASCI(mean_field, orbitals, particles)
    one_body, core = casci.get_h1eff()
    energies, multiplicities = lowest_roots(one_body, casci.get_h2eff(), particles, k)
    return energies + core, multiplicities


def full_ci_of(problem, k):
    """The same from a problem's own integrals, so that both sides have the same orbitals."""
    integrals = problem.hamiltonian.electronic_integrals.alpha
    two_body = np.asarray(unfold(to_chemist_ordering(integrals["++--"])))
    energies, multiplicities = lowest_roots(
        np.asarray(integrals["+-"]), two_body, problem.num_particles, k
    )
    return energies + constant_energy(problem), multiplicities


def lowest_roots(one_body, two_body, particles, k):
    orbitals = len(one_body)
    size = comb(orbitals, particles[0]) * comb(orbitals, particles[1])
    # The whole matrix, since an iterative solver may itself skip a state.
    order, matrix = fci.direct_spin1.pspace(one_body, two_body, orbitals, particles, np=size)
    # Blocks that symmetry leaves uncoupled are much faster one at a time.
    num_blocks, labels = connected_components(csr_array(np.abs(matrix) > 1e-11))
    roots = []
    for block in range(num_blocks):
        inside = np.flatnonzero(labels == block)
        last = min(k, len(inside)) - 1
        energies, vectors = eigh(matrix[np.ix_(inside, inside)], subset_by_index=[0, last])
        for energy, amplitudes in zip(energies, vectors.T, strict=True):
            vector = np.zeros(size)
            vector[order[inside]] = amplitudes
            roots.append((energy, round(fci.spin_square(vector, orbitals, particles)[1])))
    energies, multiplicities = zip(*sorted(roots)[:k], strict=True)
    return np.array(energies), list(multiplicities)


@cache
def exact(name, k):
    geometry, options = MOLECULES[name]
    frozen = int(options.get("freeze_core", False))
    return full_ci(geometry, k, charge=options.get("charge", 0), frozen=frozen)[0]


def random_operator(num_qubits, num_terms, *, seed, hermitian=True):
    rng = np.random.default_rng(seed)
    labels = ["".join(rng.choice(list("IXYZ"), num_qubits)) for _ in range(num_terms)]
    coeffs = rng.normal(size=num_terms) + (0 if hermitian else 1j * rng.normal(size=num_terms))
    return SparsePauliOp(labels, coeffs)


def random_rotation(num_qubits, rng, *, real):
    while True:
        x, z, *masks = (int(mask) for mask in rng.integers(2**num_qubits, size=4))
        conditions = [(m, int(rng.integers(2))) for m in masks if not (m & x).bit_count() % 2]
        rotation = Rotation.of(x, z, 1j ** (x & z).bit_count() * rng.choice([-1, 1]), conditions)
        if rotation is not None and (rotation.is_real or not real):
            return rotation


class Recording:
    """Passes every job on to a primitive, and keeps its PUBs."""

    def __init__(self, primitive):
        self.primitive, self.jobs = primitive, []

    def __getattr__(self, name):
        return getattr(self.primitive, name)

    def run(self, pubs, **options):
        self.jobs.append(list(pubs))
        return self.primitive.run(self.jobs[-1], **options)

    @property
    def circuits(self):
        return [pub[0] for job in self.jobs for pub in job]

    @classmethod
    def estimator(cls, primitive):
        return type("RecordingEstimator", (cls, BaseEstimatorV2), {})(primitive)

    @classmethod
    def sampler(cls, primitive):
        return type("RecordingSampler", (cls, BaseSamplerV2), {})(primitive)


class StandInClock:
    """The time by which progress is reported. It moves only when a test sets ``now``."""

    def __init__(self, monkeypatch):
        self.now = 0
        for module in "core.progress", "evaluation.jobs":
            monkeypatch.setattr(f"qiskit_excited.{module}.monotonic", lambda: self.now)


def unrolled_cx(circuit):
    """Qiskit's own count of a circuit's two-qubit gates."""
    return transpile(circuit, basis_gates=["u", "cx"], optimization_level=0).num_nonlocal_gates()


def levels(operator):
    return np.linalg.eigvalsh(operator.to_matrix())
