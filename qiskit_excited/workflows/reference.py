"""Reference energies from PySCF's full configuration interaction (FCI) on a problem's integrals.

Davidson's method can skip a root whose symmetry is absent from its starting vectors. So each irrep
is solved separately: by dense diagonalisation where it is small, and otherwise by Davidson's method
with extra roots and randomised starting vectors.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from qiskit_nature.second_q.problems import ElectronicStructureProblem, LatticeModelProblem
from scipy.linalg import eigh
from scipy.optimize import linear_sum_assignment

from qiskit_excited.core.errors import ExcitedStatesError, InputError, ProblemTooLargeError
from qiskit_excited.core.irreps import same_irrep
from qiskit_excited.core.resources import memory_limit, single_threaded_blas
from qiskit_excited.fermions.size import MAX_IRREPS, estimate_memory
from qiskit_excited.fermions.system import ElectronicSystem, checked_shape
from qiskit_excited.molecules.lattice import Model, read_model
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.results.spectrum_state import active_space_energy

# Dense diagonalisation cannot skip a root, and up to this many determinants it is affordable.
DENSE_LIMIT = 2000
# A whole model is diagonalised as one complex matrix, which on this many qubits takes 0.3 GB.
_DENSE_QUBITS = 12
# Davidson's method gains little once the roots are more than a quarter of the determinants.
_DETERMINANTS_PER_ROOT = 4
# The highest roots of a Davidson run are the least reliable, so this many more are computed.
_EXTRA_ROOTS = 3
# Starting vectors are eigenvectors among this many determinants, which are cheap to diagonalise.
_START_DETERMINANTS = 600
# The norm of the random part of a starting vector: enough to seed every symmetry, well below 1.
_START_NOISE = 0.2
# In hartree. Davidson's method converges far below the digits that the tables show.
_DAVIDSON_TOLERANCE = 1e-10
# In hartree. Two components of a multiplet agree within this, with room for Davidson's error.
_SAME_ROOT_TOLERANCE = 1e-7
# Far above PySCF's defaults, since nearly degenerate roots converge slowly.
_DAVIDSON_MAX_CYCLES, _DAVIDSON_MAX_SPACE = 1000, 40
# In hartree. It keeps the preconditioner finite where a root equals a diagonal element.
_LEVEL_SHIFT = 1e-3


def with_exact(
    spectrum: Spectrum, problem: ElectronicStructureProblem | LatticeModelProblem
) -> Spectrum:
    """The spectrum with each state's ``exact_energy``.

    The n-th state is paired with the n-th root, so that a skipped state shows as an error.
    Optimised orbitals replace the problem's own.
    """
    problem = problem if spectrum._solved is None else spectrum._solved.problem
    options, k = spectrum.run["options"], len(spectrum.states)
    if isinstance(problem, LatticeModelProblem):
        model = read_model(problem, spectrum.run["input"]["num_particles"])
        roots = model.scale * _model_energies(model, k, options["multiplicity"])
    elif spectrum.states[0].uncorrected_energy is not None:
        roots = _roots_of_corrected(spectrum, problem)
    else:
        roots = exact_energies(problem, k, options["multiplicity"], options["irrep"])
    by_index = {i: root for i, root in enumerate(roots.tolist()) if not math.isnan(root)}
    states = (replace(s, exact_energy=by_index.get(i)) for i, s in enumerate(spectrum.states))
    if (ground := spectrum.ground_state) is not None and not isinstance(
        problem, LatticeModelProblem
    ):
        ground = replace(ground, exact_energy=float(exact_energies(problem, 1)[0]))
    return replace(spectrum, states=tuple(states), ground_state=ground)


def exact_energies(
    problem: ElectronicStructureProblem,
    k: int,
    multiplicity: int | None = None,
    irrep: str | None = None,
) -> np.ndarray:
    """The k lowest total energies of this multiplicity and irrep, or all if there are fewer.

    >>> from qiskit_excited import load_problem
    >>> exact_energies(load_problem("H 0 0 0; H 0 0 0.735"), 2, multiplicity=1).round(6)
    array([-1.137306, -0.162753])
    """
    check_fci_size(problem)
    system = ElectronicSystem(problem, is_sparse=True)
    if not system.integrals.is_restricted or not system.hamiltonian.is_real:
        raise InputError("the FCI reference needs real integrals, the same for both spins")
    alpha, beta = system.particles
    if multiplicity is not None:
        alpha, beta = (alpha + beta + multiplicity - 1) // 2, (alpha + beta - multiplicity + 1) // 2
    blocks = [
        _IrrepRoots(
            _Sector(system, (alpha, beta), label),
            None if multiplicity is None else _Sector(system, (alpha + 1, beta - 1), label),
        )
        for label in np.unique(_determinant_labels(system, (alpha, beta))).tolist()
        if irrep is None or same_irrep(system.irrep(label), irrep)
    ]
    incomplete = blocks
    with single_threaded_blas():
        while incomplete:
            for block in incomplete:
                block.extend(math.ceil(k / len(blocks)))
            lowest = np.sort(np.concatenate([block.roots for block in blocks]))[:k]
            needed = lowest[-1] if len(lowest) == k else np.inf
            incomplete = [block for block in blocks if block.complete_below < needed]
    constant = sum(problem.hamiltonian.constants.values()) + np.real(system.integrals.constant)
    return lowest + constant if blocks else np.zeros(0)


def check_fci_size(problem: ElectronicStructureProblem) -> None:
    """Raise an error if the reference would not fit in the memory."""
    particles, num_orbitals = checked_shape(problem)
    if estimate_memory(num_orbitals, particles, MAX_IRREPS) > memory_limit():
        raise ProblemTooLargeError(
            f"{sum(particles)} electrons in {num_orbitals} orbitals are too many for the FCI "
            "reference (--exact) in this machine's memory"
        )


def _roots_of_corrected(spectrum: Spectrum, problem: ElectronicStructureProblem) -> np.ndarray:
    """For each state, a root of its own spin and irrep near its uncorrected energy.

    A correction picks the lowest from among more states, so their index no longer tells the root.
    """
    states = spectrum.states
    spare = spectrum.run.get("correction", {}).get("states", len(states)) - len(states)
    terms = [(state.multiplicity, state.irrep) for state in states]
    paired = np.full(len(states), np.nan)
    for term in set(terms):
        indices = np.flatnonzero([each == term for each in terms])
        count = len(indices) if term[0] else len(states)
        roots = exact_energies(problem, count + spare, *term)
        energies = np.array([active_space_energy(states[index]) for index in indices])
        rows, columns = linear_sum_assignment((energies[:, None] - roots) ** 2)
        paired[indices[rows]] = roots[columns]
    return paired


def _model_energies(model: Model, k: int, multiplicity: int | None) -> np.ndarray:
    """The lowest eigenvalues of a lattice model's scaled operator."""
    if model.particles is not None:
        return exact_energies(model.filled_problem(model.particles), k, multiplicity)
    if model.operator.register_length > _DENSE_QUBITS:
        raise InputError(f"the exact spectrum of a whole model takes up to {_DENSE_QUBITS} qubits")
    return np.linalg.eigvalsh(model.on_qubits(model.default_mapper).to_matrix())[:k]


class _IrrepRoots:
    """The lowest roots of one irrep that have been computed so far.

    The roots of total spin S are those of the sector with M = S that are absent from the sector
    ``higher``, with M = S + 1. Unlike a test of each vector's S^2, this also works where states of
    different spin are degenerate.

    Attributes:
        roots: The electronic energies, lowest first.
        complete_below: No root below this energy is missing.
    """

    def __init__(self, sector: _Sector, higher: _Sector | None) -> None:
        self._sector, self._higher, self._count = sector, higher, 0
        self.roots = np.zeros(0)
        self.complete_below = -np.inf

    def extend(self, minimum: int) -> None:
        """Compute ``minimum`` roots and the extra ones; on each later call, twice as many."""
        self._count = 2 * self._count or minimum + _EXTRA_ROOTS
        roots = self._sector.roots(self._count)
        has_all = len(roots) == self._sector.size
        self.complete_below = np.inf if has_all else roots[-_EXTRA_ROOTS]
        for root in self._higher.roots(len(roots)) if self._higher else ():
            if len(roots) and np.abs(roots - root).min() < _SAME_ROOT_TOLERANCE:
                roots = np.delete(roots, np.abs(roots - root).argmin())
        self.roots = roots


class _Sector:
    """The determinants of one irrep, with given numbers of alpha and beta electrons."""

    def __init__(self, system: ElectronicSystem, particles: tuple[int, int], label: int) -> None:
        self._mask = _determinant_labels(system, particles) == label
        self.size = int(self._mask.sum())
        integrals = system.integrals.one_body[0], system.integrals.two_body[0]
        one_body, two_body = (np.ascontiguousarray(part.real) for part in integrals)
        self._arguments = one_body, two_body, system.num_orbitals, particles

    def roots(self, count: int) -> np.ndarray:
        """At least the ``count`` lowest electronic energies, or all."""
        if not self.size:
            return np.zeros(0)
        if self.size <= max(DENSE_LIMIT, _DETERMINANTS_PER_ROOT * count):
            return self._all_roots
        return self._davidson(count)

    @cached_property
    def _all_roots(self) -> np.ndarray:
        return np.linalg.eigvalsh(self._lowest_determinants(self.size)[1])

    @cached_property
    def _diagonal(self) -> np.ndarray:
        from pyscf.fci import direct_spin1

        return np.asarray(direct_spin1.make_hdiag(*self._arguments)).ravel()

    def _lowest_determinants(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the determinants of lowest energy, and their Hamiltonian matrix."""
        from pyscf.fci import direct_spin1

        diagonal = np.where(self._mask, self._diagonal, np.inf)
        indices, matrix = direct_spin1.pspace(*self._arguments, hdiag=diagonal, np=count)
        return indices, matrix

    def _davidson(self, count: int) -> np.ndarray:
        from pyscf import lib
        from pyscf.fci import direct_spin1

        mask, diagonal = self._mask, self._diagonal[self._mask]
        operator = direct_spin1.absorb_h1e(*self._arguments, fac=0.5)

        def apply(vector: np.ndarray) -> np.ndarray:
            full = np.zeros(len(mask))
            full[mask] = vector
            product = direct_spin1.contract_2e(operator, full, *self._arguments[2:])
            return np.asarray(product).ravel()[mask]

        size = min(self.size // 2, max(_START_DETERMINANTS, 2 * count))
        indices, matrix = self._lowest_determinants(size)
        # Noise adds a component of every symmetry that the irrep does not distinguish.
        starts = np.random.default_rng(0).normal(size=(count, self.size))
        starts *= np.exp(diagonal.min() - diagonal)
        starts *= _START_NOISE / np.linalg.norm(starts, axis=1, keepdims=True)
        starts[:, np.cumsum(mask)[indices] - 1] += eigh(matrix)[1][:, :count].T
        converged, roots, _ = lib.davidson1(
            lambda vectors: [apply(vector) for vector in vectors],
            list(starts),
            lib.make_diag_precond(diagonal, level_shift=_LEVEL_SHIFT),
            tol=_DAVIDSON_TOLERANCE,
            max_cycle=_DAVIDSON_MAX_CYCLES,
            max_space=_DAVIDSON_MAX_SPACE,
            nroots=count,
            verbose=0,
        )
        if not all(converged[:-_EXTRA_ROOTS]):
            raise ExcitedStatesError("the FCI reference did not converge")
        return np.asarray(roots)


def _determinant_labels(system: ElectronicSystem, particles: tuple[int, int]) -> np.ndarray:
    """The irrep label of each determinant, in PySCF's order; empty if the electrons do not fit."""
    from pyscf.fci import cistring

    orbitals = range(system.num_orbitals)
    if not all(0 <= count <= len(orbitals) for count in particles):
        return np.zeros(0, dtype=int)
    alpha, beta = (
        np.bitwise_xor.reduce([(strings >> p & 1) * system.labels[p] for p in orbitals])
        for strings in (np.asarray(cistring.make_strings(orbitals, n)) for n in particles)
    )
    return (alpha[:, None] ^ beta).ravel()
